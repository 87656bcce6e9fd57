"""Turn a file of SPSS, Stata, SAS, R, NumPy or MATLAB on standard input into an Arrow stream. No file's code is run."""

import contextlib
import io
import json
import sys
import warnings
from typing import Any

import pyarrow as pa

from fmvi._utils.advice import Remedy, spelled
from fmvi._utils.errors import InputError
from fmvi.tables.formats.arrays import from_matlab, from_numpy, variables_of
from fmvi.tables.formats.r_objects import from_r
from fmvi.tables.formats.statistical import REFUSED, marked
from fmvi.tables.formats.variables import Variable, by_format

READERS = {"SPSS": "read_sav", "Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
OF_ARRAYS = {"NumPy": from_numpy, "MATLAB": from_matlab}
LIBRARIES_BYTES = 1 << 29  # for their threads and buffers


def as_arrow(variables: list[Variable], kind: str) -> Any:
    """Return the table. Its metadata lists the labels of each column that has one for every value."""
    arrays, whole, partial = [], [], []
    unread, variables = (
        [own.doubt for own in variables if own.values is None],
        [own for own in variables if own.values is not None],
    )
    for position, (_, values, labels, is_factor, _) in enumerate(variables):
        array = pa.array(values, from_pandas=True)
        if pa.types.is_floating(array.type):
            with contextlib.suppress(pa.ArrowInvalid):
                array = array.cast(pa.int64())  # so that a long id keeps its digits
        seen = set(array.drop_null().unique().to_pylist()) if labels else set()
        if seen and seen <= labels.keys():
            pairs = [[code, str(labels[code])] for code in sorted(seen)]
            whole.append([position, pairs, not is_factor and not pa.types.is_string(array.type)])
        elif known := sorted(seen & labels.keys()):
            partial.append([position, f"{str(known[-1]).removesuffix('.0')} ({labels[known[-1]]!r})"])
        arrays.append(array)
    doubts = [[position, own.doubt] for position, own in enumerate(variables) if own.doubt]
    described = json.dumps(
        {"kind": kind, "labels": whole, "partly labelled": partial, "doubts": doubts, "unread": unread}
    )
    return pa.table(arrays, [variable.name for variable in variables], metadata={"fmvi": described})


def from_readstat(raw: bytes, package: str, encoding: str | None) -> list[Variable]:
    """Return the columns of a file of SPSS, Stata or SAS."""
    import pyreadstat

    read = getattr(pyreadstat, READERS[package])
    columns, about = read(io.BytesIO(raw), encoding=encoding, output_format="dict", disable_datetime_conversion=True)
    labels, formats = about.variable_value_labels, about.original_variable_types
    return [
        Variable(name, values, labels[name])
        if name in labels
        else Variable(name, by_format(values, formats.get(name), package))
        for name, values in columns.items()
    ]


def convert(raw: bytes, name: str, package: str, sheet: str | None, encoding: str | None, zone: str | None) -> Any:
    """Return the table."""
    if package == "R":
        return as_arrow(*from_r(raw, name, sheet, encoding, zone))
    if package not in OF_ARRAYS:
        return as_arrow(from_readstat(raw, package, encoding), package)
    saved = OF_ARRAYS[package](raw, name)
    return as_arrow(variables_of({sheet: saved[sheet]} if sheet in saved else saved, name), f"{package}, arrays")


def _limit_memory(n_bytes: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system can
        import resource

        import psutil

        limit = psutil.Process().memory_info().vms + LIBRARIES_BYTES + n_bytes
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def main() -> None:
    """Convert, or say why not and exit with `REFUSED`."""
    name, *request, most_bytes = json.loads(sys.argv[1])
    raw = sys.stdin.buffer.read()
    warnings.simplefilter("ignore")
    _limit_memory(most_bytes)
    try:
        table = convert(raw, name, *request)
    except (InputError, UnicodeError) as error:
        unknown = (
            f"{name} holds text that is damaged or in another encoding. Name it, "
            f"such as {Remedy('encoding', 'cp1252')}."
        )
        sys.stdout.buffer.write((str(error) if isinstance(error, InputError) else unknown).encode(errors="replace"))
        sys.exit(REFUSED)
    with pa.ipc.new_stream(sys.stdout.buffer, table.schema) as stream:
        stream.write_table(table)


if __name__ == "__main__":
    with spelled(marked):
        main()
