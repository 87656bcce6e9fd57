"""The times of a wide curve's columns: in their names, in a row of the file, or as the user states them."""

import re
from collections.abc import Sequence

import numpy as np

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import InputError
from fmvi.data.name_times import times_in
from fmvi.tables.assembly.choosing import bare
from fmvi.tables.assembly.sources import ROW
from fmvi.tables.cells.numbers import decimal_mark, read_numbers
from fmvi.tables.cells.table import Column, Table, as_mask
from fmvi.tables.cells.times import IN_A_NAME, Times, parse_times

EVEN = re.compile(r"\s*(\S+?)\s*\.\.\s*(\S+)\s*")


def times_in_texts(texts: Sequence[str], prefix: str, table: Table) -> tuple[Times, list[str]]:
    """Return the dates, clock times or numbers in names or in a row's cells, and what had to be assumed."""
    if (stamped := stamps_in(texts, table)) is not None:
        return stamped, []
    values, notes, is_clock = times_in(texts, prefix, decimal_mark(table))
    return Times(values, "clock" if is_clock else "number"), notes


def stamps_in(texts: Sequence[str], table: Table) -> Times | None:
    """Return the dates or the clock times in names, if each has one of its own."""
    stamps = [found[0] for text in texts if (found := IN_A_NAME.search(text))]
    if not len(set(stamps)) == len(texts) > 1:
        return None
    return parse_times(
        stamps,
        table.form.date_order,
        lambda k, fault: InputError(f"A column is {texts[k]!r}, {fault}"),
        table.form.time_zone,
    )


def stated_times(grid: str | Sequence[float], columns: list[Column], curve: str) -> tuple[Times, list[str]]:
    """Return the times of a `WideCurve`'s grid."""
    table = columns[0].table
    if isinstance(grid, str) and (row := ROW.fullmatch(grid)):
        cells = table.set_aside.get(int(row[1]), [])
        texts = [cells[column.position].strip() if column.position < len(cells) else "" for column in columns]
        if lacking := [c.name for c, text in zip(columns, texts, strict=True) if not re.search(r"\d", text)]:
            raise InputError(
                f"Row {row[1]} of {table.name} has no time for the column {lacking[0]!r}. Give another grid."
            )
        return times_in_texts([re.sub("^-", "_-", text) for text in texts], "", table)
    try:
        if isinstance(grid, str) and (ends := EVEN.fullmatch(grid)):
            values = np.linspace(float(ends[1]), float(ends[2]), len(columns))
        else:
            values = np.array(re.split(r"[\s,;]+", grid.strip()) if isinstance(grid, str) else grid, dtype=float)
        if not np.isfinite(values).all():
            raise ValueError(grid)
    except ValueError as error:
        raise InputError(f"The grid {grid!r} should look like '850..1050', '0,45,60,120' or 'row 2'.") from error
    if len(values) != len(columns):
        raise InputError(
            f"The grid of {curve!r} has {len(values):,} times, but {table.name} has {len(columns):,} columns for it, "
            f"from {columns[0].name!r} to {columns[-1].name!r}."
        )
    return Times(values, "number"), []


def note_a_row_of_times(columns: list[Column], singles: list[Column]) -> None:
    """Say so if the first row lacks the subject's own cells, and its curve only ever rises or falls."""
    table = columns[0].table
    if len(columns) < 3 or all(as_mask(column.present()[:1].is_valid())[0] for column in singles):
        return
    first = table.only(np.arange(len(table)) == 0, columns)
    try:
        steps = np.diff([read_numbers(column)[0] for column in first.columns])
    except InputError:
        return
    if (steps > 0).all() or (steps < 0).all():
        found = f"The columns from {bare(columns[0])!r} on may have their times in {table.place(0)}."
        remedy = Remedy("grid", f"row {table.lines[0]}")
        table.notes.append(Diagnostic(Code.ROW_OF_TIMES, f"{found} If that is no subject, pass ", remedy, "."))
