"""Excel's and OpenDocument's workbooks."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi._utils.memory import require_memory
from fmvi.data.wide import listed
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.spelling import folded
from fmvi.tables.cells.table import Table, letters
from fmvi.tables.formats import open_document
from fmvi.tables.formats.header import HEAD_ROWS, count_found, extent, find_header
from fmvi.tables.formats.sections import MOST_BLOCKS, OPENING_ROWS, Block, Sections
from fmvi.tables.formats.variables import clock_text

MAX_WORKBOOK_BYTES = 2 << 30  # unpacked
MAX_CELLS = 50_000_000  # in the rectangle that a sheet's values span
CELL_BYTES = 120
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
INDEX = "xl/workbook.xml"
CELL = rb'<(?:\w+:)?c (?=[^<>]*\br="([A-Z]{1,3})(\d+)")'
FILLED = re.compile(CELL + rb"[^<>]*(?<!/)>\s*<(?!/)")
# Calamine reads both of these as empty cells.
ERROR = re.compile(CELL + rb'(?=[^<>]*\bt="e")[^<>]*>(?:<f[^<>]*/>|<f[^<>]*>[^<]*</f>)?<v>([^<]*)')
UNCOMPUTED = re.compile(CELL + rb'(?![^<>]*\bt="str")[^<>]*><f[^<>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')
DAMAGE = (
    CalamineError,
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    KeyError,
    OverflowError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)


def is_workbook(raw: bytes) -> bool:
    """Say whether the bytes are an .xlsx, .xls or .ods file."""
    if not raw.startswith(b"PK\x03\x04"):
        return raw.startswith(OLD_EXCEL)
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return INDEX in archive.namelist() or open_document.CONTENT in archive.namelist()


def read_workbook(raw: bytes, name: str, sheet: str | None, form: Format, wanted: Sequence[str]) -> Table:
    """Return the cells below the header of the named sheet, or of the only one that can be meant.

    "Sheet1/2" is the second table of a sheet that has several.
    """
    sheet, _, section = (None, "", "") if sheet is None else str(sheet).partition("/")
    try:
        sheets = _sheets(raw, name, sheet)
    except InputError:
        raise
    except BaseException as error:
        # Calamine is written in Rust, whose panics are no ordinary exceptions.
        if not isinstance(error, DAMAGE) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{name} is damaged or locked with a password ({error}). Save it again.") from error
    heads = {title: [[*map(_text, row)] for row in rows[:HEAD_ROWS]] for title, rows in sheets.items()}
    found = {title: max(count_found(row, wanted) for row in head) for title, head in heads.items() if head}
    if not found:
        raise InputError(f"{name} is empty. It needs a row of names, then a row for each subject.")
    title, *ties = (title for title, count in found.items() if count == max(found.values()))
    if ties:
        raise InputError(
            f"{name} has the sheets {listed([title, *ties])}. Choose one, such as {Remedy('sheet', title)}."
        )
    rows, notes = sheets[title], list[str]()
    sections = Sections.of(name, _blocks(rows), len(rows), f"{title}/")
    if (chosen := sections.choose(section or None, wanted, form.header_row, notes)) is not None:
        rows = [[""] * len(rows[0])] * (chosen.header - 1) + rows[chosen.header - 1 : chosen.stop - 1]
        heads[title] = [[*map(_text, row)] for row in rows[: chosen.header + HEAD_ROWS]]
    header, has_names = (form.header_row - 1, True) if form.header_row else find_header(heads[title], name, wanted)
    names = [*map(_text, rows[header])] if header < len(rows) else []
    if not extent(names):
        raise InputError(f"Row {header + 1:,} of {name} has no names. Give another {Remedy('header_row')}.")
    if not has_names:
        names, header = [""] * len(names), header - 1
    columns = [*zip(*rows[header + 1 :], strict=True)] or [()] * len(names)
    table = Table(
        name,
        f"a workbook, sheet {title!r}, " + (f"header in row {header + 1:,}" if has_names else "no header"),
        names,
        [pa.array(map(_text, column), pa.large_string()) for column in columns],
        np.arange(header + 2, len(rows) + 1),
        form,
        unit="cell",
        exact=[np.array([cell if type(cell) in (int, float) else np.nan for cell in column]) for column in columns],
    )
    table.notes, table.sections = notes, sections if chosen is None or not section else None
    table.is_chosen = True
    table.set_aside = dict(enumerate(heads[title][: header + 1], start=1))
    return table


def _blocks(rows: list[list[Any]]) -> Iterator[Block]:
    """Yield the runs of rows that blank ones set apart."""
    is_filled = np.array([False, *(row.count("") < len(row) for row in rows), False])
    edges = np.flatnonzero(np.diff(is_filled)).reshape(-1, 2).tolist()
    for start, stop in edges if len(edges) < MOST_BLOCKS else ():
        yield start + 1, [[*map(_text, row)] for row in rows[start:stop][:OPENING_ROWS]]


def _old_errors(raw: bytes) -> dict[str, list[tuple[int, int, str]]]:
    """Return each sheet's error cells in an .xls file."""
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=raw, logfile=io.StringIO(), ragged_rows=True, ignore_workbook_corruption=True
        )
    except Exception as error:  # it raises nearly anything
        raise ValueError(error) from error
    return {
        sheet.name: [
            (row, column, xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#ERROR!"))
            for row in range(sheet.nrows)
            for column, kind in enumerate(sheet.row_types(row))
            if kind == xlrd.XL_CELL_ERROR
        ]
        for sheet in book.sheets()
    }


def _sheets(raw: bytes, name: str, sheet: str | None) -> dict[str, list[list[Any]]]:
    archive = None if raw.startswith(OLD_EXCEL) else zipfile.ZipFile(io.BytesIO(raw))
    if archive is not None and sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
        raise InputError(f"{name} unpacks to over {MAX_WORKBOOK_BYTES / 2**30:g} GiB, the limit. Save it as CSV.")
    errors: dict[str, list[tuple[int, int, str]]] = {}
    if archive is not None and INDEX not in archive.namelist():
        # Calamine unpacks all of such a workbook as it opens it.
        for title, (n_rows, width, own) in open_document.scan(archive).items():
            _check_size(n_rows, width, title, name)
            errors[title] = own
        archive = None
    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(raw)), {}
    errors = _old_errors(raw) if raw.startswith(OLD_EXCEL) else errors
    titles = [title for title in book.sheet_names if sheet is None or folded(title) == folded(str(sheet))]
    if not titles:
        raise InputError(f"{name} has no sheet {sheet!r}, only {listed(book.sheet_names)}.")
    for title in titles:
        xml = b"" if archive is None else archive.read(_part_of(archive, title))
        _check_span(xml, title, name)
        rows: list[list[Any]] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        faults = [(*cell[:2], cell[2].decode()) for cell in (ERROR.findall(xml) if b't="e"' in xml else [])]
        if b"</f>" in xml:
            faults += [(*cell[:2], "=" + cell[2].decode()) for cell in UNCOMPUTED.findall(xml)]
        cells = [(int(row) - 1, _position(column), text) for column, row, text in faults]
        sheets[title] = _with_cells(rows, cells + errors.get(title, []))
    return sheets


