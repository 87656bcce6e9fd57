"""Plots of a fit beside its subjects. Each returns its axes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fmvi._utils.errors import InputError
from fmvi.design.timing import broken
from fmvi.report.analysis import DENSITY_SIZES, Analysis
from fmvi.report.style import OBSERVED, colour_of, finished, legend_below, line_of, plain, with_breaks

MARKERS = "os^Dv<>"
SHOWN_SUBJECTS = 9


def plot_histogram(analysis: Analysis, ax: Axes) -> Axes:
    """Draw the histogram of y under the fitted mixture and its classes."""
    table, family = analysis.frequencies(), analysis._family
    middles, width = _bar_places(table, family.support.is_count)
    ax.bar(middles, table["observed"], width, color=OBSERVED, edgecolor="white", linewidth=0.4, label="observed")
    if family.support.is_count:
        x, parts = middles, table.filter(like="class_").to_numpy().T
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        start = width / 50 if family.support.is_positive else middles[0] - width / 2
        x = np.linspace(start, middles[-1] + width / 2, DENSITY_SIZES[2])
        parts = analysis._densities(x) * width * table["observed"].sum()
    for cls, part in enumerate(parts):
        if cls < family.point_masses:
            ax.plot(middles[0], table["class_0"].sum(), "o", color=colour_of(0), markersize=4, label="class 0")
        else:
            ax.plot(x, part, linewidth=1.3, label=f"class {cls}", **line_of(cls))
    if len(parts) > 1:
        dots = {"marker": "_", "markersize": 7, "linestyle": ""} if family.support.is_count else {"linestyle": ":"}
        ax.plot(x, parts.sum(axis=0), color="0.3", label="all classes", **dots)
    ax.set_ylim(0, 1.15 * max(table["observed"].max(), table["expected"].max()))
    legend_below(ax)
    return finished(ax, xlabel=plain(analysis.y_name), ylabel="subjects")


def plot_rootogram(analysis: Analysis, ax: Axes) -> Axes:
    """Hang the square roots of the observed frequencies from those expected. A bar that ends at zero fits."""
    table = analysis.frequencies()
    middles, width = _bar_places(table, analysis._family.support.is_count)
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    ax.bar(middles, observed, width, expected - observed, color=OBSERVED, edgecolor="white", label="observed")
    ax.plot(middles, expected, "o-", color=colour_of(2), markersize=3, linewidth=1, label="expected")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.xaxis.set_major_locator(MaxNLocator(integer=analysis._family.support.is_count))
    legend_below(ax)
    return finished(ax, xlabel=plain(analysis.y_name), ylabel="√ subjects")


def plot_classes_by_y(analysis: Analysis, ax: Axes, given_y: bool = True) -> Axes:
    """Draw the mean class probabilities in each group of y: given y, or from the covariates alone."""
    table, bottom = analysis.classes_by_y(), 0.0
    middles, width = _bar_places(table, analysis._family.support.is_count)
    for cls in range(analysis.fit.n_classes):
        share = table[f"{'r' if given_y else 'p'}_{cls}"]
        ax.bar(middles, share, width, bottom, color=colour_of(cls), alpha=0.8, edgecolor="white", label=f"class {cls}")
        bottom = bottom + share
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=analysis._family.support.is_count))
    legend_below(ax)
    title = "Given the response" if given_y else "From the covariates alone"
    return finished(ax, title=title, xlabel=plain(analysis.y_name), ylabel="mean probability")


def plot_class_size(analysis: Analysis, cls: int, ax: Axes) -> Axes:
    """Draw the posterior of the number of subjects in a class."""
    if cls not in range(analysis.fit.n_classes):
        raise InputError(f"cls must be one of the classes 0 to {analysis.fit.n_classes - 1}, not {cls!r}.")
    sizes = analysis._size_draws[:, cls]
    step = max(np.ceil(np.ptp(sizes) / 30), 1)
    edges = np.arange(np.floor(sizes.min()) - 0.5, sizes.max() + step, step)
    ax.hist(sizes, edges.tolist(), weights=np.full(len(sizes), 1 / len(sizes)), color=colour_of(cls), alpha=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    return finished(ax, title=f"class {cls}", xlabel="subjects", ylabel="probability")


def plot_class_curves(analysis: Analysis, name: str, ax: Axes) -> Axes:
    """Draw each class's mean curve and middle half, over a few subjects' own curves."""
    t, values = analysis._curves(name)
    holes = analysis.fit.estimate.encoder.domains[name].holes
    t, shown = broken(t, values[:: -(-len(values) // SHOWN_SUBJECTS)].T, holes)
    ax.plot(t, shown, color="0.75", linewidth=0.4)
    for cls, table in analysis.class_curves(name).groupby("cls"):
        table = with_breaks(table, "t", holes)
        ax.fill_between(t, table["lower"], table["upper"], color=colour_of(cls), alpha=0.13, linewidth=0)
        ax.plot(t, table["mean"], label=f"class {cls}", **line_of(cls))
    ax.margins(x=0)
    legend_below(ax)
    return finished(ax, title=plain(name), xlabel="t")


def plot_predictive_checks(analysis: Analysis, ax: Axes, thresholds: Sequence[float] | None = None) -> Axes:
    """Draw how far each observed share lies from its replicates' mean, against their 95% range."""
    table = analysis.predictive_checks(thresholds)
    offsets, places = table.sub(table["expected"], axis=0), np.arange(len(table))
    ax.hlines(places, offsets["lower"], offsets["upper"], color=OBSERVED, linewidth=7, label="95% of replicates")
    ax.plot(offsets["observed"], places, "o", color="black", markersize=4, label="observed")
    ax.set_yticks(places, [*map(plain, table.index)])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    legend_below(ax)
    return finished(ax, xlabel="share, less the expected one")


