"""Plots. They never touch pyplot's global state."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fmvi.errors import InputError
from fmvi.results.fit import Fit

# Okabe and Ito's colours, which the colour-blind can tell apart.
CLASS_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MAX_PANELS = 24


def plot_weight_function(fit: Fit, name: str, ax: Axes, level: float = 0.95) -> Axes:
    """Draw one curve's weight function for each class, with its pointwise band, and return the axes."""
    ax.axhline(0, color="0.5", linewidth=0.8)
    for cls, table in fit.weight_function(name, level=level).groupby("cls"):
        colour = CLASS_COLOURS[cls % len(CLASS_COLOURS)]
        ax.fill_between(table["t"], table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(table["t"], table["mean"], color=colour, label=f"class {cls} against class 0")
    ax.set_title(name, parse_math=False)
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def weight_function_figure(fit: Fit, level: float = 0.95, t_label: str = "t") -> Figure:
    """Return a figure with a panel for each curve, or for the first 24."""
    names = fit.curve_names[:MAX_PANELS]
    if not names or fit.n_classes < 2:
        raise InputError("The fit has no weight function to draw: that takes a curve and at least two classes.")
    n_columns = min(len(names), 3 if len(names) <= 9 else 4)
    n_rows = math.ceil(len(names) / n_columns)
    figure = Figure(figsize=(max(3.4 * n_columns, 5.5), 2.4 * n_rows + 0.9), layout="constrained")
    for position, name in enumerate(names, start=1):
        plot_weight_function(fit, name, figure.add_subplot(n_rows, n_columns, position), level)
    shown = "" if names == fit.curve_names else f" (the first {len(names)} of {len(fit.curve_names)} curves)"
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        title=f"Weight functions with {100 * level:g}% bands{shown}",
        loc="outside upper center",
        ncols=n_columns + 1,
        frameon=False,
    )
    figure.supxlabel(t_label, fontsize="medium")
    figure.supylabel("w(t), on the log odds", fontsize="medium")
    return figure


def as_image(figure: Figure) -> np.ndarray:
    """Return the figure's pixels, (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
