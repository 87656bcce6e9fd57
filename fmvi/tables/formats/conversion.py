"""Turn a file of SPSS, Stata, SAS or R on standard input into an Arrow stream. Neither library runs a file's code."""

import contextlib
import io
import json
import sys
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.wide import listed
from fmvi.tables.formats.statistical import REFUSED

READERS = {"SPSS": "read_sav", "Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
LIBRARIES_BYTES = 1 << 29  # for their threads and buffers


class Variable(NamedTuple):
    """A column, with its values' labels. A factor's codes mean nothing without them."""

    name: str
    values: Any
    labels: Mapping[Any, str] = {}
    is_factor: bool = False


class Classed(NamedTuple):
    """An object of R's that has a class, as it is stored."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        return name in self.attributes["class"]


class _AnyClass(dict[str, Any]):
    def get(self, key: str, default: Any = None) -> Any:
        return Classed


def as_arrow(variables: list[Variable], kind: str) -> Any:
    """Return the table. Its metadata lists the labels of each column that has one for every value."""
    arrays, whole, partial = [], [], []
    for position, (_, values, labels, is_factor) in enumerate(variables):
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
    described = json.dumps({"kind": kind, "labels": whole, "partly labelled": partial})
    return pa.table(arrays, [variable.name for variable in variables], metadata={"fmvi": described})


def from_readstat(raw: bytes, package: str, encoding: str | None) -> Any:
    """Return the table of a file that is not R's."""
    import pyreadstat

    columns, about = getattr(pyreadstat, READERS[package])(io.BytesIO(raw), encoding=encoding, output_format="dict")
    labels = about.variable_value_labels
    return as_arrow([Variable(name, values, labels.get(name, {})) for name, values in columns.items()], package)


def from_r(raw: bytes, name: str, sheet: str | None, encoding: str | None) -> Any:
    """Return the table of the data frame that is named `sheet`, or of the only one."""
    import rdata

    parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
    encoding = encoding or parsed.extra.encoding or "utf-8"
    convert = partial(rdata.conversion.convert, constructor_dict=_AnyClass(), default_encoding=encoding)
    # A workspace is a chain of named objects. Only lists can be data frames, so functions and the like are left alone.
    saved, link = {} if raw.startswith(b"RD") else {"": parsed.object}, parsed.object
    while raw.startswith(b"RD") and link.info.type.name == "LIST":
        saved[str(convert(link.tag))], link = link.value
    frames = {
        title: convert(own) for title, own in saved.items() if own.info.type.name == "VEC" and _is_frame(own, convert)
    }
    chosen = [title for title in frames if sheet in (None, title) or not title]
    if not frames:
        raise InputError(f"{name} holds no data frame. Save one, such as with saveRDS(as.data.frame(x), file).")
    if len(chosen) != 1:
        raise InputError(
            f"{name} has the data frames {listed([*frames])}. Choose one, such as {Remedy('sheet', [*frames][0])}."
        )
    frame = frames[chosen[0]]
    if len(frame.value) < len(frame.attributes["names"]):
        raise InputError(f"Two columns of {name} have the same name. Rename one.")
    variables = [variable for title, column in frame.value.items() for variable in _of_r(str(title), column)]
    if (row_names := np.asarray(frame.attributes["row.names"])).dtype.kind == "U":
        variables.insert(0, Variable("row names", row_names))
    return as_arrow(variables, "R" + (f", data frame {chosen[0]!r}" if chosen[0] else ""))


def _is_frame(stored: Any, convert: Any) -> bool:
    link = stored.attributes
    while link is not None and link.info.type.name == "LIST":
        if convert(link.tag) == "class":
            return "data.frame" in convert(link.value[0])
        link = link.value[1]
    return False


def _of_r(name: str, column: Any) -> Iterator[Variable]:
    """A matrix in a data frame, as spectra are often kept, gives a variable for each of its columns."""
    own = column if isinstance(column, Classed) else Classed(column, {"class": ()})
    values, attributes = own
    if getattr(values, "ndim", 1) == 2:
        titles = values.coords.get(values.dims[1]) if hasattr(values, "coords") else None
        matrix = _with_nan(values.data if hasattr(values, "coords") else values)
        for k in range(values.shape[1]):
            title = k + 1 if titles is None else titles.values[k]
            yield Variable(f"{name}_{title}", matrix[:, k])
        return
    if not isinstance(values, np.ndarray) and not hasattr(values, "coords"):
        return  # a list is no column of a table
    values = _with_nan(values.data if hasattr(values, "coords") else values)
    if own.is_a("factor"):
        yield Variable(name, values, dict(enumerate(attributes["levels"], start=1)), is_factor=True)
    elif own.is_a("Date"):
        yield Variable(name, pd.to_datetime(values, unit="D"))
    elif own.is_a("POSIXct"):
        zone = str(next(iter(attributes.get("tzone", [""])))) or "UTC"
        yield Variable(name, pd.to_datetime(values, unit="s", utc=True).tz_convert(zone).tz_localize(None))
    elif own.is_a("hms"):
        yield Variable(name, pd.to_datetime(values, unit="s").strftime("%H:%M:%S.%f"))
    elif own.is_a("integer64"):
        yield Variable(name, np.ma.masked_equal(values.view(np.int64), np.iinfo(np.int64).min))
    elif own.is_a("haven_labelled") and values.dtype.kind in "if":
        lower, upper = attributes.get("na_range", (np.inf, np.inf))
        is_missing = np.isin(values, attributes.get("na_values", [])) | ((lower <= values) & (values <= upper))
        codes = attributes.get("labels")
        labels = (
            {}
            if codes is None
            else dict(zip(codes.values.tolist(), map(str, codes.coords[codes.dims[0]].values), strict=True))
        )
        yield Variable(name, np.where(is_missing, np.nan, values), labels)
    else:
        yield Variable(name, values)


def _with_nan(values: Any) -> np.ndarray:
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)


def _limit_memory(n_bytes: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system can
        import resource

        import psutil

        limit = psutil.Process().memory_info().vms + LIBRARIES_BYTES + n_bytes
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def main() -> None:
    """Convert, or say why not and exit with `REFUSED`."""
    name, package, sheet, encoding, most_bytes = json.loads(sys.argv[1])
    raw = sys.stdin.buffer.read()
    warnings.simplefilter("ignore")
    _limit_memory(most_bytes)
    try:
        table = from_r(raw, name, sheet, encoding) if package == "R" else from_readstat(raw, package, encoding)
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
    main()
