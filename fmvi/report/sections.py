"""The report's sections, in order."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib.metadata import version

import pandas as pd
from matplotlib.axes import Axes

from fmvi._utils.errors import InputError
from fmvi._utils.version import __version__
from fmvi.report import data_plots, fit_plots, plots
from fmvi.report.analysis import SAMPLE_SUBJECTS, Analysis
from fmvi.report.parts import Listing, Picture, Section
from fmvi.report.style import comparison, finished, legend_below, plain
from fmvi.results.fit import Fit

MOST_FUNCTIONS = 16
MOST_PANELS = 24  # in a section
LIBRARIES = ("torch", "pyro-ppl", "lightning", "numpy", "scipy", "pandas")


def sections(
    analysis: Analysis,
    importance: pd.DataFrame | None,
    thresholds: Sequence[float] | None,
    settings: Mapping[str, object],
) -> Iterator[Section]:
    """Yield those that the fit has anything for."""
    fit = analysis.fit
    yield _response(analysis)
    yield _parameters(fit)
    if importance is not None and len(importance):
        yield _importance(analysis, importance)
        ranked = [name for name in importance.index if name in fit.estimate.design.functions]
        yield from _functions(fit, ranked)
        yield from _class_curves(analysis, [name for name in ranked if name in fit.curve_names])
    if fit.n_classes > 1:
        yield from _classes(analysis)
    yield _checks(analysis, thresholds)
    yield _calibration(analysis)
    yield _training(fit)
    yield _settings(fit, settings)


def stacked(source: Fit | Analysis, method: str, names: list[str], **options: object) -> pd.DataFrame:
    """Return a method's table for each of the named covariates, one below the other."""
    tables = {name: getattr(source, method)(name, **options) for name in names}
    return pd.concat(tables, names=["covariate"]).droplevel(1)


def _response(analysis: Analysis) -> Section:
    return Section(
        "The response and its classes",
        "The bars are the data, and the lines are what the fit expects of each class. The two outer bars take in any "
        "values beyond them.",
        [Picture.of("histogram", partial(data_plots.plot_histogram, analysis), (4.6, 3.4))],
        [Listing("frequencies", analysis.frequencies())],
    )


