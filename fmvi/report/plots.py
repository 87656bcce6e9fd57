"""Plots of a fit's functions. No plot touches pyplot's global state."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi.design.term import FunctionTerm
from fmvi.design.timing import breaks_in, broken
from fmvi.inference.evidence.verdicts import WITH_WINDOWS
from fmvi.report.depth import boxplot_with_outliers
from fmvi.report.style import LONGEST_SENTENCE, colour_of, comparison, finished, line_of, plain, with_breaks
from fmvi.results.fit import Fit
from fmvi.results.functions import one_function
from fmvi.results.parts import part_of
from fmvi.results.verdicts import has_tests

MAX_PANELS = 24
MOST_OUTLIERS = 3


def plot_weight_function(
    fit: Fit, name: str, ax: Axes, level: float = 0.95, *, part: str = "gate", by: Hashable = None
) -> Axes:
    """Draw one curve's weight function for each class, with its pointwise band and bars for its `stretches`.

    It returns the axes. Here and in the other plots, `part` and `by` are as for `Fit.weight_function`.
    """
    weights = fit.weight_function(name, level=level, part=part, by=by)
    if "t" not in weights:
        raise InputError(f"{name!r} is an image. Draw it with plot_map.")
    is_tested = has_tests(part_of(fit.estimate, part)) and level >= 1 - WITH_WINDOWS
    return _bands(
        fit, weights, "t", name, ax, part, fit.stretches(name, level, part=part, by=by) if is_tested else None
    )


def plot_smooth(fit: Fit, name: str, ax: Axes, level: float = 0.95, *, part: str = "gate", by: Hashable = None) -> Axes:
    """Draw a scalar's smooth effect for each class, with its pointwise band, and return the axes."""
    table = fit.smooth(name, level=level, part=part, by=by)
    return finished(_bands(fit, table, "x", name, ax, part), xlabel=plain(name), ylabel="f")


def plot_functional_boxplot(
    fit: Fit, name: str, ax: Axes, cls: int = 1, *, part: str = "gate", by: Hashable = None
) -> Axes:
    """Draw the posterior's weight functions: the deepest, the central half, the rest, and some outliers dashed."""
    table, outliers = boxplot_with_outliers(fit, name, cls, part, by)
    holes = part_of(fit.estimate, part).design.functions[name].holes
    table, outliers = with_breaks(table, "t", holes), broken(table["t"].to_numpy(), outliers.T, holes)[1].T
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.fill_between(table["t"], table["box_lower"], table["box_upper"], color=colour_of(cls), alpha=0.35, linewidth=0)
    ax.plot(table["t"], table[["whisker_lower", "whisker_upper"]], color=colour_of(cls), linewidth=0.9)
    for outlier in outliers[:MOST_OUTLIERS]:
        ax.plot(table["t"], outlier, color="0.4", linestyle="--", linewidth=0.6)
    ax.plot(table["t"], table["median"], color="black")
    ax.margins(x=0)
    return finished(ax, title=_title(fit, name, cls, part, by), xlabel="t", ylabel="w")


def _output_name(fit: Fit, part: str, cls: int) -> str:
    return comparison(fit, cls) if part_of(fit.estimate, part).role.has_reference else f"class {cls}"


def _title(fit: Fit, name: str, cls: int, part: str, by: Hashable) -> str:
    classes = _output_name(fit, part, cls) if fit.n_classes > 2 else f"class {cls}"
    return f"{plain(name)}, {classes}" + (f", {plain(str(by))}" if by is not None else "")


def _bands(
    fit: Fit,
    functions: pd.DataFrame,
    argument: str,
    name: str,
    ax: Axes,
    part: str,
    stretches: pd.DataFrame | None = None,
) -> Axes:
    ax.axhline(0, color="0.5", linewidth=0.8)
    keys = ["cls", "by"] if "by" in functions else ["cls"]
    for number, ((cls, *by), table) in enumerate(functions.groupby(keys)):
        table = with_breaks(table, argument, part_of(fit.estimate, part).design.functions[name].holes)
        look, label = number + 1 if by else cls, _output_name(fit, part, cls)
        label = ", ".join([*map(plain, by), *[label] * (not by or functions["cls"].nunique() > 1)])
        ax.fill_between(table[argument], table["lower"], table["upper"], color=colour_of(look), alpha=0.2, linewidth=0)
        ax.plot(table[argument], table["mean"], label=label, **line_of(look))
        own = [] if stretches is None else stretches[(stretches[keys] == [cls, *by]).all(axis=1)].itertuples()
        for stretch in own:
            ends, colour = (stretch.t_from, stretch.t_to), colour_of(look)
            ax.axvspan(*ends, color=colour, alpha=0.08, linewidth=0)
            (bar,) = ax.plot(ends, [0.97 - 0.04 * number] * 2, "s-", transform=ax.get_xaxis_transform())
            bar.set(color=colour, linewidth=4, markersize=3, clip_on=False)
    ax.set_title(plain(name))
    ax.margins(x=0, y=0.05 if stretches is None or stretches.empty else 0.14)
    return finished(ax)


