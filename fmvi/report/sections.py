"""The report's sections, in order."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib.metadata import version

import pandas as pd

from fmvi._utils.errors import InputError
from fmvi._utils.version import __version__
from fmvi.report import data_plots, fit_plots
from fmvi.report.analysis import SAMPLE_SUBJECTS, Analysis
from fmvi.report.covariate_sections import covariate_sections, stacked
from fmvi.report.parts import MOST_FUNCTIONS, MOST_PANELS, Listing, Picture, Section, left_out
from fmvi.report.record_sections import record_sections
from fmvi.report.style import comparison
from fmvi.results.fit import Fit

LIBRARIES = ("torch", "pyro-ppl", "lightning", "numpy", "scipy", "pandas")


def sections(
    analysis: Analysis,
    importance: Mapping[str, pd.DataFrame],
    thresholds: Sequence[float] | None,
    settings: Mapping[str, object],
) -> Iterator[Section]:
    """Yield those that the fit has anything for. `importance` has a table for each part that has covariates."""
    fit = analysis.fit
    family = fit.estimate.posterior.family
    yield from record_sections(analysis, family) if family.has_records else [_response(analysis)]
    for part, table in importance.items():
        yield from covariate_sections(analysis, table, part)
    yield _parameters(fit)
    if "gate" in importance and not analysis._is_yes_or_no:
        yield from _class_curves(
            analysis, [name for name in importance["gate"].index if name in fit.estimate.encoder.design.curves]
        )
    if fit.n_classes > 1 and not analysis._is_yes_or_no:
        yield from _classes(analysis)
    if not all(own.is_event for own in family.outcomes):
        yield _checks(analysis, thresholds)
    yield _calibration(analysis)
    yield _training(fit)
    yield _settings(fit, settings)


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
    odds = []
    if fit.n_classes > 1 and fit.estimate.posterior.link.has_reference and len(ratios := fit.odds_ratios()):
        caption = "Odds ratios of each class against each other, for one unit more, with 95% intervals."
        odds.append(Listing("odds ratios", ratios, caption))
    return Section(
        "Parameters",
        "The number in brackets is the class. A row named after a scalar is the change in that class's linear "
        "predictor for one unit more, or against the first category, with the other covariates fixed. "
        + _predictors(fit)
        + (
            " A row with a colon in its name is a slope of that class's own mean."
            if fit.settings.get("regress")
            else ""
        )
        + " The plots are the posteriors of the first parameters.",
        [
            Picture.of(f"posterior of {name}", partial(fit_plots.plot_parameter, fit, name), (1.9, 1.4))
            for name in names
        ],
        [
            Listing("parameters", summary, "Posterior means and sds, with 95% credible intervals."),
            *odds,
            Listing("quantiles", fit_plots.quantiles(fit).rename_axis("parameter")),
        ],
        small_pictures=True,
    )


def _class_curves(analysis: Analysis, ranked: list[str]) -> Iterator[Section]:
    names = [
        name for name in ranked if len(analysis.fit.estimate.encoder.design.curves[name].integral.domain.axes) == 1
    ]
    if shown := names[:MOST_FUNCTIONS]:
        yield Section(
            "Each class's curves",
            "Each class's mean curve and middle half, over a few subjects' curves in grey. Gaps are filled as the "
            f"model fills them. Classes can differ here through other covariates.{_sampled(analysis)}"
            + left_out(len(names), MOST_FUNCTIONS),
            [Picture.of(f"curves of {name}", partial(data_plots.plot_class_curves, analysis, name)) for name in shown],
            [Listing("class curves", stacked(analysis, "class_curves", shown))],
        )


def _classes(analysis: Analysis) -> Iterator[Section]:
    yield Section(
        "Class probabilities",
        "p is a subject's probability of a class from the covariates alone, and r is that given the response too. "
        "A class is well told apart only if some subjects are near 1 for it, and most others near 0. Subjects that "
        "were fitted tend to be told apart better than new ones.",
        listings=[
            Listing("probabilities", analysis.probabilities(), "The number of subjects with each probability."),
            Listing(
                "classification",
                analysis.fit.classification(analysis.data),
                "The share of subjects whose likeliest class each is, given the response, and their mean probability "
                "of it. Odds of correct classification above 5 are the usual mark of a clear class.",
            ),
        ],
    )
    if _is_plain(analysis):
        yield _classes_by_y(analysis)
    yield Section(
        "How many are in each class",
        "The classes are hidden, so their sizes are uncertain. These are their posteriors.",
        [
            Picture.of(f"size of class {cls}", partial(data_plots.plot_class_size, analysis, cls), (3.7, 2.3))
            for cls in range(min(analysis.fit.n_classes, MOST_PANELS))
        ],
        [Listing("class sizes", analysis.class_sizes(), "Subjects in each class, with 95% intervals.")],
    )


def _classes_by_y(analysis: Analysis) -> Section:
    by_y, draw = analysis.classes_by_y(), partial(data_plots.plot_classes_by_y, analysis)
    return Section(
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


def _is_plain(analysis: Analysis) -> bool:
    """Say whether each subject has one response, which can be binned and ranked."""
    return analysis.fit.estimate.encoder.record is None


def _checks(analysis: Analysis, thresholds: Sequence[float] | None) -> Section:
    pictures = [
        Picture.of("predictive checks", partial(data_plots.plot_predictive_checks, analysis, thresholds=thresholds))
    ]
    text = (
        "New responses were simulated many times for the same subjects. The real ones should look like "
        f"them.{_sampled(analysis)}"
    )
    if analysis._family.support.is_count and _is_plain(analysis):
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
    text = f"This was checked {unseen.method}. The held-out mean log density is {density:.4f} nats a subject" + (
        f", with a standard error of {margin:.2g}" if margin < float("inf") else ""
    )
    caption = (
        "How well the covariates alone predict held-out subjects. An r2 of 0 and an auc of 0.5 are no better than "
        "chance. A calibration slope should be 1, and its intercept 0."
    )
    pictures, listings, signs = [], [Listing("scores", analysis.scores(), caption)], []
    if _is_plain(analysis):
        pictures.append(Picture.of("held-out ranks", partial(data_plots.plot_held_out_ranks, analysis)))
        listings.append(Listing("held-out ranks", analysis.held_out_ranks()))
        signs.append("the bars are level")
    if analysis.fit.n_classes > 1:
        pictures.append(Picture.of("calibration", partial(data_plots.plot_calibration, analysis)))
        listings.append(Listing("calibration", analysis.calibration()))
        signs.append("the points lie on the diagonal")
        if analysis.test is not None and _is_plain(analysis):
            new = Analysis(analysis.fit, analysis.test, y_name=analysis.y_name)
            pictures.append(
                Picture.of("classes of the test set", partial(data_plots.plot_classes_by_y, new, given_y=False))
            )
    text += f". If the predictions are calibrated, then but for chance {', and '.join(signs)}" if signs else ""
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
    own["outcomes"] = [f"{name} ({family})" for name, family in own.get("outcomes", [])]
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
        + (", given their random effects." if fit.estimate.encoder.random_effects and "n_groups" not in own else "."),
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
        f", that of class 2 is of {comparison(fit, 2)}{', and so on' if fit.n_classes > 3 else ''}."
        if fit.n_classes > 2
        else "."
    )


def _sampled(analysis: Analysis) -> str:
    return (
        f" A random {SAMPLE_SUBJECTS:,} of the subjects were used." if analysis._weights.sum() > SAMPLE_SUBJECTS else ""
    )
