"""From files and a layout to `Data`, with an account of what was read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, altered
from fmvi.tables.categories import read_categories, read_scalar
from fmvi.tables.curves import long_curve, wide_curve
from fmvi.tables.files import open_table, split_sheet
from fmvi.tables.format import Format
from fmvi.tables.layout import Layout, LongCurve
from fmvi.tables.numbers import read_numbers
from fmvi.tables.subjects import Subjects
from fmvi.tables.table import Table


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

    def with_y(self, skip_missing: bool = False) -> Data:
        """Return the subjects with their responses. One that has none is an error, or is left out if asked."""
        assert self.layout.y is not None
        if not self.has_y.all() and not (skip_missing and self.has_y.any()):
            missing = np.isin(np.arange(len(self.subjects.table)), self.subjects.rows[~self.has_y])
            remedy = "Fill it in, or leave such subjects out with skip_missing_y=True."
            raise self.subjects.table.column(self.layout.y).fault(missing, f"so there is no response. {remedy}")
        covariates = self.covariates if self.has_y.all() else self.covariates[self.has_y]
        return altered(covariates, y=self.y[self.has_y])

    def in_lines(self, message: str) -> str:
        """Turn a message's positions, which count the subjects that have a response, into the file's lines."""
        return str(_located(InputError(message), self.subjects.table, self.subjects.rows[self.has_y]))

    @contextmanager
    def located(self, among: np.ndarray | None = None) -> Iterator[None]:
        """Turn an error's positions, which count the subjects of a mask, into the file's lines."""
        rows = self.subjects.rows if among is None else self.subjects.rows[among]
        try:
            yield
        except InputError as error:
            raise _located(error, self.subjects.table, rows) from error


def read_subjects(path: Any, layout: Layout, form: Format, optional: tuple[str, ...] = ()) -> Reading:
    """Read the subjects' table, and those of their long curves.

    Args:
        optional: the parts of the layout, such as "y", whose columns the table may lack.
    """
    curves = {name: _own_if_same(curve, path) for name, curve in layout.curves.items()}
    long = [curve for curve in curves.values() if isinstance(curve, LongCurve)]
    own = [name for curve in long if curve.path is None for name in (curve.t, curve.value)]
    table = open_table(path, form, [*layout.single_columns, *own, *(c for c in curves.values() if isinstance(c, str))])
    absent: dict[str, Any] = {
        part: None
        for part in optional
        if (name := getattr(layout, part)) and not table.has(name) and not (part == "id" and long)
    }
    layout = replace(layout, **absent, curves=curves)
    _refuse_two_uses(layout, table)
    subjects, tables = Subjects(table, layout.id, bool(own), bool(long)), {"": table}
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
            f"they are not independent: pass groups={layout.id!r}."
        )
    scalars = {name: _scalar(name, layout, subjects) for name in layout.scalars}

    read = {}
    for name, curve in curves.items():
        if isinstance(curve, str):
            read[name] = wide_curve(name, curve, subjects, layout.single_columns, layout.origins.get(name))
            continue
        assert layout.id is not None
        if (source := str(curve.path or "")) not in tables:
            tables[source] = open_table(
                source, replace(form, sheet=None, header_row=None), [layout.id, curve.t, curve.value]
            )
        read[name] = long_curve(name, curve, tables[source].column(layout.id), subjects, layout.origins.get(name))
    y = vectors.pop("y", np.full(len(subjects), np.nan))
    try:
        frame = pd.DataFrame(scalars, index=range(len(subjects)))
        covariates = Data(None, frame, {name: curve for name, (curve, _) in read.items()}, **vectors)
    except InputError as error:
        raise _located(error, table, subjects.rows) from error
    layout = replace(layout, origins={name: origin for name, (_, origin) in read.items() if origin is not None})
    return Reading(covariates, y, layout, subjects, [*tables.values()])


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


def _own_if_same(curve: str | LongCurve, path: Any) -> str | LongCurve:
    if isinstance(curve, str) or curve.path is None:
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
    def place(found: re.Match[str]) -> str:
        return f"at {table.place(int(rows[int(found[1])]))}" if int(found[1]) < len(rows) else found[0]

    # A fold counts its own rows.
    return InputError(str(error) if "held out:" in str(error) else re.sub(r"\bat row (\d+)", place, str(error)))
