"""Open a file by what it holds, whatever its name, and unpack it within a limit."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fmvi._utils.errors import InputError
from fmvi._utils.memory import require_memory
from fmvi.data.wide import listed
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.numbers import looks_like_number
from fmvi.tables.cells.table import Table, arrow_file, check_width
from fmvi.tables.formats.other_rows import without_other_rows
from fmvi.tables.formats.statistical import package_of, read_statistical
from fmvi.tables.formats.text import read_text
from fmvi.tables.formats.workbook import is_workbook, read_workbook

MAX_UNPACKED_BYTES = 4 << 30
COPIES = 4  # of a file's bytes, while it is parsed
PIECE_BYTES = 1 << 24
TOO_LARGE = "Fit it from Python, with fmvi.Stream."
UNPACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


def open_table(path: Any, form: Format, wanted: Sequence[str] = (), set_aside: Sequence[int] = ()) -> Table:
    """Return a file's cells. "-" is standard input, and `book.xlsx#name` is one sheet or table.

    Args:
        wanted: names or patterns of columns that it should have, which help to find its header.
        set_aside: the numbers of rows that hold a grid, and no subject.
    """
    return without_other_rows(_cells_of(path, form, wanted), [*form.skip_rows, *set_aside])


def _cells_of(path: Any, form: Format, wanted: Sequence[str]) -> Table:
    file, sheet = split_sheet(path)
    name = "standard input" if file == "-" else Path(file).name
    try:
        if file != "-":
            require_memory(COPIES * Path(file).stat().st_size, f"Reading {name}", TOO_LARGE)
        raw = sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {file}: {error.strerror}.") from error
    try:
        raw = _unpacked(raw, name)
        in_workbook = is_workbook(raw)
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        pa.ArrowException,
    ) as error:
        raise InputError(f"{name} is damaged, cut short or locked ({error}). Copy or save it again.") from error
    if in_workbook:
        return read_workbook(raw, name, sheet or form.sheet, form, wanted)
    if package := package_of(raw):
        return read_statistical(raw, name, package, sheet or form.sheet, form, MAX_UNPACKED_BYTES)
    return (
        _read_parquet(raw, name, form)
        if raw[:4] == b"PAR1" and b"\0" in raw
        else read_text(raw, name, sheet or form.sheet, form, wanted)
    )


def split_sheet(path: Any) -> tuple[str, str | None]:
    """Return the file, and the sheet that follows a # if the whole is not a file's name."""
    file, _, sheet = str(path).rpartition("#")
    return (file, sheet) if file and not Path(path).exists() and Path(file).is_file() else (str(path), None)


def _unpacked(raw: bytes, name: str) -> bytes:
    for magic, unpack in UNPACKERS.items():
        if raw.startswith(magic):
            return _limited(unpack(io.BytesIO(raw)), name)
    if not raw.startswith(b"PK\x03\x04") or is_workbook(raw) or package_of(raw):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [m for m in archive.infolist() if not m.is_dir() and not PurePosixPath(m.filename).name.startswith(".")]
        if len(files) != 1:
            raise InputError(f"{name} holds {listed([m.filename for m in files]) or 'nothing'}. Unpack the table.")
        _check_size(files[0].file_size, name)
        return _limited(archive.open(files[0]), name)


def _limited(stream: Any, name: str) -> bytes:
    unpacked = io.BytesIO()
    with stream:
        while piece := stream.read(PIECE_BYTES):
            _check_size(unpacked.tell() + len(piece), name)
            unpacked.write(piece)
    return unpacked.getvalue()


def _check_size(n_bytes: int, name: str) -> None:
    if n_bytes > MAX_UNPACKED_BYTES:
        raise InputError(f"{name} unpacks to over {MAX_UNPACKED_BYTES / 2**30:g} GiB, the limit. {TOO_LARGE}")
    require_memory(COPIES * n_bytes, f"Reading {name}", TOO_LARGE)


def _read_parquet(raw: bytes, name: str, form: Format) -> Table:
    try:
        file = pq.ParquetFile(arrow_file(raw))
        check_width(file.metadata.num_columns, name)
        require_memory(COPIES * 8 * file.metadata.num_rows * file.metadata.num_columns, f"Reading {name}", TOO_LARGE)
        cells = file.read()
        cells.validate(full=True)
    except InputError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy or save it again.") from error
    table = Table(name, "Parquet", cells.column_names, cells.columns, np.arange(1, len(cells) + 1), form)
    for position, column in enumerate(cells.columns):
        if pa.types.is_dictionary(column.type) and column.type.ordered:
            levels = column.combine_chunks().dictionary.cast(pa.large_string())
            table.levels |= {} if looks_like_number(levels).all() else {position: levels.to_pylist()}
    return table
