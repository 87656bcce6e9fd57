"""Delimited text: CSV, TSV and their kin."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.table import Table, arrow_file, check_width
from fmvi.tables.formats.comments import HASH_COMMENT, LINE, without_comments_above
from fmvi.tables.formats.decoding import decode
from fmvi.tables.formats.header import HEAD_ROWS, count_found, extent, find_header
from fmvi.tables.formats.row_names import has_row_names
from fmvi.tables.formats.sections import MOST_BLOCKS, OPENING_ROWS, Block, Sections

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}  # a tie goes to the first
DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)  # Excel's first line
BLOCK_BYTES = 1 << 24

Record = tuple[int, int, list[str]]  # the first line, the last line and the cells


def read_text(raw: bytes, name: str, section: str | None, form: Format, wanted: Sequence[str]) -> Table:
    """Return the cells below the header, of the named table if the file has several."""
    text, encoding, notes = decode(raw, name, form.encoding)
    separator = form.separator
    if declared := DECLARED.match(text):
        separator, text = separator or declared[1], text[declared.end() :]
    text, comments = text.rstrip("\n") + "\n", 0
    if form.header_row is None:
        text, comments = without_comments_above(text, wanted)
    separator = separator or _find_separator(text, name, wanted)
    sections = Sections.of(name, _blocks(text, separator), text.count("\n"))
    if (chosen := sections.choose(section, wanted, form.header_row, notes)) is not None:
        kept = islice(LINE.finditer(text), chosen.header - 1, chosen.stop - 1)
        text, comments = (
            "\n" * (chosen.header - 1) + "".join(line[0] for line in kept).rstrip("\n") + "\n",
            comments + chosen.header,
        )
    head = [*islice(_records(text, separator, name), comments + HEAD_ROWS + (form.header_row or 0))]
    if form.header_row is None:
        position, has_names = find_header([cells for _, _, cells in head], name, wanted)
    else:
        position, has_names = next((k for k, record in enumerate(head) if record[0] >= form.header_row), -1), True
        if position < 0 or not extent(head[position][2]):
            raise InputError(f"Line {form.header_row:,} of {name} has no names. Give another {Remedy('header_row')}.")
    first, last, names = head[position]
    if not has_names:
        names, last = [""] * len(names), first - 1
    below = [cells for line, _, cells in head[position + 1 :] if extent(cells) and line not in form.skip_rows]
    if separator == " " and names[0] == "#" and below and len(below[-1]) < len(names):
        names = names[1:]
    check_width(len(names), name)
    body = text[sum(len(line[0]) for line in islice(LINE.finditer(text), last)) :]
    is_named = form.row_names or has_row_names(names, below, body, separator, name, notes)
    names = ["", *names] if is_named and below and len(below[-1]) > len(names) else names
    parsed = _even_rows(body, separator, len(names))
    columns, lines = parsed or _any_rows(body, separator, names, name, last, form, notes)
    header = f"header in line {first:,}" if has_names else "no header"
    header += ", row names" if is_named else ""
    kind = f"{encoding} text with {SEPARATORS.get(separator, repr(separator))}, {header}"
    table = Table(name, kind, names, columns, lines + last, form, unit="line", usually_points=separator != ";")
    table.notes += notes
    table.is_chosen = len(sections.found) > 1
    table.sections = sections if chosen is None or section is None else None
    table.set_aside = {line: cells for line, _, cells in head[: position + 1]}
    return table


def _blocks(text: str, separator: str) -> Iterator[Block]:
    """Yield the runs of lines that blank ones set apart, if there are several."""
    gaps = [*islice(re.finditer(rf"\n(?:[{re.escape(separator)} ]*\n)+", text), MOST_BLOCKS)]
    line, counted = 1, 0
    for start, stop in (
        zip([0, *(gap.end() for gap in gaps)], [*(gap.start() + 1 for gap in gaps), len(text)], strict=True)
        if 0 < len(gaps) < MOST_BLOCKS
        else ()
    ):
        line, counted = line + text.count("\n", counted, start), start
        lines = [found[0].strip(" \n") for found in islice(LINE.finditer(text, start, stop), OPENING_ROWS)]
        with suppress(csv.Error):
            yield line, [next(csv.reader([own], delimiter=separator, skipinitialspace=True)) or [""] for own in lines]


def _records(text: str, separator: str, name: str, offset: int = 0) -> Iterator[Record]:
    lines = (line[0].strip(" \n") + "\n" if separator == " " else line[0] for line in LINE.finditer(text))
    reader, last = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            yield last + 1, reader.line_num, cells
            last = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {offset + last + 1:,} of {name} has an enormous cell, or a quote that is not closed. Correct it."
        ) from error


def _find_separator(text: str, name: str, wanted: Sequence[str]) -> str:
    def merit(separator: str) -> tuple[int, bool, float]:
        try:
            rows = [cells for _, _, cells in islice(_records(head, separator, name), HEAD_ROWS) if extent(cells)]
        except InputError:
            return -1, False, 0.0
        check_width(max(map(len, rows), default=0), name)
        widths = [len(cells) for cells in rows if not cells[0].startswith("#")] or [*map(len, rows)]
        width, count = max(Counter(widths).items(), key=lambda item: item[::-1], default=(0, 0))
        # Any text has spaces, so they count only if all the rows are even, but for a title or a header.
        is_even = width > 1 and (separator != " " or set(widths[-count:]) == {width} and 2 * count >= len(widths))
        found = max((count_found(row, wanted) for row in rows if is_even or separator != " "), default=0)
        return found, is_even, count / len(widths) if is_even else float(separator == ",")

    head = "".join(line[0] for line in islice(LINE.finditer(text.lstrip("\n")), 2 * HEAD_ROWS))
    merits = {separator: merit(separator) for separator in SEPARATORS if separator in head or separator == ","}
    others = [own for separator, own in merits.items() if separator != " "]
    if " " in merits and merits[" "][0] <= max(others)[0] and (any(own[1] for own in others) or max(others)[0]):
        del merits[" "]
    return max(merits, key=merits.__getitem__)


def _even_rows(body: str, separator: str, width: int) -> tuple[list[Any], np.ndarray] | None:
    """Parse quickly if every line is one row of the header's width."""
    if not body or separator == " " or f'{separator} "' in body or body.startswith(' "') or '\n "' in body:
        return None
    names = [str(position) for position in range(width)]
    try:
        cells = pyarrow.csv.read_csv(
            arrow_file(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, block_size=BLOCK_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values='"' in body, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return (cells.columns, np.arange(1, len(cells) + 1)) if len(cells) == body.count("\n") else None


def _any_rows(
    body: str, separator: str, names: list[str], name: str, offset: int, form: Format, notes: list[str]
) -> tuple[list[Any], np.ndarray]:
    rows, lines, width, needed = [], [], len(names), extent(names)
    comments = []
    for first, last, cells in _records(body, separator, name, offset):
        place = f"Line {first + offset:,} of {name}"
        if cells and (len(cells) < needed or extent(cells) > width):
            is_comment = cells[0].startswith(form.comment or "#") and not (form.short_rows and len(cells) > 1)
            if is_comment and form.comment is None:
                comments.append(first + offset)
            if is_comment or first + offset in form.skip_rows:
                continue
        if last > first and any(_swallows_rows(cell, separator, needed) for cell in cells):
            raise InputError(f"{place} opens a quote that takes in the rows below it. Close or remove that quote.")
        if extent(cells) > width:
            raise InputError(
                f"{place} has {extent(cells):,} cells, but the header has {width:,}. Name every column, put quotes "
                f"round a cell that holds the separator, or state that, such as {Remedy('separator', ';')}. "
                f"If each row starts with "
                f"its name, as in R, pass {Remedy('row_names', True)}."
            )
        if extent(cells) and len(cells) < needed and not form.short_rows:
            raise InputError(
                f"{place} ends after {len(cells):,} of {needed:,} cells, with {cells[-1]!r}. Complete or delete that "
                f"line, or if the rest are simply missing, pass {Remedy('short_rows', True)}. "
                f"If it is no row of data, pass "
                f"{Remedy('skip_rows', int(first + offset))}."
            )
        rows.append(cells[:width] + [""] * (width - len(cells)))
        lines.append(first)
    if comments:
        more = f" and {len(comments) - 1:,} more were" if len(comments) > 1 else " was"
        notes.append(f"Line {comments[0]:,} of {name}{more} passed over as a comment. Pass {HASH_COMMENT} to say so.")
    columns = zip(*rows, strict=True) if rows else [()] * width
    return [pa.array(column, pa.large_string()) for column in columns], np.array(lines, dtype=int)


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    return "\n" in cell and cell.partition("\n")[2].count(separator) >= width - 1
