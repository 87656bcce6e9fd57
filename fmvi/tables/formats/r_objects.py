"""The data frames and the arrays of R's files."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.wide import listed
from fmvi.tables.formats.arrays import variables_of
from fmvi.tables.formats.variables import Variable, clock_text

VECTORS = ("LGL", "INT", "REAL", "STR")


class Classed(NamedTuple):
    """An object that has a class, as it is stored."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        return name in self.attributes["class"]


class _AnyClass(dict[str, Any]):
    def get(self, key: str, default: Any = None) -> Any:
        return Classed


def from_r(
    raw: bytes, name: str, sheet: str | None, encoding: str | None, zone: str | None
) -> tuple[list[Variable], str]:
    """Return the columns of the data frame that is named `sheet`, or of the only one, or else of the arrays."""
    import rdata

    parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
    encoding = encoding or parsed.extra.encoding or "utf-8"
    convert = partial(rdata.conversion.convert, constructor_dict=_AnyClass(), default_encoding=encoding)
    reader = _Reader(convert, name, zone)
    saved = reader.chain(parsed.object) if raw.startswith(b"RD") else {"": parsed.object}
    frames = [title for title, own in saved.items() if "data.frame" in reader.classes(own)]
    if not frames or (sheet in saved and sheet not in frames):
        chosen = {title or "x": own for title, own in saved.items() if sheet in (None, title) or not title}
        return variables_of(reader.arrays(chosen), name), "R, arrays"
    if len(titles := [title for title in frames if sheet in (None, title) or not title]) != 1:
        raise InputError(
            f"{name} has the data frames {listed(frames)}. Choose one, such as {Remedy('sheet', frames[0])}."
        )
    frame = saved[titles[0]]
    variables = [*reader.columns(frame)]
    if (row_names := np.asarray(convert(reader.chain(frame.attributes)["row.names"]))).dtype.kind == "U":
        variables.insert(0, Variable("row names", row_names))
    return variables, "R" + (f", data frame {titles[0]!r}" if titles[0] else "")