def plot_map(
    fit: Fit, name: str, ax: Axes, level: float = 0.95, cls: int = 1, *, part: str = "gate", by: Hashable = None
) -> Axes:
    """Draw a surface, an image's weights or a volume's middle slice in colour, and return the axes.

    A line goes round the places where the pointwise band leaves out zero.
    """
    term = one_function(look_up(maps_of(fit, part), name, "surface or image"), by)
    table, (down, across, *others) = getattr(fit, term.shown_by)(name, level=level, part=part, by=by), term.mesh()
    table, title, first = table[table["cls"] == cls], _title(fit, name, cls, part, by), table["cls"].min()
    if table.empty:
        raise InputError(f"cls must be one of the classes {first} to {fit.n_classes - 1}, not {cls!r}.")
    for other in others:
        middle = np.sort(table[other].to_numpy())[len(table) // 2]
        table, title = table[table[other] == middle], f"{title}, {other} = {middle:.3g}"
    mean, lower, upper = (table.pivot(index=down, columns=across, values=end) for end in ("mean", "lower", "upper"))
    # The scale takes in the band's width, so that a function which may well be zero looks pale.
    limit = max(np.abs(mean.to_numpy()).max(), (upper - lower).to_numpy().mean()) or 1.0
    for piece in np.split(mean.columns.to_numpy(), breaks_in(mean.columns.to_numpy(), term.holes)):
        colours = ax.pcolormesh(
            piece, mean.index, mean[piece], cmap="RdBu_r", vmin=-limit, vmax=limit, shading="gouraud"
        )
        colours.set_rasterized(True)
        margin = np.maximum(lower[piece].to_numpy(), -upper[piece].to_numpy())
        if margin.min() < 0 < margin.max():
            ax.contour(piece, mean.index, margin, levels=[0], colors="black", linewidths=0.7)
    ax.figure.colorbar(colours, ax=ax, label=term.symbol)
    ax.set(xlabel=across, ylabel=down)
    ax.set_title(title)
    return ax


def weight_function_figure(
    fit: Fit, level: float = 0.95, t_label: str = "t", *, names: Sequence[str] | None = None, part: str = "gate"
) -> Figure:
    """Return a figure of up to 24 panels: one for each curve, and for each class of a surface or an image.

    Args:
        names: the curves to draw. The default is all.
    """
    names = [*part_of(fit.estimate, part).design.curves] if names is None else names
    if not names or not part_of(fit.estimate, part).role.count:
        raise InputError(
            f"The fit has no weight function to draw: that takes a curve, and two classes or {Remedy('part', 'mean')}."
        )
    maps = maps_of(fit, part)
    t_label = plain(t_label, LONGEST_SENTENCE)
    wanted = [
        (name, *panel) for name in names for panel in (panels_of(fit, name, part) if name in maps else [(1, None)])
    ]
    panels = wanted[:MAX_PANELS]
    n_columns = min(len(panels), 3 if len(panels) <= 9 else 4)
    n_rows = math.ceil(len(panels) / n_columns)
    figure = Figure(figsize=(max(3.4 * n_columns, 5.5), (2.8 if maps else 2.4) * n_rows + 0.9), layout="constrained")
    legend: tuple[list[Any], list[Any]] = [], []
    for position, (name, cls, by) in enumerate(panels, start=1):
        ax = figure.add_subplot(n_rows, n_columns, position)
        if name in maps:
            plot_map(fit, name, ax, level, cls, part=part, by=by)
        else:
            plot_weight_function(fit, name, ax, level, part=part)
            if part_of(fit.estimate, part).design.functions[name].by_levels:
                ax.legend(frameon=False, fontsize="small")
            else:
                legend = ax.get_legend_handles_labels()
            ax.set(**{"xlabel": t_label, "ylabel": "w"} if maps else {})
    shown = "" if panels == wanted else f" (the first {len(panels)} of {len(wanted)} panels)"
    outlines = "\nIn maps, lines go round where the band leaves out zero" if maps else ""
    bars = "\nBars mark the stretches that are shown to matter" if any(ax.patches for ax in figure.axes) else ""
    title = f"Weight functions with {100 * level:g}% pointwise bands{shown}{outlines}{bars}"
    if legend[0]:
        figure.legend(*legend, title=title, loc="outside upper center", ncols=n_columns + 1, frameon=False)
    else:
        figure.suptitle(title, fontsize="medium")
    if not maps:
        figure.supxlabel(t_label, fontsize="medium")
        figure.supylabel(f"w(t), on the {part_of(fit.estimate, part).role.wording.scale}", fontsize="medium")
    return figure


def panels_of(fit: Fit, name: str, part: str) -> list[tuple[int, str | None]]:
    """Return the class and any category of each of a covariate's functions."""
    chosen = part_of(fit.estimate, part)
    levels: list[Any] = chosen.design.functions[name].by_levels or [None]
    return [(int(cls), by) for cls in chosen.against(0)[0] for by in levels]


def maps_of(fit: Fit, part: str = "gate") -> dict[str, FunctionTerm]:
    """Return the terms whose functions have several arguments."""
    return {name: term for name, term in part_of(fit.estimate, part).design.functions.items() if len(term.mesh()) > 1}
