"""A curve's measurements, in each way that it may be stored."""

import re
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.name_times import plain_numbers_in
from fmvi.data.wide import listed
from fmvi.tables.assembly.choosing import bare, columns_of, groups_of, is_free
from fmvi.tables.assembly.grids import note_a_row_of_times, stamps_in, stated_times, times_in_texts
from fmvi.tables.assembly.layout import NAME, TIME, ColumnCurve, LongCurve, WideCurve
from fmvi.tables.assembly.repeats import Factors, meets, other_columns, told_apart
from fmvi.tables.assembly.sources import Sources, long_columns
from fmvi.tables.assembly.subjects import NO_ID
from fmvi.tables.cells.numbers import read_numbers
from fmvi.tables.cells.spelling import folded, tidy
from fmvi.tables.cells.table import MISSING_NUMBER, Column, Table, as_mask
from fmvi.tables.cells.times import BASELINE, Times, read_joined_times, time_columns
from fmvi.tables.formats.other_rows import MOST_HEADINGS, first_rows


class Measured(NamedTuple):
    """Measurements at the times that the file gives them.

    Attributes:
        times, values, owners: (N,) each, or if all subjects share the times, (T,), (n, T) and None.
        columns: the name of each time's column, if a saved fit should remember which time that is.
        about_repeats: what to add to a note that some were averaged.
    """

    table: Table
    times: Times
    values: np.ndarray
    owners: np.ndarray | None = None
    columns: list[str] | None = None
    about_repeats: str = ""


def wide_curve(name: str, curve: WideCurve, sources: Sources, taken: Collection[str]) -> Measured:
    """Return the columns that the curve names, less those whose folded names are `taken` for another use."""
    table, subjects, layout = sources.table_of(curve), sources.subjects, sources.layout
    singles = [sources.id_column(table)] if curve.path is not None else []
    taken = {*taken, folded(singles[0].name), *(folded(own) for own, _ in curve.where)} if singles else taken
    taken = {*taken, *map(folded, layout.average)}
    columns = wide_columns(name, curve, table, taken, layout.plain_times)
    times, is_plain = _times_of(name, curve, columns, sources)
    order = np.argsort(times.values, kind="stable")
    if (same := np.flatnonzero(np.diff(times.values[order]) == 0)).size:
        pair = [columns[position].name for position in order[same[0] : same[0] + 2]]
        raise InputError(f"The columns {listed(pair)} of {table.name} have the same time. Rename or delete one.")
    if curve.grid is None:
        note_a_row_of_times(columns, singles or [table.column(own) for own in (layout.id, layout.y) if own])
    columns = [columns[position] for position in order]
    if curve.path is None:
        values = np.empty((len(subjects), len(columns)))
        for place, column in enumerate(columns):
            values[:, place] = subjects.each(read_numbers(column), column)
    else:
        owners = subjects.owners_of(singles[0])
        table.passed_over(owners == NO_ID, "for having no id.")
        used = (owners >= 0) & _picked(curve, table)
        rows = (
            np.column_stack([read_numbers(column) for column in table.only(used, columns).columns])
            if used.any()
            else np.zeros((0, len(columns)))
        )
        factors = partial(_factors, table, used, [*singles, *columns])
        values = _means(rows, owners[used], factors, table, "rows", sources)
    names = None if is_plain else [column.name for column in columns]
    return Measured(table, times._replace(values=times.values[order]), values, columns=names)


def wide_columns(
    name: str, curve: WideCurve, table: Table, taken: Collection[str], keeps_index: bool = False
) -> list[Column]:
    """Return a wide curve's columns, from left to right."""
    if NAME not in curve.columns:
        return columns_of(curve.columns, table, taken, keeps_index)
    groups = groups_of(curve.columns, table)
    places = groups.get(name) or next((own for other, own in groups.items() if folded(other) == folded(name)), [])
    if not (columns := [table.columns[place] for place in places if is_free(table.columns[place], taken)]):
        raise InputError(f"No column of {table.name} fits {curve.columns.replace(NAME, name)!r}.")
    return columns


def long_curve(curve: LongCurve, sources: Sources) -> Measured:
    """Return the rows that have a measurement, a time and the id of a subject."""
    table = sources.table_of(curve)
    id_column, (*clocks, value) = sources.id_column(table), long_columns(table, curve)
    owners, has_value = sources.subjects.owners_of(id_column), _is_given(value) & _picked(curve, table)
    is_timeless = ~np.logical_and.reduce([*map(_is_given, clocks)])
    # In the subjects' own table, such a row with no measurement is how a subject has no curve.
    table.passed_over(is_timeless & (has_value | (curve.path is not None)), f"for having no time in {curve.t!r}.")
    if (nameless := has_value & ~is_timeless & (owners == NO_ID)).any():
        raise id_column.fault(nameless, "but that row has a measurement. Fill it in, or delete the row.")
    if not (used := has_value & ~is_timeless & (owners >= 0)).any():
        return Measured(table, Times(np.empty(0), "number"), np.empty(0), np.empty(0, dtype=int))
    value, *clocks = table.only(used, [value, *clocks]).columns
    values, times = read_numbers(value), read_joined_times(*clocks)
    is_seen = ~np.isnan(values)
    if (coded := is_seen & np.isnan(times.values)).any():
        value.table.passed_over(coded, f"for having no time in {curve.t!r}.")
        is_seen &= ~coded
    used[used], t = is_seen, times.values[is_seen]
    codes, distinct = pd.factorize(t)
    keys, about = owners[used] * len(distinct) + codes, ""
    if len(pd.unique(keys)) < len(keys):
        factors = _factors(table, used, [id_column, value, *clocks])
        about = told_apart(keys, factors, table, sources.layout.average, "rows")
    return Measured(table, times._replace(values=t), values[is_seen], owners[used], about_repeats=about)