class _Reader(NamedTuple):
    """Converts only vectors and lists, so functions and the like are left alone."""

    convert: Callable[[Any], Any]
    file: str
    zone: str | None

    def chain(self, link: Any) -> dict[str, Any]:
        """Return a workspace's objects or an object's attributes, by name."""
        found = {}
        while link is not None and link.info.type.name == "LIST":
            found[str(self.convert(link.tag))], link = link.value
        return found

    def texts(self, stored: Any, attribute: str) -> list[str]:
        """Return one attribute, or nothing."""
        own = self.chain(stored.attributes).get(attribute)
        return [] if own is None else [*map(str, self.convert(own))]

    def classes(self, stored: Any) -> list[str]:
        return self.texts(stored, "class") if stored.info.type.name in ("VEC", *VECTORS) else []

    def arrays(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """Return vectors and matrices, and those of named lists. A factor is its labels."""
        found: dict[str, Any] = {}
        for title, own in saved.items():
            if own.info.type.name == "VEC" and (names := self.texts(own, "names")):
                found[title] = self.arrays(dict(zip(names, own.value, strict=True)))
            elif own.info.type.name in VECTORS and not self.classes(own):
                found[title] = _plain(self.convert(own))
            elif own.info.type.name in ("VEC", *VECTORS):
                _, values, labels, _, _ = next(self.variables(title, own))
                found[title] = [labels.get(code) for code in values] if labels else values
        return found

    def columns(self, frame: Any, prefix: str = "") -> Iterator[Variable]:
        """Yield those of a data frame."""
        if len(set(names := self.texts(frame, "names"))) < len(names):
            raise InputError(f"Two columns of {self.file} have the same name. Rename one.")
        for title, own in zip(names, frame.value, strict=True):
            yield from self.variables(prefix + title, own)

    def variables(self, name: str, stored: Any) -> Iterator[Variable]:
        """Yield one column, or one for each column of a matrix or a data frame in it, as spectra are often kept."""
        if "data.frame" in self.classes(stored):
            yield from self.columns(stored, f"{name}_")
        elif stored.info.type.name == "VEC" and "POSIXlt" not in self.classes(stored):
            yield self._of_list(name, stored)
        else:
            own = self.convert(stored)
            own = own if isinstance(own, Classed) else Classed(own, {"class": ()})
            if getattr(own.value, "ndim", 1) == 1:
                yield self._of_vector(name, own, stored)
            elif (matrix := _plain(own.value)).ndim > 2:
                yield self._unread(name)
            else:
                has_titles = hasattr(own.value, "coords") and own.value.dims[1] in own.value.coords
                titles = own.value.coords[own.value.dims[1]].values if has_titles else range(1, matrix.shape[1] + 1)
                yield from (Variable(f"{name}_{title}", column) for title, column in zip(titles, matrix.T, strict=True))

    def _of_list(self, name: str, stored: Any) -> Variable:
        if not all(own.info.type.name in (*VECTORS[:3], "NILVALUE") and not self.classes(own) for own in stored.value):
            return self._unread(name)
        cells = (self.convert(own) for own in stored.value)
        return Variable(name, [None if own is None else _plain(own).astype(float).ravel() for own in cells])

    def _unread(self, name: str) -> Variable:
        return Variable(
            name,
            None,
            doubt=f"Column {name!r} of {self.file} was not read: it holds neither single values nor curves.",
        )

    def _of_vector(self, name: str, own: Classed, stored: Any) -> Variable:
        if own.is_a("POSIXlt"):
            part = {key: _plain(values) for key, values in own.value.items()}
            days = pd.DataFrame({"year": part["year"] + 1900, "month": part["mon"] + 1, "day": part["mday"]})
            seconds = 3600 * part["hour"] + 60 * part["min"] + part["sec"]
            return Variable(name, pd.to_datetime(days, errors="coerce") + pd.to_timedelta(seconds, unit="s"))
        values, attributes = _plain(own.value), own.attributes
        if own.is_a("factor"):
            return Variable(name, values, dict(enumerate(attributes["levels"], start=1)), is_factor=True)
        if own.is_a("Date"):
            return Variable(name, pd.to_datetime(values, unit="D"))
        if own.is_a("POSIXct"):
            zone = str(next(iter(attributes.get("tzone", [""])))) or self.zone
            stamps = pd.to_datetime(values, unit="s", utc=True).tz_convert(zone or "UTC").tz_localize(None)
            doubt = (
                f"Column {name!r} of {self.file} stores no time zone, so its clock times are those of UTC. Name the "
                f"zone, such as {Remedy('time_zone', 'Europe/Paris')}."
            )
            return Variable(name, stamps, doubt="" if zone else doubt)
        if own.is_a("hms"):
            return Variable(name, [None if np.isnan(seconds) else clock_text(seconds) for seconds in values])
        if own.is_a("integer64"):
            return Variable(name, np.ma.masked_equal(values.view(np.int64), np.iinfo(np.int64).min))
        if not own.is_a("haven_labelled"):
            return Variable(name, values)
        is_missing = np.isin(values, attributes.get("na_values", []))
        if "na_range" in attributes:
            is_missing |= (attributes["na_range"][0] <= values) & (values <= attributes["na_range"][1])
        codes = self.chain(stored.attributes).get("labels")
        pairs = (
            () if codes is None else zip(_plain(self.convert(codes)).tolist(), self.texts(codes, "names"), strict=True)
        )
        blank: Any = np.nan if values.dtype.kind in "if" else None
        return Variable(name, np.where(is_missing, blank, values), dict(pairs))


def _plain(values: Any) -> np.ndarray:
    """Return an array with no names, and with NaN where it is masked."""
    values = values.data if hasattr(values, "coords") else values
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
