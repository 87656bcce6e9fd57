"""The small languages of the flags' values."""

import os
import re
from collections.abc import Callable
from typing import Any

from fmvi._utils.errors import InputError
from fmvi.tables.assembly.layout import NAME, TIME, ColumnCurve, Curve, LongCurve, WideCurve

ENDINGS = "csv|tsv|txt|tab|dat|asc|prn|xlsx?|xlsm|ods|parq(uet)?|z?sav|dta|sas7bdat|xpt|rds|rda(ta)?"
ENDINGS += "|np[yz]|mat|gz|bz2|xz|zst|zip"
FILE = re.compile(rf".+\.({ENDINGS})(#[^:]*)?|(\.{{0,2}}/|[a-z]:[/\\]).+", re.IGNORECASE)


def split_pair(spec: str, flag: str, example: str) -> tuple[str, str]:
    """Return NAME and VALUE. The name may start with an equals sign."""
    name, equals, value = spec[1:].partition("=")
    if not equals or not value.strip():
        raise InputError(f"{flag} {spec!r} should look like {example!r}.")
    return (spec[0] + name).strip(), value.strip()


def split_file(spec: str) -> tuple[str | None, str]:
    """Return any FILE and the rest of FILE:COLUMNS. Columns' names may hold colons too, as in hr_22:00."""
    for colon in re.finditer(":", spec):
        file, rest = spec[: colon.start()], spec[colon.end() :]
        if rest and (FILE.fullmatch(file) or os.path.isfile(file)):
            return file, rest
    return None, spec


def wide_curve(spec: str) -> tuple[str, WideCurve]:
    """Return a wide curve with its name. A pattern alone names its own curve."""
    file, columns = split_file(spec)
    if "=" not in spec[1:] and "*" in columns and (name := columns.replace("*", "").strip(" _-.")):
        return name, WideCurve(columns, file)
    name, rest = split_pair(spec, "--curve", "milk=milk_*")
    return name, WideCurve(*split_file(rest)[::-1])


def many_curves(spec: str) -> tuple[str, WideCurve]:
    """Return a template, under a name that marks it as one."""
    if NAME not in spec or TIME not in spec:
        raise InputError(f"--curves {spec!r} should look like '{NAME}_{TIME}'. For one curve, use --curve.")
    return spec, WideCurve(*split_file(spec)[::-1])


def long_curve(spec: str) -> tuple[str, LongCurve]:
    """Return a long curve with its name."""
    example = "milk=milkings.csv:day:kg"
    name, rest = split_pair(spec, "--long-curve", example)
    # A name may hold colons. Those in brackets part nothing, and the table settles any others.
    *file, t, value = parts if len(parts := re.split(r":(?![^(\[]*[)\]])", rest)) > 1 else ["", ""]
    if len(file) > 1 and not os.path.exists(":".join(file)) and (found := split_file(":".join([*file, t])))[0]:
        file, t = [found[0]], found[1]
    parts = [":".join(file)] * bool(file) + [t, value]
    if not all(parts):
        raise InputError(f"--long-curve {spec!r} should look like {example!r}.")
    return name, LongCurve(t, value, parts[0] if file else None)


def column_curve(spec: str) -> tuple[str, ColumnCurve]:
    """Return a curve that has a column for each subject, with its name."""
    example = "nir=spectra.csv:nm"
    name, rest = split_pair(spec, "--column-curve", example)
    file, t = split_file(rest)
    if not file:
        file, _, t = rest.rpartition(":")
    if not (file and t):
        raise InputError(f"--column-curve {spec!r} should look like {example!r}.")
    return name, ColumnCurve(t, file)


CURVE_FLAGS: dict[str, Callable[[str], tuple[str, Curve]]] = {
    "curve": wide_curve,
    "curves": many_curves,
    "long_curve": long_curve,
    "column_curve": column_curve,
}


def with_file(flag: str, spec: str, change: Callable[[str], str]) -> str:
    """Return a curve flag's value with its file changed, if it names one."""
    if ":" not in spec:
        return spec
    name, curve = CURVE_FLAGS[flag](spec)
    if curve.path is None:
        return spec
    file = change(str(curve.path))
    if isinstance(curve, WideCurve):
        return (
            f"{name}=" if flag == "curve" else ""
        ) + f"{file if FILE.fullmatch(file) else f'./{file}'}:{curve.columns}"
    return f"{name}={file}:{curve.t}" + (f":{curve.value}" if isinstance(curve, LongCurve) else "")


def split_grid(spec: str) -> tuple[str, str]:
    """Return the pattern of the curves' names, and their grid."""
    return split_pair(spec, "--grid", "nir=850..1050") if re.match(r"(?!row=\d+$).+=", spec) else ("*", spec)


def split_options(spec: str, flag: str, allowed: dict[str, list[str]]) -> tuple[str, dict[str, Any]]:
    """Return KIND and the options of KIND,KEY=VALUE,…. A key alone is true, and several values make a list."""
    kind, *pairs = (part.strip() for part in spec.split(","))
    if kind not in allowed:
        raise InputError(f"{flag} {spec!r} has the unknown kind {kind!r}. Choose one of: {', '.join(allowed)}.")
    options = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if (key := key.strip().replace("-", "_")) not in allowed[kind]:
            raise InputError(f"{flag} {spec!r} has the unknown key {key!r}. Choose from: {', '.join(allowed[kind])}.")
        values = [*map(literal, text.split())] if equals else [True]
        if key == "reference":  # a label, which may have spaces or leading zeros
            values = [text.strip()]
        options[key] = values if len(values) != 1 or key == "knots" else values[0]
    return kind, options


def numbers(text: str, flag: str) -> list[float]:
    """Return numbers that commas set apart."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError as error:
        raise InputError(f"{flag} needs numbers with commas between them, not {text!r}.") from error


def literal(text: str) -> Any:
    """Return a whole number, a number or a truth value if the text is one."""
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
