"""The report's sections on the covariates: which matter, and where. The gate and the means each have their own."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from fmvi.data.data import Data
from fmvi.report import fit_plots, plots
from fmvi.report.analysis import Analysis
from fmvi.report.parts import MOST_FUNCTIONS, MOST_PANELS, Listing, Picture, Section, left_out
from fmvi.report.style import finished, legend_below
from fmvi.results.fit import Fit
from fmvi.results.parts import part_of
from fmvi.results.verdicts import has_tests

PATTERN_SUBJECTS = 500  # among whom the clearest patterns are sought


def importance_of(analysis: Analysis, part: str) -> pd.DataFrame:
    """Return `Fit.importance`, which for a fit in an early format needs the subjects."""
    return analysis.fit.importance(_subjects_if_needed(analysis, part), part=part)


def stacked(source: Fit | Analysis, method: str, names: list[str], **options: object) -> pd.DataFrame:
    """Return a method's table for each of the named covariates, one below the other."""
    tables = {name: getattr(source, method)(name, **options) for name in names}
    table = pd.concat(tables, names=["covariate"]).droplevel(1)
    return table.fillna({"by": ""}) if "by" in table else table


def covariate_sections(analysis: Analysis, importance: pd.DataFrame, part: str) -> Iterator[Section]:
    """Yield the sections of one part, with its covariates in the order of their importance."""
    fit, words = analysis.fit, part_of(analysis.fit.estimate, part).role.wording
    terms, maps = part_of(fit.estimate, part).design.functions, plots.maps_of(fit, part)
    ranked = [name for name in importance.index if name in terms]
    weights = [name for name in ranked if name not in maps and terms[name].shown_by == "weight_function"]
    smooths = [name for name in ranked if terms[name].shown_by == "smooth"]

    def banded(name: str, ax: Axes) -> None:
        (plots.plot_smooth if name in smooths else plots.plot_weight_function)(fit, name, ax, part=part)
        legend_below(ax if name in smooths else finished(ax, xlabel="t", ylabel="w"), columns=2)

    def one_by_one(
        kind: str, plot: Callable[..., Axes], names: list[str], size: tuple[float, float]
    ) -> tuple[list[Picture], str]:
        panels = [(name, *panel) for name in names for panel in plots.panels_of(fit, name, part)]
        pictures = [
            Picture.of(
                f"{kind} of {name}{words.suffix}, class {cls}" + (f", {by}" if by is not None else ""),
                partial(plot, fit, name, cls=cls, part=part, by=by),
                size,
            )
            for name, cls, by in panels[:MOST_PANELS]
        ]
        return pictures, left_out(len(panels), MOST_PANELS)

    yield _importance(analysis, importance, part)
    if networks := [*part_of(fit.estimate, part).design.networks][:MOST_FUNCTIONS]:
        draw = partial(fit_plots.plot_saliency, fit, part=part)
        yield Section(
            f"Where the networks look{words.suffix}",
            "Darker points are those where a small change in the curve moves the last class's linear predictor most. "
            "Each row is one of the subjects for whom it moves most. An image shows the mean over the subjects.",
            [
                Picture.of(f"saliency of {name}{words.suffix}", partial(draw, name, analysis._sample), (4.6, 3.0))
                for name in networks
            ],
            [],
        )
    if shown := [name for name in importance.index if name in part_of(fit.estimate, part).design.patterns][
        :MOST_FUNCTIONS
    ]:
        some = analysis._sample[:PATTERN_SUBJECTS]
        some = some if part == "gate" else getattr(some, "visits", some)
        draw = partial(fit_plots.plot_patterns, fit, part=part)
        yield Section(
            f"Patterns{words.suffix}",
            "At the top are the curves that raise the last class's linear predictor most, and at the bottom those that "
            "lower it most. The coloured stretch of each does most to that. What lowers it may be only the lack of a "
            "shape.",
            [Picture.of(f"patterns of {name}{words.suffix}", partial(draw, name, some), (4.6, 3.8)) for name in shown],
        )
    if shown := weights[:MOST_FUNCTIONS]:
        if has_tests(part_of(fit.estimate, part)):
            yield _stretches(stacked(fit, "stretches", weights, part=part), words.suffix)
        yield Section(
            f"Weight functions{words.suffix}",
            "A bar marks each stretch that is shown to matter. "
            f"Where a curve's weight is above zero, higher values {words.raising}, if "
            "all else stays the same. The shading is a 95% band at each point, which leaves out zero here and there by "
            f"chance.{left_out(len(weights), MOST_FUNCTIONS)}",
            [Picture.of(f"weight function of {name}{words.suffix}", partial(banded, name)) for name in shown],
            [
                Listing(f"regions{words.suffix}", stacked(fit, "regions", shown, part=part)),
                Listing(f"weight functions{words.suffix}", stacked(fit, "weight_function", weights, part=part)),
            ],
        )
        pictures, rest = one_by_one("boxplot", plots.plot_functional_boxplot, shown, (3.7, 2.5))
        yield Section(
            f"Functional boxplots{words.suffix}",
            "Of 500 posterior draws of each weight function, the black one is the most central. The shading holds the "
            f"central half, the thin lines all but outliers, and a few outliers are dashed.{rest}",
            pictures,
        )
    if shown := [name for name in ranked if name in maps]:
        pictures, rest = one_by_one("map", plots.plot_map, shown, (3.7, 3.0))
        tables = {name: getattr(fit, terms[name].shown_by)(name, part=part) for name in shown[:MOST_PANELS]}
        yield Section(
            f"Surfaces and images{words.suffix}",
            f"In an image, higher values where it is red {words.raising}. Where it is blue they do the opposite. "
            "In a surface, x is the curve's value at t, and a red value does so when compared with the average one at "
            f"that t. Lines go round where the pointwise 95% band leaves out zero, as it may by chance.{rest}",
            pictures,
            [Listing(f"map of {name}{words.suffix}", table) for name, table in tables.items()],
        )
    if smooths:
        yield Section(
            f"Smooth effects{words.suffix}",
            f"Values at which the line is higher {words.raising}, if all else stays the same. The shading is a 95% "
            f"band at each point.{left_out(len(smooths), MOST_FUNCTIONS)}",
            [Picture.of(f"effect of {name}{words.suffix}", partial(banded, name)) for name in smooths[:MOST_FUNCTIONS]],
            [Listing(f"smooth effects{words.suffix}", stacked(fit, "smooth", smooths, part=part))],
        )


