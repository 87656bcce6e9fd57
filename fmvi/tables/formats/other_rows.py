"""Rows that hold no data: comments, units, the header again, and totals."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fmvi._utils.advice import Remedy
from fmvi.tables.cells.numbers import looks_like_number, matches
from fmvi.tables.cells.spelling import tidy
from fmvi.tables.cells.table import MISSING_NUMBER, Table, as_mask
from fmvi.tables.formats.comments import HASH_COMMENT

TOTALS = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
COMMENT = r"^#($|[^A-Z]|[A-Z][^!?]*$)"  # but no error of Excel's, such as #REF!
JUDGED_COLUMNS = 50
FEWEST_ANSWERS = 5  # rows, with fewer of which any answer may be the only one of its kind
MOST_HEADINGS = 4  # rows of the header below its names


def without_other_rows(table: Table, asked: Collection[int]) -> Table:
    """Take them out, with a note unless that was `asked` for by their numbers or by the comment mark."""
    is_asked = np.isin(table.lines, [*asked])
    for row in np.flatnonzero(is_asked).tolist():
        cells = {c.position: c.cells[row].as_py() for c in table.columns}
        table.set_aside[int(table.lines[row])] = [str(cells.get(k, "")) for k in range(max(cells) + 1)]
    table.keep(~is_asked)
    if table.columns[0].cells.type == pa.large_string():
        _comments(table)
    if all(column.cells.type == pa.large_string() for column in table.columns):
        _repeated_names(table)
        _units(table)
    _refuse_totals(table)
    return table


def _comments(table: Table) -> None:
    first, mark = table.columns[0], table.form.comment
    if mark is not None:
        table.keep(~as_mask(pc.starts_with(first.text, mark)))
        return
    is_marked = matches(first.present(), COMMENT)
    if is_marked.any() and len(table.columns) > 1:
        others = np.logical_and.reduce([as_mask(pc.equal(c.text, "")) for c in table.columns[1:JUDGED_COLUMNS]])
        table.passed_over(is_marked & others, f"as a comment. Pass {HASH_COMMENT} to say so.")
        table.keep(~(is_marked & others))
        is_marked = is_marked[~(is_marked & others)]
    if 0 < is_marked.sum() < len(table):
        table.notes.append(
            str(first.fault(is_marked, f"and was read as data. If such rows are commented out, pass {HASH_COMMENT}."))
        )


def _repeated_names(table: Table) -> None:
    columns = [column for column in table.columns[:JUDGED_COLUMNS] if not column.is_index]
    is_repeat = np.full(len(table), len(columns) > 1)
    for column in columns:
        if is_repeat.any():
            is_repeat &= as_mask(pc.equal(column.text, column.name))
    table.passed_over(is_repeat, "for repeating the row of names.")
    table.keep(~is_repeat)


def _units(table: Table) -> None:
    """The first rows belong to the header if they have no number, and mostly text, where the next rows have numbers."""
    size, marks = min(len(table), MOST_HEADINGS + 2), {*MISSING_NUMBER, *(mark.lower() for mark in table.form.na)}
    cells = [tidy(cell or "") for column in table.columns[:JUDGED_COLUMNS] for cell in column.cells[:size].to_pylist()]
    is_number = looks_like_number(pa.array(cells, pa.large_string())).reshape(-1, size)
    is_text = np.reshape([cell.lower() not in marks and not cell.startswith(("<", ">")) for cell in cells], (-1, size))
    count = int(is_number.any(axis=0).argmax())
    if count > size - 2:
        return
    numeric = is_number[:, count : count + 2].all(axis=1)
    count = int(np.cumprod(is_text[numeric, :count].sum(axis=0) >= max(2, numeric.sum() / 2)).sum())
    what = "a row of units" if count == 1 else "further rows of names"
    if not count and not is_number[:, 0].any() and _heads_the_answers(table):
        count, what = 1, "a second row of names"
    if not count:
        return
    is_first = np.arange(len(table)) < count
    flags = " and ".join(str(Remedy("skip_rows", int(line))) for line in table.lines[:count])
    table.passed_over(is_first, f"as {what}. Pass {flags} to say so.")
    table.headings = first_rows(table, count)
    table.keep(~is_first)


def _heads_the_answers(table: Table) -> bool:
    """Say whether the first row is a survey's second row of names, with cells such as "Response" above words.

    Unlike every other row it has no id, and it holds answers that no one else gave.
    """
    lacks_an_id, are_unheard_of = False, []
    for column in table.columns[:JUDGED_COLUMNS]:
        cells = column.text
        first = cells[0].as_py()
        below = cells[1:]
        answers = pc.unique(below)
        if len(answers) == len(below) > FEWEST_ANSWERS:
            lacks_an_id |= not first or bool(looks_like_number(answers).all())
        elif first and 2 * len(answers) <= len(below):
            are_unheard_of.append(first not in answers.to_pylist())
    return lacks_an_id and sum(are_unheard_of) >= min(2, len(are_unheard_of)) > 0


def first_rows(table: Table, count: int) -> dict[int, dict[int, str]]:
    """Return the first rows of a table by their numbers, each with its cells by position."""
    return {
        int(line): {column.position: tidy(str(column.cells[row].as_py() or "")) for column in table.columns}
        for row, line in enumerate(table.lines[:count])
    }


def _refuse_totals(table: Table) -> None:
    for column in table.columns[:2]:
        is_text = pa.types.is_string(column.cells.type) or pa.types.is_large_string(column.cells.type)
        last = (column.cells[-1].as_py() or "").strip() if is_text and len(table) > 2 else ""
        if TOTALS.fullmatch(last) and pc.sum(pc.equal(column.text, last)).as_py() == 1:
            remedy = f"Delete that row, or pass {Remedy('skip_rows', int(table.lines[-1]))}."
            raise column.fault(len(table) - 1, f"which looks like a row of totals. {remedy}")
