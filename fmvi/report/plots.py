"""Plots. They never touch pyplot's global state."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fmvi.design.term import FunctionTerm
from fmvi.errors import InputError, look_up
from fmvi.results.fit import Fit

# Okabe and Ito's colours, which the colour-blind can tell apart.
CLASS_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MAX_PANELS = 24


def plot_weight_function(fit: Fit, name: str, ax: Axes, level: float = 0.95) -> Axes:
    """Draw one curve's weight function for each class, with its pointwise band, and return the axes."""
    weights = fit.weight_function(name, level=level)
    if "t" not in weights:
        raise InputError(f"{name!r} is an image. Draw it with plot_map.")
    ax.axhline(0, color="0.5", linewidth=0.8)
    for cls, table in weights.groupby("cls"):
        colour = CLASS_COLOURS[cls % len(CLASS_COLOURS)]
        ax.fill_between(table["t"], table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(table["t"], table["mean"], color=colour, label=_comparison(fit, cls))
    ax.set_title(name, parse_math=False)
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_map(fit: Fit, name: str, ax: Axes, level: float = 0.95, cls: int = 1) -> Axes:
    """Draw a surface, an image's weights or a volume's middle slice in colour, and return the axes.

    A line goes round the places where the pointwise band leaves out zero.
    """
    term = look_up(_maps(fit), name, "surface or image")
    table, (down, across, *others) = getattr(fit, term.shown_by)(name, level=level), term.mesh()
    table, title = table[table["cls"] == cls], f"{name}, class {cls}"
    if table.empty:
        raise InputError(f"cls must be one of the classes 1 to {fit.n_classes - 1}, not {cls!r}.")
    for other in others:
        middle = np.sort(table[other].to_numpy())[len(table) // 2]
        table, title = table[table[other] == middle], f"{title}, {other} = {middle:.3g}"
    mean, lower, upper = (table.pivot(index=down, columns=across, values=part) for part in ("mean", "lower", "upper"))
    # The scale takes in the band's width, so that a function which may well be zero looks pale.
    limit = max(np.abs(mean.to_numpy()).max(), (upper - lower).to_numpy().mean()) or 1.0
    colours = ax.pcolormesh(mean.columns, mean.index, mean, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="gouraud")
    margin = np.maximum(lower.to_numpy(), -upper.to_numpy())
    if margin.min() < 0 < margin.max():
        ax.contour(mean.columns, mean.index, margin, levels=[0], colors="black", linewidths=0.7)
    ax.figure.colorbar(colours, ax=ax, label=term.symbol)
    ax.set(xlabel=across, ylabel=down)
    ax.set_title(title, parse_math=False)
    return ax


def weight_function_figure(fit: Fit, level: float = 0.95, t_label: str = "t") -> Figure:
    """Return a figure of up to 24 panels: one for each curve, and for each class of a surface or an image."""
    if not fit.curve_names or fit.n_classes < 2:
        raise InputError("The fit has no weight function to draw: that takes a curve and at least two classes.")
    maps = _maps(fit)
    wanted = [(name, cls) for name in fit.curve_names for cls in range(1, fit.n_classes if name in maps else 2)]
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
    title = f"Weight functions with {100 * level:g}% bands{shown}{outlines}"
    if legend[0]:
        figure.legend(*legend, title=title, loc="outside upper center", ncols=n_columns + 1, frameon=False)
    else:
        figure.suptitle(title, fontsize="medium")
    if not maps:
        link = fit.settings["link"]
        figure.supxlabel(t_label, fontsize="medium")
        figure.supylabel(f"w(t), on the {'log odds' if link == 'logit' else link + ' scale'}", fontsize="medium")
    return figure


def _maps(fit: Fit) -> dict[str, FunctionTerm]:
    return {name: term for name, term in fit._design.functions.items() if len(term.mesh()) > 1}


def _comparison(fit: Fit, cls: int) -> str:
    if fit._posterior.link.has_reference or fit.n_classes == 2:
        return f"class {cls} against class 0"
    return f"class {cls}{' or above' * (cls < fit.n_classes - 1)} against class {cls - 1}"


def as_image(figure: Figure) -> np.ndarray:
    """Return the figure's pixels, (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
