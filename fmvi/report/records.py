"""Tables and plots of subjects who have several visits or outcomes, or the time of an event."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, frequencies_of
from fmvi.data.records import Records
from fmvi.design.record_encoder import RecordEncoder
from fmvi.design.scalars import NumericTerm
from fmvi.design.smooth import SmoothTerm
from fmvi.model.responses import Outcome, Responses
from fmvi.model.roles import Means
from fmvi.report.analysis import Analysis
from fmvi.report.style import OBSERVED, colour_of, finished, legend_below, line_of, plain
from fmvi.results.courses import course_part
from fmvi.results.parts import parts_of

SHOWN_SUBJECTS = 60
MOST_ROWS = 30  # of a profile, that are drawn
SURVIVAL_POINTS, SURVIVAL_ROWS = 30, 500


def name_of(outcome: Outcome, analysis: Analysis) -> str:
    """Return what the report calls an outcome. A sole one has the name of the response."""
    return outcome.name if outcome.prefix else analysis.y_name


def courses_of(analysis: Analysis) -> list[tuple[str, str]]:
    """Return each outcome with each numeric scalar that moves its mean and changes between visits."""
    varying, pairs = getattr(analysis.data, "varying", {}), []
    for part in parts_of(analysis.fit.estimate).values():
        if isinstance(part.role, Means):
            numeric = [term.name for term in part.design.terms if isinstance(term.plain, NumericTerm | SmoothTerm)]
            pairs += [(part.role.outcome.name, name) for name in numeric if name in varying]
    return pairs


def profiles(analysis: Analysis) -> pd.DataFrame:
    """Return each outcome's mean, or each level's share, in each class: outcome, cls, mean, standardised.

    Subjects are weighted by their responsibilities. The last column is the distance from the whole sample's mean, in
    its sds. A time to an event is left out, since censoring would bias its mean.
    """
    record, family, visits, owners = _visits_of(analysis)
    values, found = record.values(visits), []
    for own in (own for own in family.outcomes if not own.is_event):
        is_seen = ~np.isnan(y := values[:, own.number])
        weights, y = analysis._sample_r[owners[is_seen]] + 1e-300, y[is_seen]
        by_level = {
            f"{own.name} = {level}": 1.0 * (y == k) for k, level in enumerate(own.levels) if k or len(own.levels) > 2
        }
        for name, column in (by_level or {own.name: y}).items() if len(y) else ():
            means = column @ weights / weights.sum(axis=0)
            found += [
                [name, cls, mean, (mean - column.mean()) / (column.std() or 1.0)] for cls, mean in enumerate(means)
            ]
    return pd.DataFrame(found, columns=["outcome", "cls", "mean", "standardised"])


def event_counts(analysis: Analysis) -> pd.DataFrame:
    """Return how many of each outcome's times are those of events, and how many are censored."""
    record, family, subjects = analysis.fit.estimate.encoder.record, analysis._family, analysis.data
    assert record is not None
    assert isinstance(subjects, Records)
    rows = []
    if events := [outcome for outcome in family.outcomes if outcome.is_event]:
        visits = subjects.own_visits()
        is_seen = ~np.isnan(record.values(visits))
        for outcome in events:
            counted = frequencies_of(visits) * is_seen[:, outcome.number]
            n_censored = 0.0 if visits.censored is None else counted @ visits.censored
            rows.append([name_of(outcome, analysis), round(counted.sum() - n_censored), round(n_censored)])
    return pd.DataFrame(rows, columns=["outcome", "events", "censored"])


