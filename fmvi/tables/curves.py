"""Curves from a table's columns, wide or long. Each comes with its time origin, if it has one."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from fmvi._utils.errors import InputError
from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.parquet import list_curves
from fmvi.data.points import Points
from fmvi.data.wide import grid_of, listed, matching_columns
from fmvi.tables.layout import LongCurve
from fmvi.tables.numbers import read_numbers
from fmvi.tables.origins import FIRST, since, since_first, stated_origin, usual_origin
from fmvi.tables.spelling import folded, tidy
from fmvi.tables.subjects import Subjects
from fmvi.tables.table import Column, Table
from fmvi.tables.times import IN_A_NAME, Times, parse_times, read_times

Read = tuple[Curves, str | None]
SERIAL_DATES = (30_000, 55_000)  # the years 1982 to 2050, as spreadsheets number their days


def wide_curve(name: str, pattern: str, subjects: Subjects, taken: Collection[str], origin: str | None) -> Read:
    """Return the columns that fit a pattern or lie in a range, `first..last`, less those `taken` for another use."""
    table = subjects.table
    if table.has(pattern) and pa.types.is_nested((column := table.column(pattern)).cells.type):
        return list_curves(column.cells.combine_chunks(), column.name, None)[subjects.rows], None
    columns = _columns_of(pattern, table, taken)
    names = [column.name for column in columns]
    stamps = [found[0] for title in names if (found := IN_A_NAME.search(title))]
    if len(set(stamps)) == len(names) > 1:
        times = parse_times(
            stamps, table.form.date_order, lambda k, text: InputError(f"A column is {names[k]!r}, {text}")
        )
        # The columns are the same for all subjects, so they share an origin.
        origin = None if origin is None or origin == FIRST or table.has(origin) else origin
        grid, origin = _elapsed(name, times, np.zeros(len(names), dtype=int), subjects, origin)
    else:
        grid, origin = grid_of(names, tidy(pattern.split("*")[0]) if "*" in pattern else ""), None
    order = np.argsort(grid, kind="stable")
    if (same := np.flatnonzero(np.diff(grid[order]) == 0)).size:
        pair = [names[position] for position in order[same[0] : same[0] + 2]]
        raise InputError(f"The columns {listed(pair)} of {table.name} have the same time. Rename or delete one.")
    values = np.empty((len(subjects), len(columns)))
    for place, position in enumerate(order):
        values[:, place] = subjects.each(read_numbers(columns[position]), columns[position])
    return Curves(values, grid[order]), origin


def long_curve(name: str, curve: LongCurve, id_column: Column, subjects: Subjects, origin: str | None) -> Read:
    """Return the measurements in the table of `id_column`."""
    table, owners = id_column.table, subjects.owners_of(id_column)
    values, times = read_numbers(table.column(curve.value)), read_times(table.column(curve.t))
    seen = ~np.isnan(values)
    for column, is_absent in ((id_column, owners == -2), (table.column(curve.t), np.isnan(times.values))):
        if (seen & is_absent).any():
            raise column.fault(seen & is_absent, "but that row has a measurement. Fill it in, or delete the row.")
    if (strangers := seen & (owners < 0)).any():
        if strangers.sum() == seen.sum():
            raise id_column.fault(strangers, f"which is not an id in {subjects.table.name}. Check both files.")
        row = int((owners == -1).argmax())
        table.notes.append(
            f"{(owners == -1).sum():,} rows of {table.name} were not used, because {subjects.table.name} lacks their "
            f"ids, such as {id_column.text[row].as_py()!r} in {table.place(row)}."
        )
    used = seen & ~strangers
    t = times.values[used]
    if used.any():
        t, origin = _elapsed(name, Times(t, times.kind), owners[used], subjects, origin)
        if origin is None and SERIAL_DATES[0] < t.min() and t.max() < min(SERIAL_DATES[1], t.min() + 5000):
            table.notes.append(
                f"The times of {name!r}, such as {t[0]:g}, were read as plain numbers. If they are a spreadsheet's "
                "dates, say where t is zero, such as time_origin='first'."
            )
    points = Points.gather(owners[used], t, values[used], len(subjects))
    if repeats := len(t) - len(points.times):
        table.notes.append(f"{repeats:,} measurements of {name!r} repeat a subject's time, and were averaged.")
    return RaggedCurves(points), origin


def _columns_of(pattern: str, table: Table, taken: Collection[str]) -> list[Column]:
    first, dots, last = pattern.partition("..")
    if dots and "*" not in pattern:
        start, stop = sorted(table.column(end).position for end in (first, last))
        found = [column for column in table.columns if start <= column.position <= stop]
    else:
        try:
            names = set(matching_columns(tidy(pattern), table.names))
        except InputError as error:
            raise InputError(f"In {table.name}: {error}") from error
        found = [column for column in table.columns if column.name in names]
    others = {folded(name) for name in taken}
    if not (free := [column for column in found if folded(column.name) not in others]):
        raise InputError(f"The columns that fit {pattern!r} all have another use.")
    return free


def _elapsed(
    name: str, times: Times, owners: np.ndarray, subjects: Subjects, origin: str | None
) -> tuple[np.ndarray, str | None]:
    what, table = f"curve {name!r}", subjects.table
    if (origin := origin or usual_origin(times, owners, what)) is None:
        return times.values, None
    if origin == FIRST:
        return since_first(times, owners, what), origin
    if not table.has(origin):
        return since(times, stated_origin(origin, table.form.date_order), what), origin
    column = table.column(origin)
    zeros = read_times(column)
    own = subjects.each(zeros.values, column)[owners]
    if np.isnan(own).any():
        raise column.fault(int(subjects.rows[owners[np.isnan(own)][0]]), f"but {what} counts from it. Fill it in.")
    return since(times, zeros._replace(values=own), what), origin
