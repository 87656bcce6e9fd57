"""Plots of a fit's functions. No plot touches pyplot's global state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmvi._utils.errors import InputError, look_up
from fmvi.design.term import FunctionTerm
from fmvi.report.depth import boxplot_with_outliers
from fmvi.report.style import colour_of, comparison, finished, line_of, plain
from fmvi.results.fit import Fit

MAX_PANELS = 24
MOST_OUTLIERS = 3


def plot_weight_function(fit: Fit, name: str, ax: Axes, level: float = 0.95) -> Axes:
    """Draw one curve's weight function for each class, with its pointwise band, and return the axes."""
    weights = fit.weight_function(name, level=level)
    if "t" not in weights:
        raise InputError(f"{name!r} is an image. Draw it with plot_map.")
    return _bands(fit, weights, "t", name, ax)


def plot_smooth(fit: Fit, name: str, ax: Axes, level: float = 0.95) -> Axes:
    """Draw a scalar's smooth effect for each class, with its pointwise band, and return the axes."""
    return finished(_bands(fit, fit.smooth(name, level=level), "x", name, ax), xlabel=plain(name), ylabel="f")


def plot_functional_boxplot(fit: Fit, name: str, ax: Axes, cls: int = 1) -> Axes:
    """Draw the posterior's weight functions: the deepest, the central half, the rest, and some outliers dashed."""
    table, outliers = boxplot_with_outliers(fit, name, cls)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.fill_between(table["t"], table["box_lower"], table["box_upper"], color=colour_of(cls), alpha=0.35, linewidth=0)
    ax.plot(table["t"], table[["whisker_lower", "whisker_upper"]], color=colour_of(cls), linewidth=0.9)
    for outlier in outliers[:MOST_OUTLIERS]:
        ax.plot(table["t"], outlier, color="0.4", linestyle="--", linewidth=0.6)
    ax.plot(table["t"], table["median"], color="black")
    ax.margins(x=0)
    return finished(ax, title=_title(fit, plain(name), cls), xlabel="t", ylabel="w")


def _title(fit: Fit, name: str, cls: int) -> str:
    return f"{name}, {comparison(fit, cls) if fit.n_classes > 2 else f'class {cls}'}"


def _bands(fit: Fit, functions: pd.DataFrame, argument: str, name: str, ax: Axes) -> Axes:
    ax.axhline(0, color="0.5", linewidth=0.8)
    for cls, table in functions.groupby("cls"):
        ax.fill_between(table[argument], table["lower"], table["upper"], color=colour_of(cls), alpha=0.2, linewidth=0)
        ax.plot(table[argument], table["mean"], label=comparison(fit, cls), **line_of(cls))
    ax.set_title(name, parse_math=False)
    ax.margins(x=0)
    return finished(ax)


def plot_map(fit: Fit, name: str, ax: Axes, level: float = 0.95, cls: int = 1) -> Axes:
    """Draw a surface, an image's weights or a volume's middle slice in colour, and return the axes.

    A line goes round the places where the pointwise band leaves out zero.
    """
    term = look_up(maps_of(fit), name, "surface or image")
    table, (down, across, *others) = getattr(fit, term.shown_by)(name, level=level), term.mesh()
    table, title = table[table["cls"] == cls], _title(fit, name, cls)
    if table.empty:
        raise InputError(f"cls must be one of the classes 1 to {fit.n_classes - 1}, not {cls!r}.")
    for other in others:
        middle = np.sort(table[other].to_numpy())[len(table) // 2]
        table, title = table[table[other] == middle], f"{title}, {other} = {middle:.3g}"
    mean, lower, upper = (table.pivot(index=down, columns=across, values=part) for part in ("mean", "lower", "upper"))
    # The scale takes in the band's width, so that a function which may well be zero looks pale.
    limit = max(np.abs(mean.to_numpy()).max(), (upper - lower).to_numpy().mean()) or 1.0
    colours = ax.pcolormesh(mean.columns, mean.index, mean, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="gouraud")
    colours.set_rasterized(True)
    margin = np.maximum(lower.to_numpy(), -upper.to_numpy())
    if margin.min() < 0 < margin.max():
        ax.contour(mean.columns, mean.index, margin, levels=[0], colors="black", linewidths=0.7)
    ax.figure.colorbar(colours, ax=ax, label=term.symbol)
    ax.set(xlabel=across, ylabel=down)
    ax.set_title(title, parse_math=False)
    return ax


def weight_function_figure(
    fit: Fit, level: float = 0.95, t_label: str = "t", *, names: Sequence[str] | None = None
) -> Figure:
    """Return a figure of up to 24 panels: one for each curve, and for each class of a surface or an image.

    Args:
        names: the curves to draw. The default is all.
    """
    names = fit.curve_names if names is None else names
    if not names or fit.n_classes < 2:
        raise InputError("The fit has no weight function to draw: that takes a curve and at least two classes.")
    maps = maps_of(fit)
    wanted = [(name, cls) for name in names for cls in range(1, fit.n_classes if name in maps else 2)]
    panels = wanted[:MAX_PANELS]
    n_columns = min(len(panels), 3 if len(panels) <= 9 else 4)
    n_rows = math.ceil(len(panels) / n_columns)
    figure = Figure(figsize=(max(3.4 * n_columns, 5.5), (2.8 if maps else 2.4) * n_rows + 0.9), layout="constrained")
    legend: tuple[list[Any], list[Any]] = [], []
    for position, (name, cls) in enumerate(panels, start=1):
        ax = figure.add_subplot(n_rows, n_columns, position)
        if name in maps:
            plot_map(fit, name, ax, level, cls)
        else:
            legend = plot_weight_function(fit, name, ax, level).get_legend_handles_labels()
            ax.set(**{"xlabel": t_label, "ylabel": "w"} if maps else {})
    shown = "" if panels == wanted else f" (the first {len(panels)} of {len(wanted)} panels)"
    outlines = "\nIn maps, lines go round where the band leaves out zero" if maps else ""
    title = f"Weight functions with {100 * level:g}% pointwise bands{shown}{outlines}"
    if legend[0]:
        figure.legend(*legend, title=title, loc="outside upper center", ncols=n_columns + 1, frameon=False)
    else:
        figure.suptitle(title, fontsize="medium")
    if not maps:
        link = fit.settings["link"]
        figure.supxlabel(t_label, fontsize="medium")
        figure.supylabel(f"w(t), on the {'log odds' if link == 'logit' else link + ' scale'}", fontsize="medium")
    return figure


def maps_of(fit: Fit) -> dict[str, FunctionTerm]:
    """Return the terms whose functions have several arguments."""
    return {name: term for name, term in fit.estimate.design.functions.items() if len(term.mesh()) > 1}
