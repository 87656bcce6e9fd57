"""Find the row that names the columns."""

import re
from collections import Counter
from collections.abc import Sequence

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.wide import fits_pattern
from fmvi.tables.cells.spelling import folded

HEAD_ROWS = 100  # the header is among these
MOST_WANTED = 50  # names, that are looked for
BY_POSITION = re.compile(r"column \d+(\.\.column \d+)?", re.IGNORECASE)


def count_found(row: Sequence[str], wanted: Sequence[str]) -> int:
    """Return how many of the wanted names, patterns and ranges a row has."""
    cells = {folded(cell) for cell in row}
    cells |= {cell.lstrip("# ") for cell in cells if cell.startswith("#")}
    patterns = [re.sub(r"\{(name|t)\}", "*", folded(name)) for name in wanted[:MOST_WANTED]]
    return sum(
        any(map(fits_pattern(name), cells)) if "*" in name else name in cells or _first_of_range(name) in cells
        for name in patterns
        if name.strip("* .")
    )


def _first_of_range(name: str) -> str | None:
    """A mere number may as well be a cell of the data."""
    first = name.partition("..")[0]
    return None if _is_numbers([first]) else first


def extent(row: Sequence[str]) -> int:
    """Return the position of a row's last filled cell, counted from 1."""
    return next((position for position in range(len(row), 0, -1) if row[position - 1].strip()), 0)


def find_header(head: Sequence[Sequence[str]], name: str, wanted: Sequence[str]) -> tuple[int, bool]:
    """Return the position of the first row that has the most wanted names and is as full as those below, and True.

    If columns are wanted by position and there are no names, return the position of the first row of data, and False.
    """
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
    # A title may be padded to the table's width. The names are then below it, and fill more cells.
    while (
        best + 2 in filled
        and best + 1 in filled
        and merit(best + 1) >= merit(best)
        and _is_title(*head[best : best + 3])
    ):
        best += 1
    by_position = any(map(BY_POSITION.fullmatch, wanted)) and not count_found(filled[best], wanted)
    of_data = [k for k, row in filled.items() if counts[k] >= usual and not _is_names(row)]
    if by_position and of_data and not any(counts[k] >= usual for k in filled if k < of_data[0]):
        return of_data[0], False
    if not count_found(filled[best], wanted) and (_is_numbers(filled[best]) or _follows_data(filled, best, usual)):
        raise InputError(
            f"{name} has no row of names above its numbers. Add one, or name the columns by position, as 'column 1'. "
            f"If its names are numbers, pass {Remedy('header_row', 1)}."
        )
    return best, True


def is_value(cell: str) -> bool:
    """Say whether a cell is a number, a date or a time."""
    return re.fullmatch(r"[-+]?[.,]?\d[-+\d.,:/ eETZ]*", cell.strip()) is not None


def _is_title(row: Sequence[str], below: Sequence[str], further: Sequence[str]) -> bool:
    more = sum(bool(cell.strip()) for cell in below) - sum(bool(cell.strip()) for cell in row)
    is_wider = extent(below) > extent(row) and more > (not any(map(is_value, row)))
    return is_wider and not any(map(is_value, below)) and any(map(is_value, further))


def _is_names(row: Sequence[str]) -> bool:
    return not any(cell.strip() and _is_numbers([cell]) for cell in row) or not row[0].strip()


def _is_numbers(row: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[-+\d.,eE]*\d[.,]?|", cell.strip()) for cell in row)


def _follows_data(filled: dict[int, Sequence[str]], header: int, usual: int) -> bool:
    return any(_is_numbers(row) and extent(row) >= usual for position, row in filled.items() if position < header)
