"""What a table seems to hold, before anyone has named its columns."""

import re
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fmvi._utils.errors import InputError
from fmvi.data.name_times import AXIS
from fmvi.data.wide import listed
from fmvi.tables.assembly.choosing import bare
from fmvi.tables.assembly.grids import note_a_row_of_times, times_in_texts
from fmvi.tables.cells.categories import distinct_texts
from fmvi.tables.cells.numbers import is_stored_as_numbers, looks_like_number, read_numbers
from fmvi.tables.cells.table import MISSING_NUMBER, Column, Table
from fmvi.tables.cells.times import are_events, kind_of

FEWEST_POINTS = 3
ID_WORDS = "number|name|code|sample|subject|patient|animal|cow"
ID = re.compile(
    rf"(?<![a-z])(id|no|nr|{ID_WORDS}|({ID_WORDS}|u?subj|pat|record|user|person|participant|case|study|[psu])id)(?![a-z])"
    r"|(?-i:[a-z\d]I[dD])$",
    re.IGNORECASE,
)
NUMBERED = re.compile(r"(.*?)[-+.]?\d[\d.,:/ -]*[^\d_]*")


class Part(NamedTuple):
    """One column, or those of a wide curve.

    Attributes:
        kind: "index", "numbers", "text", "date", "clock", "events", "lists", "empty" or "curve".
        stem: what a curve's names start with.
        n_distinct, n_given: of one column's cells.
    """

    columns: list[Column]
    kind: str
    description: str
    stem: str = ""
    n_distinct: int = 0
    n_given: int = 0

    @property
    def name(self) -> str:
        """Its column's, or its first and last."""
        return "..".join(dict.fromkeys([bare(self.columns[0]), bare(self.columns[-1])]))

    @property
    def may_be_id(self) -> bool:
        """Whether its name, or its distinct texts, suggest that it names subjects."""
        is_distinct = self.kind == "text" and self.n_distinct == len(self.columns[0].table)
        is_common = self.n_distinct > 2 or 2 * self.n_given >= len(self.columns[0].table)
        return self.kind in ("numbers", "text") and is_common and (ID.search(self.name) is not None or is_distinct)

    @property
    def may_be_time(self) -> bool:
        """Whether its cells or its name suggest a curve's t."""
        return self.kind in ("date", "clock", "events") or (
            self.kind == "numbers" and AXIS.fullmatch(self.name) is not None
        )


def parts_of(table: Table) -> list[Part]:
    """Return the table's parts from left to right. Numeric columns whose names differ in a time make a curve."""
    families = defaultdict(list)
    for column in table.columns:
        found = None if column.is_index else NUMBERED.fullmatch(bare(column))
        families[found[1].casefold() if found and _is_numbers(column) else column.position].append(column)
    parts = []
    for columns in families.values():
        parts += [_curve(columns)] if len(columns) >= FEWEST_POINTS else [*map(_single, columns)]
    return sorted(parts, key=lambda part: part.columns[0].position)


def _is_numbers(column: Column) -> bool:
    if is_stored_as_numbers(column) or pa.types.is_nested(column.cells.type):
        return is_stored_as_numbers(column)
    cells = column.table.only(np.arange(len(column.table)) < 100, [column]).columns[0].present(MISSING_NUMBER)
    is_declared = column.position in column.table.levels
    return not is_declared and 2 * looks_like_number(cells).sum() >= len(cells) - cells.null_count


def _curve(columns: list[Column]) -> Part:
    names, table = [*map(bare, columns)], columns[0].table
    stem = names[0][: len(found[1])] if (found := NUMBERED.fullmatch(names[0])) else ""
    try:
        times, notes = times_in_texts(names, stem, table)
        span = "dates" if times.kind == "date" else f"t from {times.values.min():g} to {times.values.max():g}"
    except InputError as error:
        span, notes = "t unknown", [str(error)]
    table.notes += notes
    note_a_row_of_times(
        columns, [own for own in table.columns[:2] if own.position < columns[0].position and not own.is_index]
    )
    return Part(columns, "curve", f"{len(columns):,} columns, {span}", stem)


def _single(column: Column) -> Part:
    if pa.types.is_nested(column.cells.type):
        return Part([column], "lists", "a list in each row")
    codes, texts = distinct_texts(column.present())
    column.note_doubt()
    kind = "index" if column.is_index else "empty" if not texts else kind_of(texts[:100])
    description, n_given = f"{len(texts):,} different: {listed(texts, 4)}" if texts else "", int((codes >= 0).sum())
    if kind == "number":
        kind = (
            "numbers"
            if _is_numbers(column)
            else "events"
            if len(texts) > 2 and len(texts) < n_given and are_events(column)
            else "text"
        )
    if kind == "numbers":
        with suppress(InputError):
            values = read_numbers(column)
            n_given = int(np.isfinite(values).sum())
            description = f"{np.nanmin(values):g} to {np.nanmax(values):g}" if n_given else description
        if others := [
            text for text, is_number in zip(texts, looks_like_number(pa.array(texts)), strict=True) if not is_number
        ]:
            description += f"; the text {listed(others, 4)}"
    missing = len(codes) - n_given
    return Part(
        [column], kind, description + (f"; {missing:,} missing" if missing and texts else ""), "", len(texts), n_given
    )
