"""A file's cells by column, each of which knows where it came from."""

import re
from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fmvi._utils.errors import InputError
from fmvi.data.wide import listed
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.spelling import folded, tidy

MAX_COLUMNS = 100_000
MISSING = ("", ".", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "nat", "null", "\\n")
MISSING_NUMBER = (*MISSING, "-", "--", "–", "—", "?", "..", "none", "missing")  # each could be a category
INDEX = re.compile(r"column [12]|unnamed: \d+(\.\d+)?|\.\.\.1|__index_level_\d__|level_0|row[ ._]?names", re.IGNORECASE)


class Table:
    """The rows below a header, less those that are blank.

    Args:
        kind: how the file was saved, in words.
        lines: (n,) each row's number in the file, counted in `unit`s: lines, rows, or a sheet's cells.
        exact: for each column, None or the cells that the file holds as numbers, with NaN elsewhere.
        usually_points: whether files of this kind write 1.234 for a little more than one.

    Attributes:
        notes: what had to be assumed in reading it.
        is_recoded: whether a rule of `recode` has given some cell its value.
        set_aside: by its number, the cells of each row above the header, and of each that was asked to be skipped.
        files: (n,) each row's file, if there are several.
        levels: by position, the categories of the columns that the file declares as such.
        partly_labelled: by position, an example from each column in which only some values have labels.
        doubts: by position, a note to give if that column is read.
        sections: the tables of its file or sheet, if that is text or a workbook.
        headings: by its number, each row that was taken for part of the header, with its cells by position.
        is_chosen: whether its file is of a kind, or has so many tables, that a sheet's name chooses from it.
    """

    def __init__(
        self,
        name: str,
        kind: str,
        names: Sequence[str],
        columns: Sequence[Any],
        lines: np.ndarray,
        form: Format,
        *,
        unit: str = "row",
        exact: Sequence[np.ndarray | None] | None = None,
        usually_points: bool = True,
    ) -> None:
        self.name, self.kind, self.form, self.unit, self.usually_points = name, kind, form, unit, usually_points
        self.notes: list[str] = []
        self.is_recoded = False
        self.decimal_evidence: dict[str, bool] | None = None
        self.set_aside: dict[int, Sequence[str]] = {}
        self.files: np.ndarray | None = None
        self.levels: dict[int, list[str]] = {}
        self.partly_labelled: dict[int, str] = {}
        self.doubts: dict[int, str] = {}
        self.sections: Any = None
        self.is_chosen = False
        self.headings: dict[int, dict[int, str]] = {}
        self.lines = lines
        self.columns = [
            Column(self, position, tidy(title) or f"column {position + 1}", cells, exact[position] if exact else None)
            for position, (title, cells) in enumerate(zip(names, columns, strict=True))
            if tidy(title) or not _is_blank(cells).all()
        ]
        self.keep(_filled_rows(columns, len(lines)))
        self.n_blank = len(lines) - len(self.lines)

    def keep(self, rows: np.ndarray) -> None:
        """Forget all but some rows, (n,)."""
        if not rows.any():
            raise InputError(f"{self.name} has names but no rows below them.")
        if not rows.all():
            self.lines, self.files = self.lines[rows], None if self.files is None else self.files[rows]
            mask = pa.array(rows)
            for column in self.columns:
                column.cells, column.exact = (
                    column.cells.filter(mask),
                    None if column.exact is None else column.exact[rows],
                )

    def only(self, rows: np.ndarray, columns: Sequence["Column"]) -> "Table":
        """Return a table of some rows, (n,), and columns. It adds to the same notes."""
        part = copy(self)
        part.columns = [replace(column, table=part) for column in columns]
        vars(part).pop("_by_name", None)
        part.keep(rows)
        return part

    def passed_over(self, rows: np.ndarray, cause: str) -> None:
        """Note that some rows, (n,), are not read."""
        if count := int(rows.sum()):
            more = f" and {count - 1:,} more were" if count > 1 else " was"
            self.notes.append(f"{_capital(self.place(int(rows.argmax())))}{more} passed over {cause}")

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    @property
    def joins_sections(self) -> bool:
        """Whether several tables with the same header were read as this one."""
        return self.sections is not None and self.sections.are_one and len(self.sections.found) > 1

    def has(self, name: str) -> bool:
        """Say whether a column has this name, in any letter case."""
        return folded(name) in self._by_name

    def column(self, name: str) -> "Column":
        """Return the column of this name. Letter case matters only between columns that differ in nothing else."""
        alike = self._by_name.get(folded(name), [])
        found = [column for column in alike if column.name == tidy(name)] or alike
        if len(found) > 1:
            places = " and ".join(str(column.position + 1) for column in found)
            raise InputError(f"Columns {places} of {self.name} are both named {name!r}. Rename one.")
        if not found:
            close = get_close_matches(folded(name), self._by_name, n=1, cutoff=0.75)
            hint = f"Did you mean {self._by_name[close[0]][0].name!r}?" if close else f"It has {listed(self.names)}."
            raise InputError(f"{self.name} has no column {name!r}. {hint}")
        return found[0]

    def place(self, row: int) -> str:
        """Name a row as the user sees it."""
        file = self.name if self.files is None else self.files[row]
        return f"{'line' if self.unit == 'line' else 'row'} {self.lines[row]:,} of {file}"

    @cached_property
    def _by_name(self) -> dict[str, list["Column"]]:
        groups = defaultdict(list)
        for column in self.columns:
            groups[folded(column.name)].append(column)
        # NumPy writes its row of names as a comment.
        return {name.lstrip("# "): group for name, group in groups.items()} | dict(groups)


