"""Delimited text: CSV, TSV and their kin."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fmvi._utils.errors import InputError
from fmvi.tables.decoding import decode
from fmvi.tables.format import Format
from fmvi.tables.header import HEAD_ROWS, count_found, extent, find_header
from fmvi.tables.table import Table, check_width

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}  # a tie goes to the first
DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)  # Excel's first line
LINE = re.compile(r"[^\n]*\n")
BLOCK_BYTES = 1 << 24

Record = tuple[int, int, list[str]]  # the first line, the last line and the cells


def read_text(raw: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    """Return the cells below the header."""
    text, encoding, notes = decode(raw, name, form.encoding)
    separator = form.separator
    if declared := DECLARED.match(text):
        separator, text = separator or declared[1], text[declared.end() :]
    text = text.rstrip("\n") + "\n"
    separator = separator or _find_separator(text, name, wanted)
    if form.header_row is None:
        head = [*islice(_records(text, separator, name), HEAD_ROWS)]
        first, last, names = head[find_header([cells for _, _, cells in head], name, wanted)]
    else:
        records = (record for record in _records(text, separator, name) if record[0] >= form.header_row)
        first, last, names = next(records, (0, 0, []))
        if not extent(names):
            raise InputError(f"Line {form.header_row:,} of {name} has no names. Give another header_row.")
    check_width(len(names), name)
    body = text[sum(len(line[0]) for line in islice(LINE.finditer(text), last)) :]
    columns, lines = _even_rows(body, separator, len(names)) or _any_rows(body, separator, names, name, last, form)
    kind = f"{encoding} text with {SEPARATORS.get(separator, repr(separator))}, header in line {first:,}"
    table = Table(name, kind, names, columns, lines + last, form, unit="line", usually_points=separator != ";")
    table.notes += notes
    return table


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
            rows = [cells for _, _, cells in islice(_records(text, separator, name), HEAD_ROWS) if extent(cells)]
        except InputError:
            return -1, False, 0.0
        check_width(max(map(len, rows), default=0), name)
        width, count = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))
        is_even = width > 1 and (separator != " " or count == len(rows))
        found = max((count_found(row, wanted) for row in rows if is_even or separator != " "), default=0)
        return found, is_even, count / len(rows) if is_even else float(separator == ",")

    merits = {separator: merit(separator) for separator in SEPARATORS}
    if any(is_even for separator, (_, is_even, _) in merits.items() if separator != " "):
        del merits[" "]
    return max(merits, key=merits.__getitem__)


def _even_rows(body: str, separator: str, width: int) -> tuple[list[Any], np.ndarray] | None:
    """Parse quickly if every line is one row of the header's width."""
    if separator == " " or f'{separator} "' in body or body.startswith(' "') or '\n "' in body:
        return None
    names = [str(position) for position in range(width)]
    try:
        cells = pyarrow.csv.read_csv(
            io.BytesIO(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, block_size=BLOCK_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values='"' in body, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return (cells.columns, np.arange(1, len(cells) + 1)) if len(cells) == body.count("\n") else None


def _any_rows(
    body: str, separator: str, names: list[str], name: str, offset: int, form: Format
) -> tuple[list[Any], np.ndarray]:
    rows, lines, width, needed = [], [], len(names), extent(names)
    for first, last, cells in _records(body, separator, name, offset):
        place = f"Line {first + offset:,} of {name}"
        if last > first and any(_swallows_rows(cell, separator, needed) for cell in cells):
            raise InputError(f"{place} opens a quote that takes in the rows below it. Close or remove that quote.")
        if extent(cells) > width:
            raise InputError(
                f"{place} has {extent(cells):,} cells, but the header has {width:,}. Name every column, put quotes "
                "round a cell that holds the separator, or state that, such as separator=';'."
            )
        if extent(cells) and len(cells) < needed and not form.short_rows:
            raise InputError(
                f"{place} ends after {len(cells):,} of {needed:,} cells, with {cells[-1]!r}. Complete or delete that "
                "line, or if the rest are simply missing, pass short_rows=True."
            )
        rows.append(cells[:width] + [""] * (width - len(cells)))
        lines.append(first)
    columns = zip(*rows, strict=True) if rows else [()] * width
    return [pa.array(column, pa.large_string()) for column in columns], np.array(lines, dtype=int)


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    return "\n" in cell and cell.partition("\n")[2].count(separator) >= width - 1
