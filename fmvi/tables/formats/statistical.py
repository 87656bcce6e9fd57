"""The files of SPSS, Stata, SAS, R, NumPy and MATLAB.

A damaged one can crash its parser, or make it ask for any amount of memory. So `conversion` turns it into
an Arrow table in a process of its own.
"""

import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyarrow as pa

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi._utils.memory import available_bytes
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.table import Table, arrow_file, check_width

SIGNATURES = {
    "SPSS": rb"\$FL[23]@\(#\)",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00-\x20]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"(RD[XA][23]\n)?(X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n\d{6}\n)",
    "NumPy": rb"(?s)\x93NUMPY|PK\x03\x04.{26}[^/\0]{1,255}?\.npy",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
}
LIBRARIES = {"R": "rdata", "NumPy": "numpy", "MATLAB": "scipy"}  # and otherwise pyreadstat
REFUSED = 2  # the exit status of a conversion that has said why it failed
SECONDS, BYTES_A_SECOND = 120, 100_000  # that a conversion may take


def package_of(raw: bytes) -> str | None:
    """Return the program whose file this is, if it is any of theirs."""
    return next((package for package, signature in SIGNATURES.items() if re.match(signature, raw)), None)


def read_statistical(raw: bytes, name: str, package: str, sheet: str | None, form: Format, most_bytes: int) -> Table:
    """Return the cells. Labelled values are categories, and values that are declared missing are empty."""
    if find_spec(library := LIBRARIES.get(package, "pyreadstat")) is None:
        raise InputError(f"{name} is a file of {package}, which needs {library}. Run: pip install {library}")
    request = json.dumps([name, package, sheet, form.encoding, form.time_zone, min(most_bytes, available_bytes())])
    damaged = f"{name} is damaged, cut short or too large to unpack. Save it again from {package}, or as CSV."
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", "fmvi.tables.formats.conversion", request],
            input=raw,
            capture_output=True,
            timeout=SECONDS + len(raw) / BYTES_A_SECOND,
            env=os.environ | {"PYTHONPATH": os.pathsep.join([_parent_of_package(), *filter(None, sys.path)])},
        )
    except subprocess.TimeoutExpired as error:
        raise InputError(damaged) from error
    if done.returncode:
        raise InputError(_spelled(done.stdout.decode()) if done.returncode == REFUSED and done.stdout else damaged)
    cells = pa.ipc.open_stream(arrow_file(done.stdout)).read_all()
    check_width(cells.num_columns, name)
    described = json.loads(cells.schema.metadata[b"fmvi"])
    columns, exact, levels = cells.columns, list[np.ndarray | None]([None] * cells.num_columns), {}
    for position, labels, keeps_codes in described["labels"]:
        codes, texts = columns[position].to_pylist(), dict(map(tuple, labels))
        exact[position] = np.array(codes, dtype=float) if keeps_codes else None
        columns[position] = pa.array([texts.get(code) for code in codes], pa.large_string())
        levels[position] = [*texts.values()]
    table = Table(name, described["kind"], cells.column_names, columns, np.arange(1, len(cells) + 1), form, exact=exact)
    table.levels, table.partly_labelled = levels, dict(map(tuple, described["partly labelled"]))
    table.doubts = {position: _spelled(doubt) for position, doubt in described["doubts"]}
    table.notes += described["unread"]
    table.is_chosen = package in LIBRARIES
    return table


def marked(remedy: Remedy) -> str:
    """Spell a remedy in the other process, which does not know whether a command or a program is asking."""
    return f"\0{remedy.argument}\0{remedy.value}\0"


def _spelled(text: str) -> str:
    return re.sub("\0(.*?)\0(.*?)\0", lambda found: str(Remedy(found[1], found[2])), text)


def _parent_of_package() -> str:
    return str(Path(__file__).absolute().parents[3])
