"""From files and a layout to `Data`, with an account of what was read."""

import re
from collections.abc import Iterator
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
from fmvi.data.parquet import list_curves
from fmvi.data.slips import far_values, slip_warnings
from fmvi.tables.assembly.curves import column_curve, long_curve, wide_curve
from fmvi.tables.assembly.expansion import expanded, with_grids
from fmvi.tables.assembly.grids import stated_times
from fmvi.tables.assembly.layout import ColumnCurve, Curve, Layout, LongCurve, WideCurve
from fmvi.tables.assembly.sources import Sources, wanted_by
from fmvi.tables.assembly.subjects import Subjects
from fmvi.tables.assembly.timeline import Timeline, curves_from
from fmvi.tables.cells.categories import read_categories, read_scalar
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.numbers import read_numbers
from fmvi.tables.cells.spelling import folded
from fmvi.tables.cells.table import Column, Table
from fmvi.tables.formats.files import open_table, split_sheet


@dataclass(frozen=True)
class Reading:
    """Every subject of a table.

    Attributes:
        covariates: all but the response.
        y: (n,) with NaN where it is missing.
        layout: with the columns that were found, and the time origins that were used.
    """

    covariates: Data
    y: np.ndarray
    layout: Layout
    subjects: Subjects
    tables: list[Table]

    @property
    def notes(self) -> list[str]:
        """What had to be assumed."""
        return list(dict.fromkeys(note for table in self.tables for note in table.notes))

    @property
    def has_y(self) -> np.ndarray:
        """Which subjects have a response, (n,)."""
        return ~np.isnan(self.y)

    def slips(self) -> list[Diagnostic]:
        """Name the values that stand absurdly far from the rest, by their lines. A fit names them by itself."""
        found = far_values(self.covariates)
        if self.has_y.any() and self.layout.exposure is None:
            responses = far_values(Data(self.y[self.has_y]))
            found |= {key: own._replace(rows=np.flatnonzero(self.has_y)[own.rows]) for key, own in responses.items()}
        warnings = slip_warnings(found, [*self.covariates.scalars, *self.covariates.curves])
        return [w.reworded(partial(_in_lines, table=self.subjects.table, rows=self.subjects.rows)) for w in warnings]

    def missing_codes(self) -> list[Diagnostic]:
        """Name the `slips` that look like codes for missing values."""
        return [slip for slip in self.slips() if slip.code is Code.MISSING_CODE]

    def with_y(self, skip_missing: bool = False) -> Data:
        """Return the subjects with their responses. One that has none is an error, or is left out if asked."""
        assert self.layout.y is not None
        if not self.has_y.all() and not (skip_missing and self.has_y.any()):
            missing = np.isin(np.arange(len(self.subjects.table)), self.subjects.rows[~self.has_y])
            remedy = f"Fill it in, or leave such subjects out with {Remedy('skip_missing_y', True)}."
            hints = [note for note in self.notes if isinstance(note, Diagnostic) and note.code is Code.ROW_OF_TIMES]
            remedy = hints[0] if hints and missing[0] else remedy
            raise self.subjects.table.column(self.layout.y).fault(missing, f"so there is no response. {remedy}")
        covariates = self.covariates if self.has_y.all() else self.covariates[self.has_y]
        return altered(covariates, y=self.y[self.has_y])

    def in_lines(self, warning: Diagnostic) -> Diagnostic:
        """Turn a warning's positions, which count the subjects that have a response, into the file's lines."""
        return warning.reworded(partial(_in_lines, table=self.subjects.table, rows=self.subjects.rows[self.has_y]))

    @contextmanager
    def located(self, among: np.ndarray | None = None) -> Iterator[None]:
        """Turn an error's positions, which count the subjects of a mask, into the file's lines."""
        rows = self.subjects.rows if among is None else self.subjects.rows[among]
        try:
            yield
        except InputError as error:
            raise _located(error, self.subjects.table, rows) from error


def read_subjects(path: Any, layout: Layout, form: Format, optional: tuple[str, ...] = ()) -> Reading:
    """Read the subjects' table, and those of their curves.

    Args:
        optional: the parts of the layout, such as "y", whose columns the table may lack.
    """
    layout = with_grids(replace(layout, curves={name: _own_if_same(c, path) for name, c in layout.curves.items()}))
    own = [curve for curve in layout.curves.values() if curve.path is None]
    wanted, rows = wanted_by(own, layout)
    table = open_table(path, form, [*layout.single_columns, *wanted], rows)
    absent: dict[str, Any] = {
        part: None
        for part in optional
        if (name := getattr(layout, part)) and not table.has(name) and not (part == "id" and layout.is_joined)
    }
    layout = replace(layout, **absent)
    subjects = Subjects(table, layout.id, any(isinstance(curve, LongCurve) for curve in own), layout.is_joined)
    sources = Sources(subjects, layout)
    sources.layout = layout = expanded(layout, sources)
    _refuse_two_uses(layout, table)
    vectors = {
        part: subjects.each(read_numbers(table.column(name)), table.column(name))
        for part, name in layout.vectors.items()
        if part != "groups"
    }
    if layout.groups is not None:
        column = table.column(layout.groups)
        vectors["groups"] = np.asarray(subjects.each_category(read_categories(column), column))
    elif subjects.repeated_id is not None:
        table.notes.append(
            f"{subjects.repeated_id} Each row was read as a subject of its own. If they are one subject's visits, "
            f"they are not independent: pass {Remedy('groups', layout.id)}."
        )
    scalars = {name: _scalar(name, layout, subjects) for name in layout.scalars}

    curves, layout = _read_curves(sources)
    y = vectors.pop("y", np.full(len(subjects), np.nan))
    try:
        covariates = Data(None, pd.DataFrame(scalars, index=range(len(subjects))), curves, **vectors)
    except InputError as error:
        raise _located(error, table, subjects.rows) from error
    return Reading(covariates, y, layout, subjects, [*sources.tables.values()])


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
    else:
        values = read_categories(column) if name in layout.categorical else read_scalar(column, name)
    return subjects.each(values, column) if isinstance(values, np.ndarray) else subjects.each_category(values, column)


def _own_if_same(curve: Curve, path: Any) -> Curve:
    if isinstance(curve, ColumnCurve) or curve.path is None:
        return curve
    (file, sheet), (own_file, own_sheet) = split_sheet(curve.path), split_sheet(path)
    return (
        replace(curve, path=None) if (Path(file).resolve(), sheet) == (Path(own_file).resolve(), own_sheet) else curve
    )


def _refuse_two_uses(layout: Layout, table: Table) -> None:
    """A response that is also a covariate would predict itself."""
    if layout.y is not None and any(table.column(name) is table.column(layout.y) for name in layout.scalars):
        raise InputError(f"The column {layout.y!r} is both the response and a scalar. Leave it out of the scalars.")


def _located(error: InputError, table: Table, rows: np.ndarray) -> InputError:
    return InputError(str(error) if isinstance(error, FoldError) else _in_lines(str(error), table, rows))


def _in_lines(message: str, table: Table, rows: np.ndarray) -> str:
    def place(found: re.Match[str]) -> str:
        return f"at {table.place(int(rows[int(found[1])]))}" if int(found[1]) < len(rows) else found[0]

    return re.sub(r"\bat row (\d+)", place, message)