def _part_of(archive: zipfile.ZipFile, title: str) -> str:
    """Return the member of the archive that holds a sheet."""
    sheets = ElementTree.fromstring(archive.read(INDEX)).findall(".//{*}sheet")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    ids = {sheet.get("name"): value for sheet in sheets for key, value in sheet.items() if key.endswith("}id")}
    target = {link.get("Id"): link.attrib["Target"] for link in links}[ids[title]]
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _check_span(xml: bytes, title: str, name: str) -> None:
    """One stray cell far from the rest would make a sheet of billions."""
    columns, n_rows = {b"A"}, 1
    for cell in FILLED.finditer(xml):
        columns.add(cell[1])
        n_rows = max(n_rows, int(cell[2]))
    _check_size(n_rows, max(map(_position, columns)) + 1, title, name)


def _check_size(n_rows: int, width: int, title: str, name: str) -> None:
    if width * n_rows > MAX_CELLS:
        raise InputError(
            f"Sheet {title!r} of {name} spans A1 to {letters(width - 1)}{n_rows}, but at most {MAX_CELLS:,} cells are "
            "read. Delete stray cells, or save it as CSV."
        )
    require_memory(CELL_BYTES * width * n_rows, f"Reading {name}", "Save it as CSV.")


def _with_cells(rows: list[list[Any]], cells: list[tuple[int, int, str]]) -> list[list[Any]]:
    if not cells:
        return rows
    width = max(len(rows[0]) if rows else 0, *(column + 1 for _, column, _ in cells))
    rows = [row + [""] * (width - len(row)) for row in rows + [[]] * (max(cells)[0] + 1 - len(rows))]
    for row, column, text in cells:
        rows[row][column] = text
    return rows


def _position(column: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(column))) - 1


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return clock_text(cell.total_seconds()) if isinstance(cell, datetime.timedelta) else str(cell)