def survival(analysis: Analysis) -> pd.DataFrame:
    """Return the share with no event by each time: t, kaplan_meier, its 95% lower and upper, and the fit's mean."""
    record, family, visits, _ = _visits_of(analysis)
    if not (events := [own for own in family.outcomes if own.is_event]):
        raise InputError("This fit has no time to an event.")
    visits = visits[~np.isnan(record.values(visits)[:, events[0].number])]
    y, censored = (
        record.values(visits)[:, events[0].number],
        np.zeros(len(visits), bool) if visits.censored is None else visits.censored,
    )
    entry = np.full(len(visits), -np.inf) if visits.entry is None else visits.entry
    t = np.linspace(min(y.min(), 0), y.max(), SURVIVAL_POINTS)
    share, error = _kaplan_meier(y, censored, entry, frequencies_of(visits), t)
    fitted = analysis.fit.survival(visits[:: len(visits) // SURVIVAL_ROWS + 1], t).mean(axis=0)
    ends = {"lower": (share - error).clip(0, 1), "upper": (share + error).clip(0, 1)}
    return pd.DataFrame({"t": t, "kaplan_meier": share, **ends, "fitted": fitted})


def _kaplan_meier(
    y: np.ndarray, censored: np.ndarray, entry: np.ndarray, weights: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the share with no event by each t, and 1.96 of Greenwood's standard errors."""
    times, places = np.unique(y[~censored], return_inverse=True)
    events = np.bincount(places, weights[~censored], len(times))

    def count_before(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        return np.append(0.0, weights[order].cumsum())[np.searchsorted(values[order], times)]

    # A subject whose event came at its very entry was at risk of that.
    at_risk = count_before(np.minimum(entry, np.nextafter(y, -np.inf))) - count_before(y)
    at_risk = at_risk.clip(min=np.maximum(events, 1e-300))
    reached = np.searchsorted(times, t, side="right")
    share = np.append(1.0, np.cumprod(1 - events / at_risk))[reached]
    variance = np.append(0.0, np.cumsum(events / (at_risk * (at_risk - events).clip(min=1))))[reached]
    return share, 1.96 * share * np.sqrt(variance)


def plot_courses(analysis: Analysis, name: str, ax: Axes, outcome: str | None = None) -> Axes:
    """Draw each class's course along a scalar with its band, over some subjects' own in their likeliest class's
    colour.
    """
    record, _, visits, owners = _visits_of(analysis)
    role = course_part(analysis.fit.estimate, name, outcome).role
    assert isinstance(role, Means)
    own, table = role.outcome, analysis.fit.trajectories(name, outcome=outcome)
    x, y = np.asarray(visits.scalars[name], float), record.values(visits)[:, own.number]
    y = y / (visits.exposure.clip(min=1e-100) if own.support.is_count and visits.exposure is not None else 1)
    for subject in (
        range(0, len(analysis._sample), len(analysis._sample) // SHOWN_SUBJECTS + 1) if not own.levels else ()
    ):
        rows = np.flatnonzero((owners == subject) & ~np.isnan(y))
        rows, colour = rows[np.argsort(x[rows])], colour_of(int(analysis._sample_r[subject].argmax()))
        ax.plot(x[rows], y[rows], color=colour, linewidth=0.4, alpha=0.3)
    for (by, cls), part in table.assign(by=table.get("by", "")).groupby(["by", "cls"]):
        points, label = part.iloc[:, int("by" in table)], f"class {cls}" + (f", {plain(by)}" if by else "")
        ax.fill_between(points, part["lower"], part["upper"], color=colour_of(cls), alpha=0.2, linewidth=0)
        ax.plot(points, part["mean"], linewidth=2, label=label, **line_of(cls))
    ax.margins(x=0)
    legend_below(ax)
    label = name_of(own, analysis)
    return finished(ax, xlabel=plain(name), ylabel=plain(label) + (", on the logit scale" if own.levels else ""))


def plot_profiles(analysis: Analysis, ax: Axes) -> Axes:
    """Draw how far each class's mean of each outcome is from the whole sample's."""
    table = profiles(analysis)
    names = table["outcome"].unique()[:MOST_ROWS]
    ax.axvline(0, color="0.6", linewidth=0.8)
    for cls, part in table.groupby("cls"):
        ax.plot(
            part["standardised"][: len(names)],
            range(len(names)),
            marker="o",
            markersize=4,
            linewidth=1,
            label=f"class {cls}",
            **line_of(cls),
        )
    ax.set_yticks(range(len(names)), [*map(plain, names)])
    ax.set_ylim(len(names) - 0.5, -0.5)
    legend_below(ax)
    return finished(ax, xlabel="sds from the mean of all")


def plot_survival(analysis: Analysis, ax: Axes) -> Axes:
    """Draw the fitted survival over the Kaplan–Meier curve."""
    table = survival(analysis)
    ax.fill_between(table["t"], table["lower"], table["upper"], color=OBSERVED, linewidth=0, label="95% band")
    ax.plot(table["t"], table["kaplan_meier"], "o", color="black", markersize=2.5, label="Kaplan–Meier")
    ax.plot(table["t"], table["fitted"], color=colour_of(2), label="fitted")
    ax.set_ylim(0, 1.02)
    legend_below(ax)
    family = analysis._family
    time = next(outcome for outcome in family.outcomes if outcome.is_event)
    return finished(ax, xlabel=plain(name_of(time, analysis)), ylabel="share with no event")


def _visits_of(analysis: Analysis) -> tuple[RecordEncoder, Responses, Data, np.ndarray]:
    """Return the sample's visits with each one's subject, after how to read them."""
    record, family, sample = analysis.fit.estimate.encoder.record, analysis._family, analysis._sample
    if record is None or not isinstance(sample, Records):
        raise InputError("That needs a fit of visits, of several outcomes or of the times of events.")
    return record, family, sample.own_visits(), sample.owners
