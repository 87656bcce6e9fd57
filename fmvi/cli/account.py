"""An account of what was read."""

import numpy as np
import pandas as pd

from fmvi.cli.messages import say
from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.data import altered
from fmvi.data.records import numbers_of
from fmvi.data.repeats import constant_outcomes, once_for_each_subject
from fmvi.data.scalars import Column, is_missing
from fmvi.data.wide import listed
from fmvi.tables.assembly.layout import LABELS
from fmvi.tables.assembly.reading import Reading

MOST_LINES = 40


def tell_of(reading: Reading) -> None:
    """Say what was read, and what was assumed."""
    say(*account(reading), *(f"Note: {note}" for note in reading.notes))


def account(reading: Reading) -> list[str]:
    """Return lines that say what was read."""
    layout, data, lines = reading.layout, reading.covariates, []
    for table in reading.tables:
        blank = f", and {table.n_blank:,} blank" if table.n_blank else ""
        lines.append(f"Read {table.name}: {len(table):,} rows{blank} ({table.kind})")
    rows = [] if layout.id is None else [(layout.id, "id", "kept as text")]
    rows += [(name, "response", text) for name, text in _outcomes(reading).items()]
    for part, name in layout.vectors.items():
        if part != "y":
            rows.append((name, {"sampling_weights": "sampling"}.get(part, part), _vector(part, reading)))
    rows += [
        (name, "categories" if isinstance(column, pd.Categorical) else "number", _scalar(column))
        for name, column in data.scalars.items()
    ]
    rows += [(name, "curve", _curve(curves, layout.origins.get(name))) for name, curves in data.curves.items()]
    width = min(max((len(name) for name, _, _ in rows), default=0), 24)
    lines += [
        f"{len(data):,} subjects"
        if data.subjects is None
        else f"{len(data):,} visits of {len(data.subject_ids):,} subjects",
        *(f"  {name:{width}}  {kind:10}  {text}" for name, kind, text in rows[:MOST_LINES]),
    ]
    return lines + ([f"  and {len(rows) - MOST_LINES:,} more"] if len(rows) > MOST_LINES else [])


def _outcomes(reading: Reading) -> dict[str, str]:
    """Describe each outcome. One that only repeats at a subject's visits is described once for each subject."""
    texts = {name: _scalar(column) for name, column in reading.outcomes.items()}
    if reading.outcomes and reading.covariates.subjects is not None:
        visits = altered(reading.covariates, y=reading.outcomes)
        for name in constant_outcomes(visits):
            column = reading.outcomes[name]
            is_kept = ~np.isnan(once_for_each_subject(numbers_of(column), visits))
            texts[name] = f"{_scalar(column[is_kept])}; the same at a subject's visits, so counted once"
    return texts


def _vector(part: str, reading: Reading) -> str:
    if part in ("event", "censored"):
        return _events(reading)
    values = getattr(reading.covariates, part)
    if part in LABELS:
        return f"{len(pd.unique(values)):,} of them"
    return _scalar(np.where(values < 0, np.nan, values) if part == "labels" else values)


def _events(reading: Reading) -> str:
    """Count the events and the censored times, among the rows that have an outcome."""
    data = reading.covariates
    has_outcome = np.full(len(data), not reading.outcomes)
    for column in reading.outcomes.values():
        has_outcome |= ~is_missing(column)
    is_event = ~np.asarray(data.censored)[has_outcome]
    if data.subjects is None:
        return f"{is_event.sum():,} events, {(~is_event).sum():,} censored"
    has_event = pd.Series(is_event).groupby(data.subjects[has_outcome]).any()
    return f"{has_event.sum():,} subjects with events, {(~has_event).sum():,} censored"


def _scalar(column: Column) -> str:
    missing = int(is_missing(column).sum())
    if missing == len(column):
        return "all missing"
    if isinstance(column, pd.Categorical):
        text = listed(list(column.categories), most=6)
    else:
        text = f"{np.nanmin(column):g} to {np.nanmax(column):g}, mean {np.nanmean(column):.4g}"
    return text + (f"; {missing:,} missing" if missing else "")


def _curve(curves: Curves, origin: str | None) -> str:
    empty, grid = int((~curves.is_observed()).sum()), curves.grid
    if empty == len(curves):
        return "all missing"
    span = f"t from {grid[0]:g} to {grid[-1]:g}" + (f" (since {origin})" if origin is not None else "")
    if isinstance(curves, RaggedCurves):
        counts, values = curves.points().counts, curves.points().values
        text = f"{counts.min():,} to {counts.max():,} points a subject, {span}"
    else:
        values = curves.values
        text = f"{len(grid):,} points, {span}, {np.isnan(values).mean():.1%} gaps"
    text += f", values {np.nanmin(values):g} to {np.nanmax(values):g}"
    return text + (f"; {empty:,} subjects have none" if empty else "")
