"""An account of what was read."""

import numpy as np
import pandas as pd

from fmvi.cli.messages import say
from fmvi.data.curves import Curves, RaggedCurves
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
    rows += [(name, "response", _scalar(column)) for name, column in reading.outcomes.items()]
    for part, name in (pair for pair in layout.vectors.items() if pair[0] != "y"):
        values = getattr(data, part) if part != "censored" else np.asarray(data.censored, float)
        values = np.where(values < 0, np.nan, values) if part == "labels" else values
        text = f"{len(pd.unique(values)):,} of them" if part in LABELS else _scalar(values)
        rows.append((name, {"sampling_weights": "sampling"}.get(part, part), text))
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