def _stretches(table: pd.DataFrame, suffix: str) -> Section:
    title, name = f"Where the curves matter{suffix}", f"stretches{suffix}"
    if table.empty:
        return Section(title, "No stretch of any curve is shown to matter.", listings=[Listing(name, table)])
    text = "Somewhere within each of these stretches, the curve adds to all the rest of it and to the other covariates."
    return Section(title, text, listings=[Listing(name, table, "About one curve in twenty has any false stretch.")])


def _subjects_if_needed(analysis: Analysis, part: str) -> Data | None:
    return analysis._sample if part_of(analysis.fit.estimate, part).spreads is None else None


def _importance(analysis: Analysis, importance: pd.DataFrame, part: str) -> Section:
    draw = partial(fit_plots.plot_importance, analysis.fit, data=_subjects_if_needed(analysis, part), part=part)
    words, is_tested = (
        part_of(analysis.fit.estimate, part).role.wording,
        has_tests(part_of(analysis.fit.estimate, part)),
    )
    return Section(
        words.title,
        "A covariate is active if chance is unlikely to explain what it adds to the others: its mark then lies to the "
        f"right of the line. Its effect is how much it moves {words.moved} between subjects, as an sd. It is idle if "
        f"the data rule out an effect of {words.least} or more, and otherwise unclear. These are predictions, "
        "not causes.",
        [Picture.of(f"importance{words.suffix}", draw, (4.6, 1.6 + 0.13 * min(len(importance), 20)))],
        [
            Listing(
                f"importance{words.suffix}",
                importance.rename_axis("covariate"),
                "Effects with 95% intervals. An sd cannot be negative, so those never reach zero. "
                "A p_value below 0.05 makes a covariate active. It is adjusted for their "
                "number, so that about one study in twenty has any false find. p_alone ignores the other covariates.",
            ),
            *(
                [Listing(f"tests{words.suffix}", analysis.fit.tests(part=part).rename_axis("covariate"))]
                if is_tested
                else []
            ),
        ],
    )