@dataclass
class Column:
    """One column's cells, as the file has them."""

    table: Table
    position: int
    name: str
    cells: Any
    exact: np.ndarray | None

    @property
    def is_index(self) -> bool:
        """Whether it has no name, or one that pandas or R gives to such a first column. Saving twice makes two."""
        first = self.table.columns[0]
        is_in_place = self.position == 0 or (self.position == 1 and first.position == 0 and first.is_index)
        return is_in_place and INDEX.fullmatch(self.name) is not None

    @property
    def text(self) -> Any:
        """The cells as text with no spaces around it, and "" for none."""
        try:
            return pc.utf8_trim_whitespace(self.cells.cast(pa.large_string())).fill_null("")
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(
                f"Column {self.name!r} of {self.table.name} holds {self.cells.type}, not single values."
            ) from error

    @property
    def has_exact(self) -> bool:
        """Whether the file holds any of its cells as a number, beside their text."""
        return self.exact is not None and not np.isnan(self.exact).all()

    def note_doubt(self) -> None:
        """Note what its file leaves in doubt, since it is being read."""
        if (doubt := self.table.doubts.get(self.position)) and doubt not in self.table.notes:
            self.table.notes.append(doubt)

    def present(self, marks: Sequence[str] = MISSING) -> Any:
        """Return `text` with nulls for the marks of a missing value, and for the user's own."""
        text, marks = self.text, [*marks, *(mark.lower() for mark in self.table.form.na)]
        return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(marks, text.type)), None, text)

    def place(self, row: int) -> str:
        """Name a cell as the user sees it."""
        table = self.table
        if table.unit == "cell":
            return f"cell {letters(self.position)}{table.lines[row]} of {table.name} (column {self.name!r})"
        return f"{table.place(row)}, column {self.name!r}"

    def fault(self, rows: int | np.ndarray, message: str) -> InputError:
        """Return the error for a cell, or for the first of a mask's. `message` follows the cell's text."""
        row, others = (int(rows.argmax()), int(rows.sum()) - 1) if isinstance(rows, np.ndarray) else (rows, 0)
        text, place = self.text[row].as_py(), self.place(row)
        held = f"holds {text[:60]!r}" if text else "is empty"
        more = f" The same goes for {others:,} more of its cells." if others else ""
        return InputError(f"{_capital(place)}{',' if self.table.unit != 'cell' else ''} {held}, {message}{more}")


def check_width(width: int, name: str) -> None:
    """Raise if a table has too many columns."""
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has {width:,} columns, but at most {MAX_COLUMNS:,} are read. Use the long form.")


def arrow_file(raw: bytes) -> Any:
    """Return a copy in Arrow's own memory. Its threads may let go of one of Python's as Python exits, and abort."""
    copied = pa.BufferOutputStream()
    copied.write(raw)
    return pa.BufferReader(copied.getvalue())


def letters(position: int) -> str:
    """Return a spreadsheet's name for a column, counted from 0."""
    return (letters(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)


def as_mask(flags: Any) -> np.ndarray:
    """Return Arrow's booleans in NumPy, with nulls as False."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _is_blank(cells: Any) -> np.ndarray:
    if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
        return as_mask(cells.is_null())
    return ~as_mask(pc.not_equal(pc.utf8_trim_whitespace(cells), ""))


def _filled_rows(columns: Sequence[Any], n: int) -> np.ndarray:
    blank = np.arange(n)
    for cells in columns:
        if blank.size:
            blank = blank[_is_blank(cells if len(blank) == n else cells.take(blank))]
    filled = np.ones(n, dtype=bool)
    filled[blank] = False
    return filled
