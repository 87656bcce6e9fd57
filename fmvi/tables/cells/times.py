"""Dates as days, and clock times as hours."""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.wide import listed
from fmvi.tables.cells.categories import distinct_texts
from fmvi.tables.cells.format import zone_named
from fmvi.tables.cells.numbers import is_stored_as_numbers, read_numbers
from fmvi.tables.cells.table import MISSING_NUMBER, Column, Table

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = r"(-?)(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s?(?:([ap])\.?m\.?)?"
YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
YEAR_LAST = r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)"
WORDED = rf"\d\d?(?:st|nd|rd|th|\.)?[- ]?{MONTH}[-, ]*(?:\d{{4}}|\d\d)|{MONTH}[- ]\d\d?(?:st|nd|rd|th)?[-, ]+\d{{4}}"
COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
DATE = re.compile(rf"(?:{YEAR_FIRST}|{YEAR_LAST}|{WORDED})(?:[T, ]+\d\d?:.*)?", re.IGNORECASE)
IN_A_NAME = re.compile(rf"(?<!\d)(?:{YEAR_FIRST}|\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?:\d\d|{COMPACT}$).*", re.IGNORECASE)
# What may follow a clock time: an offset, an abbreviation or a zone's name, or several of them.
ZONE = re.compile(
    r"(:\d\d(?:[.,]\d+)?(?:\s?[AaPp]\.?[Mm]\.?)?)\s?(?![AP]M\b)"
    r"((?:Z|UTC|GMT)?(?:[-+]\d\d?(?::?\d\d)?)?)\s?[(\[]?([A-Z]{2,5}|[A-Z]\w+/[\w/+-]+)?[)\]]?$"
)
UNIT = r"(?<![a-z])(min(?:ute)?|hour|hr|day|week|wk|month|year|yr|visit|wave|cycle|session|time(?:point)?|[tvdwm])s?"
EVENT = re.compile(rf"{UNIT}[_ ]?(-?\d+(?:\.\d+)?)|^(\d+(?:\.\d+)?)[_ ]?{UNIT}(?![a-z])", re.IGNORECASE)
BASELINE = re.compile(r"(baseline|bl|enroll?ment)(?![a-z])", re.IGNORECASE)
EPOCH = pd.Timestamp(0, tz="UTC")

Fault = Callable[[int, str], InputError]  # makes the error for one of the texts


class Times(NamedTuple):
    """Plain numbers, days since 1970 or hours since midnight, whose `kind` is "number", "date" or "clock"."""

    values: np.ndarray
    kind: str


def read_times(column: Column) -> Times:
    """Return a column's times, with NaN where missing."""
    column.note_doubt()
    if pa.types.is_duration(column.cells.type):
        return Times(column.cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "h"), "number")
    cells = column.present(MISSING_NUMBER)
    if kind_of(cells.drop_null()[:100].to_pylist()) == "number":
        return Times(_events(column, cells) if are_events(column) else read_numbers(column), "number")
    (codes, texts), form = distinct_texts(cells), column.table.form
    times = parse_times(texts, form.date_order, lambda k, message: column.fault(codes == k, message), form.time_zone)
    if times.kind == "date" and form.time_zone is None and len(zones := {*filter(None, map(_zone_of, texts))}) > 1:
        column.table.notes.append(
            f"The times in column {column.name!r} of {column.table.name} are in the zones "
            f"{listed(sorted(zones), 4)}. Each was read by its own clock. For the time that has passed, put them on "
            f"one, with {Remedy('time_zone', 'UTC')}."
        )
    return times._replace(values=np.append(times.values, np.nan)[codes])


def are_events(column: Column) -> bool:
    """Say whether each text names a time in one unit, as week_4 does, or the baseline, and none is recoded."""
    if is_stored_as_numbers(column) or column.has_exact:
        return False
    cells = column.present(MISSING_NUMBER).drop_null()
    if not len(cells) or _event(cells[0].as_py()) is None:
        return False
    events = [None if column.table.form.rule_for(text) else _event(text) for text in distinct_texts(cells)[1]]
    return None not in events and len({event[0] for event in events if event} - {""}) <= 1


def _event(text: str) -> tuple[str, float] | None:
    if found := EVENT.search(text):
        return (found[1] or found[4]).lower(), float(found[2] or found[3])
    return ("", 0.0) if BASELINE.match(text) else None


def _events(column: Column, cells: Any) -> np.ndarray:
    codes, texts = distinct_texts(cells)
    times = [event[1] for event in map(_event, texts) if event]
    pairs = ", ".join(f"{text!r} as {t:g}" for t, text in sorted(zip(times, texts, strict=True))[:6])
    column.table.notes.append(
        f"The events in column {column.name!r} were read as times: {pairs}. If that is wrong, give each its time, "
        f"as in {Remedy('recode', f'{texts[0]}=0')}."
    )
    return np.append(times, np.nan)[codes]


def time_columns(table: Table, name: str) -> list[Column]:
    """Return the column of this name, or the date's and the time's that "Date+Time" names."""
    return [table.column(part) for part in ([name] if table.has(name) else name.split("+", 1))]