def plot_calibration(analysis: Analysis, ax: Axes) -> Axes:
    """Draw held-out subjects' mean responsibilities against their predicted probabilities, with 95% intervals."""
    table, n_classes = analysis.calibration(), analysis.fit.n_classes
    # With two classes, one is the other's mirror image.
    table = table[table["cls"] >= (n_classes == 2)]
    top = min(1.0, 1.1 * table[["predicted", "upper"]].to_numpy().max())
    ax.plot([0, top], [0, top], color="0.6", linewidth=0.8)
    for cls, part in table.groupby("cls"):
        ax.vlines(part["predicted"], part["lower"], part["upper"], color=colour_of(cls), linewidth=0.8)
        marker = MARKERS[cls % len(MARKERS)]
        ax.plot(part["predicted"], part["observed"], marker, color=colour_of(cls), markersize=4, label=f"class {cls}")
    legend_below(ax)
    return finished(ax, xlabel="probability from the covariates", ylabel="mean given the response")


def plot_held_out_ranks(analysis: Analysis, ax: Axes) -> Axes:
    """Draw where held-out responses fall in their predictions, with the range that chance allows an even spread."""
    table = analysis.held_out_ranks()
    error = table.at[0, "margin"]
    ax.bar(table["from"], table["share"], 0.1, align="edge", color=OBSERVED, edgecolor="white", label="held out")
    ax.axhspan(max(0.1 - error, 0), 0.1 + error, color=colour_of(1), alpha=0.2, linewidth=0, label="95% by chance")
    ax.axhline(0.1, color=colour_of(1), linewidth=1)
    ax.margins(x=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_below(ax)
    return finished(ax, xlabel="rank among the predicted responses", ylabel="share of subjects")


def _bar_places(table: pd.DataFrame, is_count: bool) -> tuple[np.ndarray, float]:
    """Return the bins' middles and their common width. The outer ones may run on, but are drawn no wider."""
    lower, upper = table["y_from"].to_numpy() - is_count / 2, table["y_to"].to_numpy() + is_count / 2
    widths = upper - lower
    width = float(widths[1:-1].max() if len(widths) > 2 else widths.max()) or 1.0
    return np.append(upper[0] - width / 2, lower[1:] + width / 2), width
