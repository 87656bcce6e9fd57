"""Several tables in one file or sheet. Each starts after a blank row, with any titles and then a row of names."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.tables.cells.spelling import folded
from fmvi.tables.cells.table import MISSING_NUMBER
from fmvi.tables.formats.header import count_found, extent, is_value

OPENING_ROWS = 12  # of a block, among which its header is
MOST_BLOCKS = 1000  # with more, the blank rows are only spacing

Block = tuple[int, Sequence[Sequence[str]]]  # the number of its first row, and its opening rows


class Section(NamedTuple):
    """One table, by the numbers of its rows: where any titles `start`, its `header`, and the first after it."""

    title: str
    names: list[str]
    start: int
    header: int
    stop: int


class Sections(NamedTuple):
    """The tables of a file. `prefix` is what precedes a table's name to choose it: a workbook's sheet and a slash."""

    file: str
    found: list[Section]
    prefix: str = ""

    @classmethod
    def of(cls, file: str, blocks: Iterable[Block], n_rows: int, prefix: str = "") -> "Sections":
        """Find them among the blocks that blank rows set apart. A block with no header goes on with the last table."""
        found: list[Section] = []
        for start, rows in blocks:
            titles = next((place for place, row in enumerate(rows) if extent(row) > 1), len(rows))
            if len(rows) < titles + 2 or not any(is_value(cell) for row in rows[titles + 1 :] for cell in row):
                continue
            names = [cell.strip() for cell in rows[titles][: extent(rows[titles])]]
            title = rows[titles - 1][0].strip(" -=*#:[]") if titles else ""
            is_again = any(names == own.names for own in found)
            # A row of data may be all text, so an untitled one of the same width starts nothing.
            is_new = _are_names(names) and (bool(title) or not found or len(names) != len(found[-1].names))
            if is_again or is_new or (not found and not is_value(names[0])):
                found[-1:] = [
                    *(own._replace(stop=start) for own in found[-1:]),
                    Section(title, names, start, start + titles, n_rows + 1),
                ]
        return cls(file, found, prefix)

    @property
    def labels(self) -> list[str]:
        """What chooses each: its title if that is its own and plain, and otherwise its number."""
        titles = [folded(own.title) for own in self.found]
        return [
            self.prefix
            + (
                own.title
                if titles.count(folded(own.title)) == 1 and re.fullmatch(r"[^\W\d][\w -]*", own.title)
                else str(number)
            )
            for number, own in enumerate(self.found, start=1)
        ]

    @property
    def are_one(self) -> bool:
        """Whether they may be one table whose header is repeated."""
        return all(
            (own.names, own.title) in ((self.found[0].names, title) for title in ("", self.found[0].title))
            for own in self.found[1:]
        )

    def choose(
        self, asked: str | None, wanted: Sequence[str], header_row: int | None, notes: list[str]
    ) -> Section | None:
        """Return the table to read, or None to read all of the file as one."""
        if asked is not None:
            for number, own in enumerate(self.found, start=1):
                if folded(asked) in (str(number), folded(own.title)):
                    return own
            if len(self.found) > 1:
                raise self.several(f"It has no table {asked!r}.")
        if self.are_one:
            return None
        if header_row is not None:
            return next((own._replace(start=1, header=1) for own in self.found if header_row < own.stop), None)
        counts = [count_found(own.names, wanted) for own in self.found]
        best = [own for own, count in zip(self.found, counts, strict=True) if count == max(counts)]
        chosen = max(best, key=lambda own: own.stop - own.header)
        if len(best) > 1 and (max(counts) or sum(own.names == chosen.names for own in best) > 1):
            raise self.several()
        if chosen is not self.found[-1]:
            label = self.labels[self.found.index(chosen)]
            notes.append(f"{self._listed()} Only {label!r} was read. Choose one to say so, {self._how(label)}")
        # With no sign of which is meant, the header is sought in all that lies above its end.
        return chosen if max(counts) else chosen._replace(start=1, header=1) if chosen is self.found[0] else chosen

    def several(self, cause: str = "") -> "SeveralTables":
        """Return the error that asks for a choice."""
        error = SeveralTables(f"{self._listed()} {cause}{' ' * bool(cause)}Choose one, {self._how(self.labels[0])}")
        error.sections = self
        return error

    def _listed(self) -> str:
        each = [f"{label!r} from row {own.header:,}" for label, own in zip(self.labels[:8], self.found, strict=False)]
        return f"{self.file} holds {len(self.found):,} tables: {', '.join(each)}{', …' * (len(self.found) > 8)}."

    def _how(self, label: str) -> str:
        return f"with {Remedy('sheet', label)}, or by ending the file's name in #{label}."


class SeveralTables(InputError):
    """A file holds tables that cannot be read as one."""

    sections: Sections


def _are_names(cells: list[str]) -> bool:
    return not any(is_value(cell) or cell.lower() in MISSING_NUMBER[1:] for cell in cells)
