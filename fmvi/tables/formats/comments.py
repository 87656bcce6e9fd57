"""The comments that open a text file, of which one may be its header, as NumPy's savetxt writes it."""

import re
from collections.abc import Sequence
from itertools import islice

from fmvi._utils.advice import Remedy
from fmvi.tables.formats.header import HEAD_ROWS, count_found

HASH_COMMENT = Remedy("comment", "#")
LINE = re.compile(r"[^\n]*\n")


def without_comments_above(text: str, wanted: Sequence[str]) -> tuple[str, int]:
    """Blank the opening lines that start with #, up to any that is the header. Return their number too."""
    opening = re.match(r"(?:#[^\n]*\n|\n)*", text)
    assert opening is not None
    comments, rest = opening[0].splitlines(keepends=True), text[opening.end() :]
    if "#" not in opening[0] or not rest or len(comments) != opening[0].count("\n"):
        return text, 0
    rows = [_words(line) for line in comments]
    following = [_words(line[0]) for line in islice(LINE.finditer(rest), HEAD_ROWS)]
    found = [count_found(row, wanted) if row else -1 for row in rows]
    best = max(range(len(rows)), key=lambda k: (found[k], len(rows[k]) == len(following[0]), k))
    is_data = sum(bool(re.fullmatch(r"[-+]?[\d.][-+\d.eE]*", word)) for word in following[0]) > 0 and not wanted
    is_header = found[best] > max(count_found(row, wanted) for row in following) or (
        is_data and len(rows[best]) == len(following[0]) and len(following) > 1
    )
    blank = best if is_header else len(comments)
    return ("\n" if blank else "") + "".join(comments[blank:]) + rest, blank


def _words(line: str) -> list[str]:
    """Return a line's cells roughly, before its separator is known."""
    cells = re.split(r"[,;|\t]" if re.search(r"[,;|\t]\s*\D", line.rstrip()) else r"[,;|\t ]", line.strip("# \n"))
    return [cell.strip('" ') for cell in cells if cell.strip()]
