"""Columns whose names hold times in different units, such as 45min, 1h30 and week2."""

import os
import re
from collections.abc import Sequence

import numpy as np

DAY = 86_400.0
# For each quantity, its units by their spellings, with their sizes. A lone m is a minute or a month.
QUANTITIES = (
    {
        "ms|msecs?": ("milliseconds", 1e-3),
        "s|secs?|seconds?": ("seconds", 1.0),
        "mins?|minutes?": ("minutes", 60.0),
        "h|hrs?|hours?": ("hours", 3600.0),
        "d|days?": ("days", DAY),
        "w|wks?|weeks?": ("weeks", 7 * DAY),
        "mos?|mths?|months?": ("months", 365.25 / 12 * DAY),
        "y|yrs?|years?": ("years", 365.25 * DAY),
    },
    {"nm": ("nm", 1.0), "[uµμ]m": ("µm", 1e3), "mm": ("mm", 1e6), "cm": ("cm", 1e7)},
    {"hz": ("Hz", 1.0), "khz": ("kHz", 1e3), "mhz": ("MHz", 1e6)},
)
AMOUNT = r"\d+(?:[.,]\d+)?"
UNIT = "(?:m|" + "|".join(spellings for units in QUANTITIES for spellings in units) + ")"
AFTER = re.compile(rf"(.*?)(?<![\d.,])((?:{AMOUNT}[ _]?{UNIT}){{1,4}}|\d+h\d\d)")
BEFORE = re.compile(rf"(.*?)(?<![^\W\d_])({UNIT})[ _.]?(-?{AMOUNT})")

Amounts = list[tuple[float, str]]  # whose sum a name holds


def in_one_unit(names: Sequence[str]) -> tuple[np.ndarray, str] | None:
    """Return the times in the smallest of their units, and its name, unless the names do not mix units."""
    ending = re.sub(r"^[^_(]*", "", os.path.commonprefix([name[::-1] for name in names])[::-1])
    ending = "" if re.fullmatch(rf"_{UNIT}|.*\d.*", ending.lower()) else ending
    found = [_parts(name.removesuffix(ending).lower()) for name in names]
    parts = [own for own in found if own is not None]
    if len(parts) < len(names) or len({stem for stem, amounts in parts if amounts}) > 1:
        return None
    spellings = {unit for _, amounts in parts for _, unit in amounts}
    is_short = any(re.fullmatch("s|secs?|seconds?|h|hrs?|hours?", unit) for unit in spellings)
    meant = {unit: unit if unit != "m" else "min" if is_short or "min" in spellings else "mo" for unit in spellings}
    for units in QUANTITIES:
        known = {unit: size for unit in meant for form, size in units.items() if re.fullmatch(form, meant[unit])}
        if len(known) == len(spellings) and len(set(known.values())) > 1:
            word, least = min(known.values(), key=lambda size: size[1])
            totals = [sum(amount * known[unit][1] for amount, unit in amounts) for _, amounts in parts]
            return (np.array(totals) / least).round(9), word
    return None


def has_unit(name: str) -> bool:
    """Say whether a name ends with an amount in some unit."""
    return bool((parts := _parts(name.lower())) and parts[1])


def _parts(name: str) -> tuple[str, Amounts] | None:
    """Return the text before the amounts, and those. A zero needs no unit."""
    if found := AFTER.fullmatch(name):
        pairs = re.findall(rf"({AMOUNT})[ _]?([^\d]*)", found[2])
        is_negative = bool(re.search(r"(^|[_ ])-$", found[1]))
        amounts = [((-1) ** is_negative * float(amount.replace(",", ".")), unit or "min") for amount, unit in pairs]
        return found[1].rstrip("-+"), amounts
    if found := BEFORE.fullmatch(name):
        return found[1], [(float(found[3].replace(",", ".")), found[2])]
    return ("", []) if re.search(r"(?<![\d.,])0+$", name) else None
