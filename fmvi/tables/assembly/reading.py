"""From files and a layout to `Data`, with an account of what was read."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import FoldError, InputError
from fmvi.data.curves import Curves
from fmvi.data.data import Data, altered
from fmvi.data.events import read_censored
from fmvi.data.parquet import list_curves
from fmvi.data.records import numbers_of
from fmvi.data.scalars import Column as Values
from fmvi.data.slips import far_values, slip_warnings
from fmvi.data.wide import fits_pattern
from fmvi.tables.assembly.curves import column_curve, long_curve, wide_curve
from fmvi.tables.assembly.expansion import expanded, with_grids, with_outcomes_named
from fmvi.tables.assembly.grids import stated_times
from fmvi.tables.assembly.layout import LABELS, ColumnCurve, Curve, Layout, LongCurve, WideCurve, with_response
from fmvi.tables.assembly.sources import Sources, wanted_by
from fmvi.tables.assembly.status import read_status, with_event_value
from fmvi.tables.assembly.subjects import Subjects
from fmvi.tables.assembly.timeline import Timeline, curves_from
from fmvi.tables.cells.categories import has_numbers_by_rule, read_categories, read_outcome, read_scalar, read_truths
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.numbers import read_numbers
from fmvi.tables.cells.spelling import folded
from fmvi.tables.cells.table import Column, Table
from fmvi.tables.formats.files import open_table, split_sheet


@dataclass(frozen=True)
class Reading:
    """Every subject of a table, or every visit.

    Attributes:
        covariates: all but the response.
        outcomes: by name, with gaps.
        rows: (n,) each one's row in the table.
        layout: with the columns that were found, and the time origins that were used.
    """

    covariates: Data
    outcomes: dict[str, Values]
    rows: np.ndarray
    layout: Layout
    subjects: Subjects
    tables: list[Table]

    @property
    def notes(self) -> list[str]:
        """What had to be assumed."""
        return list(dict.fromkeys(note for table in self.tables for note in table.notes))

    @property
    def has_y(self) -> np.ndarray:
        """Which subjects have a response, (n,). A record may have gaps, and so counts if there is any outcome."""
        return np.full(len(self.rows), bool(self.outcomes)) if self.layout.has_records else ~np.isnan(self.y)

    @property
    def y(self) -> np.ndarray:
        """The first outcome as numbers, (n,), with NaN where it is missing."""
        return numbers_of(next(iter(self.outcomes.values()), np.full(len(self.rows), np.nan)))

    def slips(self) -> list[Diagnostic]:
        """Name the values that stand absurdly far from the rest, by their lines. A fit names them by itself."""
        found = far_values(self.covariates)
        if self.layout.has_records:
            found = far_values(self.with_y()) if self.outcomes else found
        elif self.has_y.any() and self.layout.exposure is None:
            responses = far_values(Data(self.y[self.has_y]))
            found |= {key: own._replace(rows=np.flatnonzero(self.has_y)[own.rows]) for key, own in responses.items()}
        warnings = slip_warnings(found, [*self.covariates.scalars, *self.covariates.curves])
        return [w.reworded(partial(_in_lines, table=self.subjects.table, rows=self.rows)) for w in warnings]

    def missing_codes(self) -> list[Diagnostic]:
        """Name the `slips` that look like codes for missing values."""
        return [slip for slip in self.slips() if slip.code is Code.MISSING_CODE]

    def with_y(self, skip_missing: bool = False) -> Data:
        """Return the subjects with their responses. One that has none is an error, or is left out if asked."""
        if self.layout.has_records:
            return altered(self.covariates, y=self.outcomes)
        assert self.layout.y is not None
        if not self.has_y.all() and not (skip_missing and self.has_y.any()):
            missing = np.isin(np.arange(len(self.subjects.table)), self.rows[~self.has_y])
            remedy = f"Fill it in, or leave such subjects out with {Remedy('skip_missing_y', True)}."
            hints = [note for note in self.notes if isinstance(note, Diagnostic) and note.code is Code.ROW_OF_TIMES]
            remedy = hints[0] if hints and missing[0] else remedy
            raise self.subjects.table.column(self.layout.y).fault(missing, f"so there is no response. {remedy}")
        covariates = self.covariates if self.has_y.all() else self.covariates[self.has_y]
        return altered(covariates, y=self.y[self.has_y])

    def in_lines(self, warning: Diagnostic) -> Diagnostic:
        """Turn a warning's positions, which count the subjects that have a response, into the file's lines."""
        return warning.reworded(partial(_in_lines, table=self.subjects.table, rows=self.rows[self.has_y]))

    @contextmanager
    def located(self, among: np.ndarray | None = None) -> Iterator[None]:
        """Turn an error's positions, which count the subjects of a mask, into the file's lines."""
        rows = self.rows if among is None else self.rows[among]
        try:
            yield
        except InputError as error:
            raise _located(error, self.subjects.table, rows) from error


def read_subjects(
    path: Any, layout: Layout, form: Format, optional: Collection[str] = (), spare: Collection[str] = ()
) -> Reading:
    """Read the subjects' table, and those of their curves.

    Args:
        optional: the parts of the layout, such as "y", whose columns the table may lack.
        spare: the scalars that it may lack, if it has no y.
    """
    layout = with_grids(replace(layout, curves={name: _own_if_same(c, path) for name, c in layout.curves.items()}))
    layout = replace(layout, scalars=[name for name in layout.scalars if not layout.by_visit or name != layout.time])
    own = [curve for curve in layout.curves.values() if curve.path is None]
    wanted, rows = wanted_by(own, layout)
    if layout.event is not None and "=" in layout.event:
        wanted.append(layout.event.rpartition("=")[0])
    table = open_table(path, form, [*layout.single_columns, *wanted], rows)
    if form.sheet is not None and not table.is_chosen:  # it can only be meant for the curves' files
        layout = replace(layout, curves={name: _in_sheet(curve, form.sheet) for name, curve in layout.curves.items()})
    layout = with_event_value(layout, table)
    if "y" not in optional:  # otherwise its names are a fit's own, and no patterns
        layout = with_outcomes_named(layout, table)
    layout = _as_far_as_there(layout, table, optional, spare)
    # Where rows are visits, a curve that is joined by an id belongs to all the rows that have it.
    by_person = layout.subjects is not None and layout.id == layout.subjects and layout.is_joined
    owners = Subjects(
        table, layout.id, by_person or any(isinstance(curve, LongCurve) for curve in own), layout.is_joined
    )
    subjects = Subjects(table, layout.id, is_long=False, is_joined=False) if by_person else owners
    sources = Sources(owners, layout)
    sources.layout = layout = expanded(layout, sources)
    _refuse_two_uses(layout, table)
    vectors = {part: _vector(part, layout, subjects) for part in layout.vectors if part != "y"}
    if subjects.repeated_id is not None and layout.groups is None and layout.subjects is None:
        table.notes.append(
            f"{subjects.repeated_id} Each row was read as a subject of its own. If they are one subject's visits, "
            f"they are not independent: pass {Remedy('groups', layout.id)}, or for one class a subject "
            f"{Remedy('subjects', layout.id)}."
        )
    outcomes = {name: _scalar(name, layout, subjects) for name in layout.outcomes}
    outcomes = outcomes or ({} if layout.y is None else {layout.y: _vector("y", layout, subjects)})
    scalars = {name: _scalar(name, layout, subjects) for name in layout.scalars}

    curves, layout = _read_curves(sources)
    if by_person:
        curves = {name: own.shared_by(owners.owners_of(table.column(str(layout.id)))) for name, own in curves.items()}
    wide = {name: curves.pop(name) for name in layout.by_visit}
    try:
        status = vectors.pop("censored", None), vectors.pop("event", None)
        censored = read_censored(*status, vectors.get("subjects"), outcomes.values())
        covariates = Data(None, pd.DataFrame(scalars, index=range(len(subjects))), curves, censored=censored, **vectors)
    except InputError as error:
        raise _located(error, table, subjects.rows) from error
    reading = Reading(covariates, outcomes, subjects.rows, layout, subjects, [*sources.tables.values()])
    return _a_row_a_visit(reading, wide) if wide else reading


def _as_far_as_there(layout: Layout, table: Table, optional: Collection[str], spare: Collection[str]) -> Layout:
    """Return the layout without what the table lacks and may lack."""
    if "y" in optional and layout.has_records:
        layout = with_response(
            layout, [name for name in layout.outcomes if table.has(name)] if layout.outcomes else layout.y
        )
        lacking = [name for name in layout.by_visit if not _has_columns(layout.curves[name], table)]
        curves = {name: curve for name, curve in layout.curves.items() if name not in lacking}
        layout = replace(layout, curves=curves, by_visit=[name for name in layout.by_visit if name not in lacking])
    absent: dict[str, Any] = {
        part: None
        for part in optional
        if (name := getattr(layout, part)) and not table.has(name) and not (part == "id" and layout.is_joined)
    }
    if "y" not in optional or replace(layout, **absent).y is not None or layout.by_visit:
        return replace(layout, **absent)
    scalars = [name for name in layout.scalars if name not in spare or table.has(name)]
    return replace(replace(layout, **absent), censored=None, event=None, entry=None, scalars=scalars)


def _has_columns(curve: Curve, table: Table) -> bool:
    if curve.path is not None or not isinstance(curve, WideCurve):
        return True
    return table.has(curve.columns.partition("..")[0]) or any(map(fits_pattern(curve.columns), table.names))


def _vector(part: str, layout: Layout, subjects: Subjects) -> np.ndarray:
    column = subjects.table.column(layout.vectors[part])
    if part in LABELS:
        return np.asarray(subjects.each_category(read_categories(column), column))
    if part in ("censored", "event"):
        return subjects.each(read_status(column, layout.event_value), column)
    if part == "y" and not has_numbers_by_rule(column) and not np.isinf(truths := read_truths(column)).any():
        return subjects.each(truths, column)
    return subjects.each(read_numbers(column), column)


def _a_row_a_visit(reading: Reading, wide: dict[str, Curves]) -> Reading:
    """Turn outcomes that have a column for each visit into rows, with their time as a scalar."""
    data, layout, times = (
        reading.covariates,
        reading.layout,
        np.unique(np.concatenate([own.grid for own in wide.values()])),
    )
    if layout.time in data.scalars or layout.time in data.curves or reading.outcomes:
        raise InputError(
            f"Outcomes by visit need no other {Remedy('y')}, and a {Remedy('time')} that names no covariate."
        )
    owners, outcomes = np.arange(len(data)).repeat(len(times)), {}
    for name, own in wide.items():
        values = np.full((len(data), len(times)), np.nan)
        values[:, np.searchsorted(times, own.grid)] = own.values
        outcomes[name] = values.ravel()
    ids = data.subjects if data.subjects is not None else np.arange(1, len(data) + 1)
    ids = (
        reading.subjects.ids
        if reading.subjects.ids is not None and not reading.subjects.repeated_id and all(reading.subjects.ids)
        else ids
    )
    visits = altered(data, curves={}, subjects=ids)[owners]
    curves = {name: own.shared_by(owners) for name, own in data.curves.items()}
    visits = altered(visits, scalars=visits.scalars | {layout.time: np.tile(times, len(data))}, curves=curves)
    return replace(reading, covariates=visits, outcomes=outcomes, rows=reading.rows[owners])


def _read_curves(sources: Sources) -> tuple[dict[str, Curves], Layout]:
    """Return the curves, and the layout with the origins and the times that were used."""
    layout, subjects, table = sources.layout, sources.subjects, sources.subjects.table
    taken, curves, measured = {*map(folded, layout.single_columns)}, dict[str, Curves](), {}
    for name, curve in layout.curves.items():
        if not isinstance(curve, WideCurve):
            measured[name] = (
                long_curve(curve, sources) if isinstance(curve, LongCurve) else column_curve(curve, sources)
            )
        elif (
            curve.path is None
            and table.has(curve.columns)
            and pa.types.is_nested(table.column(curve.columns).cells.type)
        ):
            curves[name] = _of_lists(name, curve, table.column(curve.columns))[subjects.rows]
        else:
            measured[name] = wide_curve(name, curve, sources, taken)
    timeline, origins, known_times = Timeline(measured, layout, subjects), dict[str, str](), dict[str, Any]()
    for name in measured:
        own, origin = timeline.elapsed(name)
        curves[name] = curves_from(name, own, len(subjects))
        origins |= {} if origin is None else {name: origin}
        known_times |= (
            {} if own.columns is None else {name: [*zip(own.columns, own.times.values.tolist(), strict=True)]}
        )
    return {name: curves[name] for name in layout.curves}, replace(layout, origins=origins, known_times=known_times)


def _of_lists(name: str, curve: WideCurve, column: Column) -> Curves:
    curves = list_curves(column.cells.combine_chunks(), column.name, None)
    if curve.grid is None:
        return curves
    return Curves(curves.values, stated_times(curve.grid, [column] * len(curves.grid), name)[0].values)


def _scalar(name: str, layout: Layout, subjects: Subjects) -> np.ndarray | pd.Categorical:
    column = subjects.table.column(name)
    if name in layout.levels:
        known = layout.levels[name]
        values = (
            read_numbers(column) if known is None else read_categories(column, known, name in layout.random_effects)
        )
    elif name in layout.categorical:
        values = read_categories(column)
    elif name in layout.outcomes:
        values = read_outcome(column, name)
    else:
        values = read_scalar(column, name)
    return subjects.each(values, column) if isinstance(values, np.ndarray) else subjects.each_category(values, column)


def _in_sheet(curve: Curve, sheet: str) -> Curve:
    return replace(curve, path=f"{curve.path}#{sheet}") if curve.path and Path(curve.path).is_file() else curve


def _own_if_same(curve: Curve, path: Any) -> Curve:
    if isinstance(curve, ColumnCurve) or curve.path is None:
        return curve
    (file, sheet), (own_file, own_sheet) = split_sheet(curve.path), split_sheet(path)
    return (
        replace(curve, path=None) if (Path(file).resolve(), sheet) == (Path(own_file).resolve(), own_sheet) else curve
    )


def _refuse_two_uses(layout: Layout, table: Table) -> None:
    """A response that is also a covariate would predict itself."""
    for y in filter(None, [layout.y, *layout.outcomes]):
        if any(table.column(name) is table.column(y) for name in layout.scalars):
            raise InputError(f"The column {y!r} is both the response and a scalar. Leave it out of the scalars.")


def _located(error: InputError, table: Table, rows: np.ndarray) -> InputError:
    return InputError(str(error) if isinstance(error, FoldError) else _in_lines(str(error), table, rows))


def _in_lines(message: str, table: Table, rows: np.ndarray) -> str:
    def place(found: re.Match[str]) -> str:
        return f"at {table.place(int(rows[int(found[1])]))}" if int(found[1]) < len(rows) else found[0]

    return re.sub(r"\bat row (\d+)", place, message)
