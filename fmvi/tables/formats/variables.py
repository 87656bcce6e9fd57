"""A column of a statistical package's file, and what its format makes of its numbers."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

DAY = 86_400
EPOCHS = {"SPSS": "1582-10-14", "SAS": "1960-01-01", "Stata": "1960-01-01"}
# Each package's formats, with what their numbers are and how many seconds one stands for. The first that fits holds.
FORMATS: dict[str, list[tuple[str, str, float]]] = {
    "SPSS": [
        (r"(DATETIME|YMDHMS)[\d.]*", "stamp", 1),
        (r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*", "date", 1),
        (r"[DM]?TIME[\d.]*", "clock", 1),
    ],
    "SAS": [
        (r"(DATETIME|DATEAMPM|MDYAMPM|DT[DMWY]|NLDATM|EURDFDT|(B|E|IS)8601(D[NTXZ]|LX)).*", "stamp", 1),
        (r"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]*|(B|E|IS)8601(T[MXZ]|LZ))[\d.]*", "clock", 1),
        (
            r"(DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]"
            r"|YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?|YYWEEK)[BCDNPSUVW]?|(NLDATE|EURDF)[A-Z]*|(B|E|IS)8601DA)"
            r"[\d.]*",
            "date",
            DAY,
        ),
    ],
    "Stata": [
        (r"%-?tc[HMS:._!sap ]+(?<![a-z]{3})", "clock", 1e-3),
        (r"%-?tc.*", "stamp", 1e-3),
        (r"%-?t?d.*", "date", DAY),
    ],
}
STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}  # in a year


class Variable(NamedTuple):
    """A column, with its values' labels. A factor's codes mean nothing without them.

    Attributes:
        doubt: what to say if it is read. With no `values`, it could not be, and that is always said.
    """

    name: str
    values: Any
    labels: Mapping[Any, str] = {}
    is_factor: bool = False
    doubt: str = ""


def by_format(values: Any, form: str | None, package: str) -> Any:
    """Return numbers as the dates, the stamps or the lengths of time that their format says they are."""
    package, form = package.split()[0], form or ""
    if any(isinstance(value, str) for value in values[:1]):
        return values
    if package == "Stata" and (found := re.fullmatch(r"%-?t([wmqh]).*", form)):
        years, part = np.divmod(np.array(values, dtype=float), count := STATA_PERIODS[found[1]])
        months, days = (0, 7 * part) if found[1] == "w" else (part * 12 // count, 0)
        starts = np.datetime64("1960-01") + (12 * years + months).astype("timedelta64[M]")
        return starts.astype("datetime64[D]") + np.asarray(days).astype("timedelta64[D]")
    for pattern, kind, seconds in FORMATS[package]:
        if re.fullmatch(pattern, form, re.IGNORECASE):
            elapsed = np.array(values, dtype=float) * seconds
            if kind == "clock":
                return [None if np.isnan(own) else clock_text(own) for own in elapsed]
            stamps = np.datetime64(EPOCHS[package]) + (elapsed * 1000).round().astype("timedelta64[ms]")
            return stamps.astype("datetime64[D]" if kind == "date" else "datetime64[us]")
    return values


def clock_text(seconds: float) -> str:
    """Write a time of day or a length of time as H:MM:SS.fff, with as many hours as it has."""
    minutes, rest = divmod(round(abs(seconds), 3), 60)
    return f"{'-' if seconds < 0 else ''}{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:06.3f}"