def read_joined_times(date: Column, clock: Column | None = None) -> Times:
    """Return a column's times, or those of a date and a time of the clock in two."""
    days = read_times(date)
    if clock is None:
        return days
    hours = read_times(clock)
    if days.kind != "date" and not np.isnan(days.values).all():
        raise date.fault(
            ~np.isnan(days.values), "which is not a date such as 2024-03-31. Name the date's column first."
        )
    if hours.kind != "clock" and not np.isnan(hours.values).all():
        raise clock.fault(~np.isnan(hours.values), "which is not a time such as 14:30. Correct it.")
    return Times(np.floor(days.values) + hours.values / 24, "date")


def kind_of(texts: Sequence[str]) -> str:
    """Return the kind of time that most of the texts are."""
    if texts and all(re.fullmatch(COMPACT, text) for text in texts):
        return "date"
    for kind, pattern in (("date", DATE), ("clock", re.compile(CLOCK, re.IGNORECASE))):
        if 2 * sum(pattern.fullmatch(text) is not None for text in texts) > len(texts):
            return kind
    return "number"


def parse_times(texts: Sequence[str], date_order: str | None, fault: Fault, zone: str | None = None) -> Times:
    """Return texts that are mostly dates, or mostly clock times. Dates that have a zone are moved to any `zone`."""
    if kind_of(texts[:100]) == "clock":
        values, kind, example = np.array([_hours(text) for text in texts]), "clock", "a time such as 14:30"
    else:
        values, kind, example = _zoned_days(texts, date_order, fault, zone), "date", "a date such as 2024-03-31"
    if np.isnan(values).any():
        raise fault(int(np.isnan(values).argmax()), f"which is not {example}. Correct it.")
    return Times(values, kind)


def as_timestamps(days: np.ndarray) -> pd.DatetimeIndex:
    """Return days since 1970 as dates, to the millisecond."""
    return pd.to_datetime((days * 86_400_000).round(), unit="ms")


def _hours(text: str) -> float:
    if not (found := re.fullmatch(CLOCK, text, re.IGNORECASE)):
        return np.nan
    sign, hours, minutes, seconds, half = found.groups()
    if half and not 1 <= int(hours) <= 12:
        return np.nan
    whole = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    return (-1 if sign else 1) * (whole + int(minutes) / 60 + float((seconds or "0").replace(",", ".")) / 3600)


def _zone_of(text: str) -> str:
    found = ZONE.search(text)
    return (found[2] or found[3] or "") if found else ""


def _zoned_days(texts: Sequence[str], date_order: str | None, fault: Fault, target: str | None) -> np.ndarray:
    """Return each date by its own clock, or by that of the `target` zone."""
    zones = np.array([*map(_zone_of, texts)])
    if (is_zoned := zones != "").any() and not is_zoned.all():
        raise fault(
            int(is_zoned.argmin()), "which has no time zone where others have one. Give all of them one, or none."
        )
    days = _days([ZONE.sub(r"\1", text) for text in texts] if is_zoned.any() else texts, date_order, fault)
    for name in np.unique(zones[is_zoned]).tolist() if target else ():
        own, offset = zones == name, re.fullmatch(r"(?:Z|UTC|GMT)?(?:([-+])(\d\d?):?(\d\d)?)?", name)
        if offset:
            zone: Any = datetime.timezone(
                int(f"{offset[1] or ''}1") * datetime.timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
            )
        elif "/" not in name or (zone := zone_named(name)) is None:
            raise fault(
                int(own.argmax()),
                f"whose zone may be one of several. Leave out {Remedy('time_zone')}, or write its offset.",
            )
        moved = as_timestamps(days[own]).tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(target)
        days[own] = (moved.tz_localize(None).tz_localize("UTC") - EPOCH) / pd.Timedelta(days=1)
    return days


def _days(texts: Sequence[str], date_order: str | None, fault: Fault) -> np.ndarray:
    year_last = {k: found for k, text in enumerate(texts) if (found := re.match(YEAR_LAST, text))}
    is_day_first = bool(year_last) and (date_order or _order(year_last, fault)) == "dmy"
    cells = pd.Series([text if DATE.fullmatch(text) or re.fullmatch(COMPACT, text) else None for text in texts])
    for k, found in year_last.items():
        first, _, second, year = found.groups()
        day, month = (first, second) if is_day_first else (second, first)
        year = year if len(year) == 4 else f"{19 + (year < '69')}{year}"
        # With a month above 12, pandas would swap the two.
        cells[k] = f"{year}-{month:0>2}-{day:0>2}{texts[k][found.end() :]}" if int(month) <= 12 else None
    stamps = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    days = ((stamps - EPOCH) / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan, copy=True)
    others = np.isnan(days) & ~cells.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)", na=True).to_numpy(dtype=bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(cells[others], format="mixed", utc=True, errors="coerce")
    days[others] = ((stamps - EPOCH) / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
    return days


def _order(dates: dict[int, re.Match[str]], fault: Fault) -> str:
    """Return the order that the dates themselves show. Only those who put the day first write it with dots."""
    day_first, month_first = (sum(int(found[part]) > 12 for found in dates.values()) for part in (1, 3))
    if day_first or month_first:
        return "dmy" if day_first >= month_first else "mdy"
    for position, found in dates.items():
        if found[2] != "." and int(found[1]) != int(found[3]):
            raise fault(
                position,
                f"in which either the day or the month may come first. Pass {Remedy('date_order', 'dmy')} or 'mdy'.",
            )
    return "dmy"