def _parameters(fit: Fit) -> Section:
    summary = fit.summary().rename_axis("parameter")
    names = [name for name in summary.index if not name.startswith("intercept[")][: MOST_PANELS // 2]
    return Section(
        "Parameters",
        "The number in brackets is the class. A row named after a scalar is the change in that class's linear "
        "predictor for one unit more, or against the first category, with the other covariates fixed. "
        + _predictors(fit)
        + " A row with a colon in its name is a slope of that class's own mean." * bool(fit.settings.get("regress"))
        + " The plots are the posteriors of the first parameters.",
        [
            Picture.of(f"posterior of {name}", partial(fit_plots.plot_parameter, fit, name), (1.9, 1.4))
            for name in names
        ],
        [
            Listing("parameters", summary, "Posterior means and sds, with 95% credible intervals."),
            Listing("quantiles", fit_plots.quantiles(fit).rename_axis("parameter")),
        ],
        small_pictures=True,
    )


def _importance(analysis: Analysis, importance: pd.DataFrame) -> Section:
    fit = analysis.fit
    draw = partial(fit_plots.plot_importance, fit, data=None if fit.estimate.spreads is not None else analysis._sample)
    return Section(
        "Which covariates matter",
        "The effect is how much a covariate moves the linear predictors between subjects, as an sd. A covariate is "
        "active if chance is unlikely to explain what it adds to the others, idle if the data rule out an effect of "
        "0.25 or more, and otherwise unclear. These are predictions, not causes.",
        [Picture.of("importance", draw, (4.6, 3.4 if len(importance) > 10 else 3.0))],
        [
            Listing(
                "importance",
                importance.rename_axis("covariate"),
                "Effects with 95% intervals. A p_value below 0.05 makes a covariate active. It is adjusted for their "
                "number, so that about one study in twenty has any false find. p_alone ignores the other covariates.",
            )
        ],
    )


def _functions(fit: Fit, ranked: list[str]) -> Iterator[Section]:
    maps, terms, classes = plots.maps_of(fit), fit.estimate.design.functions, range(1, fit.n_classes)
    weights = [name for name in ranked if name not in maps and terms[name].shown_by == "weight_function"]
    smooths = [name for name in ranked if terms[name].shown_by == "smooth"]

    def banded(name: str, ax: Axes) -> None:
        (plots.plot_smooth if name in smooths else plots.plot_weight_function)(fit, name, ax)
        ax.set_title(plain(name), parse_math=True)
        legend_below(ax if name in smooths else finished(ax, xlabel="t", ylabel="w"), columns=2)

    if weights:
        shown, regions = weights[:MOST_FUNCTIONS], stacked(fit, "regions", weights[:MOST_FUNCTIONS])
        caption = (
            "Where a band that holds the whole function with 95% probability leaves out zero. That is not adjusted for "
            "the number of curves, so trust only those of active ones."
        )
        yield Section(
            "Weight functions",
            f"Where a curve's weight is above zero, higher values {_raise(fit)}, if all else stays the same. The "
            "shading is a 95% band at each point, which leaves out zero here and there by chance."
            + _left_out(len(weights), MOST_FUNCTIONS),
            [Picture.of(f"weight function of {name}", partial(banded, name)) for name in shown],
            [
                Listing("regions", regions, caption if len(regions) else None),
                Listing("weight functions", stacked(fit, "weight_function", weights)),
            ],
        )
        pairs = [(name, cls) for name in shown for cls in classes]
        yield Section(
            "Functional boxplots",
            "Of 500 posterior draws of each weight function, the black one is the most central. The shading holds the "
            "central half, the thin lines all but outliers, and a few outliers are "
            f"dashed.{_left_out(len(pairs), MOST_PANELS)}",
            [
                Picture.of(
                    f"boxplot of {name}, class {cls}",
                    partial(plots.plot_functional_boxplot, fit, name, cls=cls),
                    (3.7, 2.5),
                )
                for name, cls in pairs[:MOST_PANELS]
            ],
        )
    if pairs := [(name, cls) for name in ranked if name in maps for cls in classes]:
        yield Section(
            "Surfaces and images",
            f"In an image, higher values where it is red {_raise(fit)}. Where it is blue they do the opposite. "
            "In a surface, x is the curve's value at t, and a red value does so when compared with the average one at "
            "that t. Lines go round where the pointwise 95% band leaves out zero, as it may by chance."
            + _left_out(len(pairs), MOST_PANELS),
            [
                Picture.of(f"map of {name}, class {cls}", partial(plots.plot_map, fit, name, cls=cls))
                for name, cls in pairs[:MOST_PANELS]
            ],
            [Listing(f"map of {name}", getattr(fit, terms[name].shown_by)(name)) for name in dict(pairs[:MOST_PANELS])],
        )
    if smooths:
        yield Section(
            "Smooth effects",
            f"Values at which the line is higher {_raise(fit)}, if all else stays the same. The shading is a 95% band "
            f"at each point.{_left_out(len(smooths), MOST_FUNCTIONS)}",
            [Picture.of(f"effect of {name}", partial(banded, name)) for name in smooths[:MOST_FUNCTIONS]],
            [Listing("smooth effects", stacked(fit, "smooth", smooths))],
        )


def _class_curves(analysis: Analysis, ranked: list[str]) -> Iterator[Section]:
    names = [name for name in ranked if len(analysis.fit.estimate.design.curves[name].integral.domain.axes) == 1]
    if shown := names[:MOST_FUNCTIONS]:
        yield Section(
            "Each class's curves",
            "Each class's mean curve and middle half, over a few subjects' curves in grey. Gaps are filled as the "
            f"model fills them. Classes can differ here through other covariates.{_sampled(analysis)}"
            + _left_out(len(names), MOST_FUNCTIONS),
            [Picture.of(f"curves of {name}", partial(data_plots.plot_class_curves, analysis, name)) for name in shown],
            [Listing("class curves", stacked(analysis, "class_curves", shown))],
        )


def _classes(analysis: Analysis) -> Iterator[Section]:
    by_y, draw = analysis.classes_by_y(), partial(data_plots.plot_classes_by_y, analysis)
    yield Section(
        "Class probabilities",
        "p is a subject's probability of a class from the covariates alone, and r is that given the response too. "
        "A class is well told apart only if some subjects are near 1 for it, and most others near 0. Subjects that "
        "were fitted tend to be told apart better than new ones.",
        listings=[Listing("probabilities", analysis.probabilities(), "The number of subjects with each probability.")],
    )
    yield Section(
        "Classes against the response",
        "The bars show the mean class probabilities of the subjects with each response.",
        [
            Picture.of("classes given the response", draw),
            Picture.of("classes from the covariates", partial(draw, given_y=False)),
        ],
        [
            Listing(
                "classes by response",
                by_y.filter(regex="^(y_|subjects|class_)"),
                "Subjects by their likeliest class, given the response.",
            ),
            Listing("probabilities by response", by_y.filter(regex="^(y_|subjects|p_|r_)")),
        ],
    )
    yield Section(
        "How many are in each class",
        "The classes are hidden, so their sizes are uncertain. These are their posteriors.",
        [
            Picture.of(f"size of class {cls}", partial(data_plots.plot_class_size, analysis, cls), (3.7, 2.3))
            for cls in range(min(analysis.fit.n_classes, MOST_PANELS))
        ],
        [Listing("class sizes", analysis.class_sizes(), "Subjects in each class, with 95% intervals.")],
    )


def _checks(analysis: Analysis, thresholds: Sequence[float] | None) -> Section:
    pictures = [
        Picture.of("predictive checks", partial(data_plots.plot_predictive_checks, analysis, thresholds=thresholds))
    ]
    text = (
        "New responses were simulated 1,000 times for the same subjects. The real ones should look like "
        f"them.{_sampled(analysis)}"
    )
    if analysis._family.support.is_count:
        pictures.append(Picture.of("rootogram", partial(data_plots.plot_rootogram, analysis)))
        text += " In the rootogram, a bar that hangs below zero is a count that occurs more often than expected."
    caption = "Shares of the responses, with the 95% range of the simulated ones. A p near 0 or 1 suggests a misfit."
    return Section(
        "Does the model fit?",
        text,
        pictures,
        [Listing("predictive checks", analysis.predictive_checks(thresholds), caption)],
    )


def _calibration(analysis: Analysis) -> Section:
    title = "Does it hold for new subjects?"
    try:
        unseen = analysis._unseen
    except InputError as error:
        if analysis.test is not None:
            raise InputError(f"In the test set: {error}") from error
        return Section(title, f"This was not checked. {error}")
    density, margin = unseen.sampling.mean(unseen.log_density), unseen.sampling.error_of_mean(unseen.log_density)
    text = (
        f"This was checked {unseen.method}. The held-out mean log density is {density:.4f} nats a subject"
        + f", with a standard error of {margin:.2g}" * bool(margin < float("inf"))
        + ". If the predictions are calibrated, then but for chance the bars are level"
    )
    pictures = [Picture.of("held-out ranks", partial(data_plots.plot_held_out_ranks, analysis))]
    listings = [Listing("held-out ranks", analysis.held_out_ranks())]
    if analysis.fit.n_classes > 1:
        pictures.append(Picture.of("calibration", partial(data_plots.plot_calibration, analysis)))
        listings.append(Listing("calibration", analysis.calibration()))
        text += ", and the points lie on the diagonal"
        if analysis.test is not None:
            new = Analysis(analysis.fit, analysis.test, y_name=analysis.y_name)
            pictures.append(
                Picture.of("classes of the test set", partial(data_plots.plot_classes_by_y, new, given_y=False))
            )
    return Section(title, f"{text}.", pictures, listings)


def _training(fit: Fit) -> Section:
    history, outcome = fit.history, "converged" if fit.converged else "did not converge"
    if "chain" in history:
        checks = fit.diagnostics
        text = (
            f"The chains {outcome}. The largest R-hat is {checks['r_hat']:.3f}, and the least effective sample size "
            f"{checks['ess']:,.0f}."
        )
    else:
        text = (
            f"The fit {outcome}. After {len(history):,} steps, the bound on the log evidence (ELBO) is "
            f"{fit.elbo:,.1f} nats."
        )
        if "n_groups" in fit.settings:
            text += " It takes the subjects to be independent, so do not compare models by it."
        if "batch_size" in history and history["batch_size"].nunique() > 1:
            text += " The first steps estimate it from minibatches, and so are noisy."
    return Section(
        "Training",
        text,
        [Picture.of("trace", partial(fit_plots.plot_trace, fit), (4.6, 2.6))],
        [Listing("history", history)],
    )


def _settings(fit: Fit, given: Mapping[str, object]) -> Section:
    own = {
        name: value
        for name, value in fit.settings.items()
        if name not in ("columns", "version", "n_probability_priors")
    }
    own["prior"] = ", ".join(
        f"{value}" if name == "name" else f"{name} {value}" for name, value in own["prior"].items()
    )
    shown = {
        name.replace("-", "_"): value for name, value in (own | dict(given)).items() if value not in (None, [], {})
    }
    values = [", ".join(map(str, value)) if isinstance(value, list) else str(value) for value in shown.values()]
    versions = {
        "fmvi, for the fit": fit.settings["version"],
        "fmvi, for this report": __version__,
        "Python": platform.python_version(),
    }
    versions |= {name: version(name) for name in LIBRARIES}
    return Section(
        "Settings and versions",
        "The model is that of Garcia and others, Unsupervised Bayesian classification for models with scalar and "
        "functional covariates. "
        f"{'Groups' if 'n_groups' in own else 'Subjects'} are taken to be independent of each other"
        + (", given their random effects." if fit.estimate.design.random_effects and "n_groups" not in own else "."),
        listings=[
            Listing("settings", pd.DataFrame({"setting": list(shown), "value": values}), "How the fit was made."),
            Listing("versions", pd.DataFrame(versions.items(), columns=["software", "version"]), "The software."),
        ],
    )


def _predictors(fit: Fit) -> str:
    """Say what each class's linear predictor stands for."""
    if fit.n_classes == 1:
        return "With one class there is no such predictor."
    scale = "log odds" if fit.settings["link"] == "logit" else f"chance, on the {fit.settings['link']} scale,"
    return f"That of class 1 is the {scale} of {comparison(fit, 1)}" + (
        f", that of class 2 is of {comparison(fit, 2)}{', and so on' * (fit.n_classes > 3)}."
        if fit.n_classes > 2
        else "."
    )


def _raise(fit: Fit) -> str:
    """Say what raising a linear predictor does. With three classes, its own class need not become likelier."""
    return "make class 1 likelier" if fit.n_classes == 2 else "raise the odds of one class against another, as labelled"


def _left_out(count: int, most: int) -> str:
    return f" Only the first {most} of {count:,} are drawn." * (count > most)


def _sampled(analysis: Analysis) -> str:
    return f" A random {SAMPLE_SUBJECTS:,} of the subjects were used." * bool(analysis._weights.sum() > SAMPLE_SUBJECTS)
