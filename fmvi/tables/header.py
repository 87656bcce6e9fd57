"""Find the row that names the columns."""

import re
from collections import Counter
from collections.abc import Sequence

from fmvi._utils.errors import InputError
from fmvi.data.wide import fits_pattern
from fmvi.tables.spelling import folded

HEAD_ROWS = 100  # the header is among these


def count_found(row: Sequence[str], wanted: Sequence[str]) -> int:
    """Return how many of the wanted names and patterns a row has."""
    cells = {folded(cell) for cell in row}
    patterns = [folded(name) for name in wanted if name.strip("* ")]
    return sum(any(map(fits_pattern(name), cells)) if "*" in name else name in cells for name in patterns)


def extent(row: Sequence[str]) -> int:
    """Return the position of a row's last filled cell, counted from 1."""
    return next((position for position in range(len(row), 0, -1) if row[position - 1].strip()), 0)


def find_header(head: Sequence[Sequence[str]], name: str, wanted: Sequence[str]) -> int:
    """Return the position of the first row that has the most wanted names, and is as full as those below."""
    filled = {position: row for position, row in enumerate(head) if extent(row)}
    if not filled:
        raise InputError(f"{name} is empty. It needs a row of names, then a row for each subject.")
    counts = {position: sum(bool(cell.strip()) for cell in row) for position, row in filled.items()}
    usual = max(Counter(counts.values()).items(), key=lambda item: item[::-1])[0]

    def merit(position: int) -> tuple[int, bool, bool]:
        row = filled[position]
        # An index column has no name.
        is_full = counts[position] + (not row[0].strip()) >= usual
        return count_found(row, wanted), not _is_numbers(row), is_full

    best = max(filled, key=merit)
    if not count_found(filled[best], wanted) and (_is_numbers(filled[best]) or _follows_data(filled, best, usual)):
        raise InputError(
            f"{name} has no row of names above its numbers. Add one, or if its names are numbers, pass header_row=1."
        )
    return best


def _is_numbers(row: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[-+\d.,eE]*\d[.,]?|", cell.strip()) for cell in row)


def _follows_data(filled: dict[int, Sequence[str]], header: int, usual: int) -> bool:
    return any(_is_numbers(row) and extent(row) >= usual for position, row in filled.items() if position < header)
