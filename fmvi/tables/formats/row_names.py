"""Recognise a first column that the header does not count."""

import re

from fmvi._utils.advice import Remedy


def has_row_names(
    names: list[str], rows: list[list[str]], body: str, separator: str, name: str, notes: list[str]
) -> bool:
    """Say whether each row starts with a name that the header has no cell for, as R's write.table leaves it.

    Rows that merely end with a separator look the same if the last column is empty. So the first cells must be quoted
    or count the rows. Between commas they must be both, since a decimal comma would add a cell too.
    """
    if not rows or any(len(cells) != len(names) + 1 for cells in rows):
        return False
    firsts, is_quoted = [cells[0] for cells in rows], body.lstrip("\n").startswith('"')
    are_numbers = all(first.isascii() and first.isdigit() and first[0] != "0" for first in firsts)
    if len(set(firsts)) < len(firsts):
        return False
    if any(cells[-1].strip() for cells in rows):
        return (is_quoted and are_numbers) if separator == "," else (is_quoted or are_numbers)
    # R quotes no number in the data, and other programs that quote a number quote them all.
    line = body.lstrip("\n").partition("\n")[0]
    quotes_all = line.count('"') >= 2 * len(names) and len(re.findall(r'"[-\d.]+"', line)) > 1
    if is_quoted and are_numbers and not quotes_all:
        notes.append(
            f"The rows of {name} have one cell more than its header, so their first cells were taken for R's row "
            f"names. If they are the column {names[0]!r}, end the header with a separator too."
        )
        return True
    if is_quoted or firsts == [str(k + 1) for k in range(len(rows))]:
        notes.append(
            f"The rows of {name} have one cell more than its header, and the last is empty. If the first is a row's "
            f"name, and not the column {names[0]!r}, pass {Remedy('row_names', True)}."
        )
    return False
