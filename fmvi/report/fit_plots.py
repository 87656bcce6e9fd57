"""Plots of a fit's parameters and its training. Each returns its axes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fmvi._utils.errors import look_up
from fmvi.data.data import Data
from fmvi.design.timing import broken, ends_of
from fmvi.report.style import colour_of, finished, legend_below, plain
from fmvi.results.fit import Fit
from fmvi.results.summary import quantile_table

MOST_COVARIATES = 20
MOST_SUBJECTS = 40  # in a map of saliency, so that each row can be seen
SHOWN_CURVES = 4  # of each sign
MOST_STEPS = 500
SMALLEST_P = 1e-5  # that is drawn
VERDICTS = {
    "active": ("o", colour_of(1)),
    "unclear": ("s", "0.55"),
    "idle": ("x", colour_of(2)),
    "untested": ("s", "0.3"),
}


def quantiles(fit: Fit) -> pd.DataFrame:
    """Return the 2.5%, 25%, 50%, 75% and 97.5% points of the summary's rows."""
    table = quantile_table(fit.estimate, np.array([0.025, 0.25, 0.5, 0.75, 0.975]))
    return table.rename(columns=lambda p: f"{100 * p:g}%")


def plot_parameter(fit: Fit, name: str, ax: Axes) -> Axes:
    """Draw the posterior of one of the summary's rows, without its outer 0.2% on each side."""
    probabilities = np.linspace(0.002, 0.998, 499)
    table = quantile_table(fit.estimate, probabilities)
    values = table.iloc[look_up({row: k for k, row in enumerate(table.index)}, name, "parameter")].to_numpy()
    if np.ptp(values):
        edges = np.linspace(values[0], values[-1], 26)
        ax.stairs(np.diff(np.interp(edges, values, probabilities)), edges, fill=True, color=colour_of(1), alpha=0.7)
    else:
        ax.axvline(values[0], color=colour_of(1))
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    return finished(ax, title=plain(name))


def plot_importance(fit: Fit, ax: Axes, data: Data | None = None, *, part: str = "gate") -> Axes:
    """Draw the leading covariates' p-values, which decide their verdicts."""
    table = fit.importance(data, part=part).head(MOST_COVARIATES).assign(place=lambda table: range(len(table)))
    table["p_value"] = table["p_value"].fillna(1.0).clip(lower=SMALLEST_P)
    ax.axvline(0.05, color="0.3", linewidth=0.8, linestyle="--")
    ax.hlines(table["place"], 1, table["p_value"], color="0.85", linewidth=1)
    for verdict, rows in table.groupby("verdict"):
        marker, colour = VERDICTS[verdict]
        ax.plot(rows["p_value"], rows["place"], marker, color=colour, markersize=5, label=verdict)
    ax.set_yticks(table["place"], [plain(name) for name in table.index])
    ax.set(xscale="log", xlim=(1.5, SMALLEST_P / 2), ylim=(max(len(table), 1) - 0.5, -0.5))
    ax.set_xticks([1, 0.05, 0.001, SMALLEST_P], ["1", "0.05", "0.001", "≤ 0.00001"])
    ax.minorticks_off()
    if len(table):
        legend_below(ax)
    return finished(ax, xlabel="adjusted p-value")


def plot_saliency(fit: Fit, name: str, data: Data, ax: Axes, cls: int | None = None, *, part: str = "gate") -> Axes:
    """Draw the size of `Fit.saliency` for the subjects where it is largest, or for an image its mean."""
    sizes, (*down, across) = np.abs(fit.saliency(name, data, cls, part=part)), fit.estimate.encoder.domains[name].axes
    if down:
        rows, sizes, label = down[-1], sizes.mean(axis=tuple(range(sizes.ndim - 2))), f"t{len(down)}"
    else:
        sizes = sizes[np.argsort(-sizes.max(axis=1))[:MOST_SUBJECTS]]
        rows, sizes, label = np.arange(1, len(sizes) + 1), sizes[sizes.argmax(axis=1).argsort()], "subject"
    ax.figure.colorbar(ax.pcolormesh(across, rows, sizes, cmap="Blues", vmin=0, rasterized=True), label="|saliency|")
    return finished(ax, title=plain(name), xlabel=f"t{len(down) + 1}" if down else "t", ylabel=label)


def plot_patterns(fit: Fit, name: str, data: Data, ax: Axes, cls: int | None = None, *, part: str = "gate") -> Axes:
    """Draw the curves whose `Fit.patterns` raise a class's linear predictor most, over those that lower it most."""
    table, domain = fit.patterns(name, data, cls, part=part), fit.estimate.encoder.domains[name]
    shown = table.iloc[np.unique(np.r_[:SHOWN_CURVES, -SHOWN_CURVES:0].clip(-len(table), len(table) - 1) % len(table))]
    curves = domain.find(data[shown["row"].to_numpy()])
    t, values = broken(domain.axes[0], domain.whole(curves).T, domain.holes)
    first, last = ends_of(curves.points()) if domain.own_span else (-np.inf, np.inf)
    values = np.where((t[:, None] >= first) & (t[:, None] <= last), values, np.nan)
    values = np.ma.masked_invalid(values)
    values = (values - values.mean(axis=0)) / (values.ptp(axis=0).max() or 1.0) - np.arange(len(shown))
    ax.plot(t, values, color="0.6", linewidth=0.6)
    for own, stretch in zip(values.T, shown.itertuples(), strict=True):
        is_in = (t >= stretch.t_from) & (t <= stretch.t_to)
        ax.plot(t[is_in], own[is_in], color=colour_of(int(stretch.total > 0)), linewidth=1.3)
    ax.set_yticks(-np.arange(len(shown)), [f"{total:+.3g}" for total in shown["total"]])
    ax.margins(x=0)
    return finished(ax, title=plain(name), xlabel="t", ylabel="the curve's effect")


def plot_trace(fit: Fit, ax: Axes) -> Axes:
    """Draw the ELBO at each step, or each Gibbs chain's log-likelihood."""
    history = fit.history
    if "chain" in history:
        for chain, part in history.groupby("chain"):
            part = part.iloc[:: len(part) // MOST_STEPS + 1]
            ax.plot(part["step"], part["log_likelihood"], color=colour_of(chain), linewidth=0.5, alpha=0.7)
        return finished(ax, xlabel="sweep", ylabel="log-likelihood")
    history = history.iloc[:: len(history) // MOST_STEPS + 1]
    ax.plot(history["step"], history["elbo"], ".-", color=colour_of(1), linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    return finished(ax, xlabel="step", ylabel="ELBO, nats")