def column_curve(curve: ColumnCurve, sources: Sources) -> Measured:
    """Return the columns that are named by the subjects' ids."""
    table = sources.table_of(curve)
    clocks, others, is_heading, headings = column_parts(table, curve)
    owners = sources.subjects.partners([*map(bare, others)], table.name, table.notes)
    has_time = np.logical_and.reduce([*map(_is_given, clocks)]) & ~is_heading
    table.passed_over(is_heading, "as part of the header.")
    table.passed_over(~has_time & ~is_heading, f"for having no time in {curve.t!r}.")
    used = (owners >= 0) & meets(curve.where, headings, len(others), table)
    kept = table.only(has_time, clocks + [others[place] for place in np.flatnonzero(used)]).columns
    times = read_joined_times(*kept[: len(clocks)])
    if table.joins_sections:
        parts = np.searchsorted([own.start for own in table.sections.found], table.lines[has_time], side="right")
        spans = pd.Series(times.values).groupby(parts).agg(["min", "max"]).sort_values("min").to_numpy()
        if (spans[1:, 0] < spans[:-1, 1]).any() and "*" not in sources.layout.average:
            raise table.sections.several("Their times overlap, so they are no one curve.")
    if (again := pd.Series(times.values).duplicated().to_numpy() | np.isnan(times.values)).any():
        raise kept[0].fault(again, "which is no time, or that of an earlier row. Correct it, or delete the row.")
    order, rows = np.argsort(times.values), np.array([*map(read_numbers, kept[len(clocks) :])])
    rows, factors = rows.reshape(-1, len(order))[:, order], {name: texts[used] for name, texts in headings.items()}
    values = _means(rows, owners[used], lambda: factors, table, "columns", sources)
    return Measured(table, times._replace(values=times.values[order]), values)


def column_parts(table: Table, curve: ColumnCurve) -> tuple[list[Column], list[Column], np.ndarray, Factors]:
    """Return the times' columns, the subjects', which rows go on with the header, and those rows by their names.

    They are the first rows that have no time, but a text or nothing in its place.
    """
    clocks = time_columns(table, curve.t)
    others = [c for c in table.columns if not c.is_index and all(c is not clock for clock in clocks)]
    firsts = clocks[0].text[: MOST_HEADINGS + 1].to_pylist()
    count = next((row for row, text in enumerate(firsts) if re.search(r"\d", text) or BASELINE.match(text)), 0)
    factors = {
        cells[clocks[0].position] or f"row {line}": np.array([cells[column.position] for column in others], object)
        for line, cells in (table.headings | first_rows(table, count)).items()
    }
    return clocks, others, np.arange(len(table)) < count, factors


def _picked(curve: WideCurve | LongCurve, table: Table) -> np.ndarray:
    return meets(
        curve.where,
        other_columns(table, [], [name for name, _ in curve.where]) if curve.where else {},
        len(table),
        table,
    )


def _factors(table: Table, rows: np.ndarray, used: list[Column]) -> Factors:
    return {name: texts[rows] for name, texts in other_columns(table, used).items()}


def _times_of(name: str, curve: WideCurve, columns: list[Column], sources: Sources) -> tuple[Times, bool]:
    """Return the columns' times, and whether their names alone will give them again in any other file."""
    table, layout, names = columns[0].table, sources.layout, [*map(bare, columns)]
    known = {folded(column): t for column, t in layout.known_times.get(name, [])}
    if known and all(folded(column.name) in known for column in columns):
        return Times(np.array([known[folded(column.name)] for column in columns]), "number"), False
    if curve.grid is not None:
        times, notes = stated_times(curve.grid, columns, name)
        table.notes += notes
        return times, isinstance(curve.grid, str) and curve.grid.strip()[:1].isalpha()
    pattern = tidy(curve.columns.replace(NAME, name).replace(TIME, "*"))
    prefix = pattern.split("*")[0].lstrip("# ") if "*" in pattern else ""
    if layout.plain_times:
        return stamps_in(names, table) or Times(plain_numbers_in(names, prefix), "number"), True
    if unnamed := [column for column in columns if column.name == f"column {column.position + 1}"]:
        if len(unnamed) < len(columns):
            raise InputError(
                f"Column {unnamed[0].position + 1} of {table.name} has no name, so no time. Name it, or pass a grid."
            )
        table.notes.append(
            f"The columns of {name!r} have no names, so t is their position. State it with the option {Remedy('grid')}."
        )
    times, notes = times_in_texts(names, prefix, table)
    table.notes += notes
    return times, not notes


def _is_given(column: Column) -> np.ndarray:
    return as_mask(column.present(MISSING_NUMBER).is_valid())


def _means(
    rows: np.ndarray, owners: np.ndarray, factors: Callable[[], Factors], table: Table, what: str, sources: Sources
) -> np.ndarray:
    """Return each subject's curve, (n, T), as the mean of its replicates where they have no gap."""
    if repeats := len(owners) - len(np.unique(owners)):
        about = told_apart(owners, factors(), table, sources.layout.average, what)
        table.notes.append(
            f"{repeats:,} {what} of {table.name} repeat an id, so they were averaged as replicates.{about}"
        )
    return pd.DataFrame(rows).groupby(owners).mean().reindex(range(len(sources.subjects))).to_numpy(copy=True)
