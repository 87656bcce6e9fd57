"""The times that a wide curve's columns hold in their names. Any reading but the plain one comes with a note."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fmvi._utils.advice import Remedy, spelled
from fmvi._utils.errors import FitWarning, InputError
from fmvi.data.name_units import has_unit, in_one_unit
from fmvi.data.wide import listed

NUMBER = r"\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
MINUS, PLUS = {"minus", "neg", "m", ".", "pre", "before"}, {"", "plus", "pos", "p", "+", "post", "after"}
AXIS = re.compile(  # a name for t
    r"(t|time\w*|day|date|week|hour|min\w*|nm|wave\w*|lambda|freq\w*|hz|cm-1|\w*stamp|grid|argvals)\b.*", re.IGNORECASE
)
FAR = 10.0  # times the widest gap between the other columns


class NamedTimes(NamedTuple):
    """Each column's time, what had to be assumed, and whether they are hours of the clock."""

    values: np.ndarray
    notes: list[str]
    is_clock: bool = False


class Numbered(NamedTuple):
    """A name, split round the number that differs between the names."""

    head: str
    sign: str
    digits: str
    end: str


def times_in(names: Sequence[str], prefix: str = "", decimal: str | None = None) -> NamedTimes:
    """Return the times, with their units, signs, thousands and hours of the clock.

    Args:
        prefix: the text that a pattern starts with, which all the names share.
        decimal: the decimal mark of their table, if that is known.
    """
    start = len(_before_any_number(names, prefix))
    tails = [re.sub("[−–]", "_-", name[start:]) for name in names]
    if (converted := in_one_unit(tails)) is not None:
        return NamedTimes(
            converted[0],
            [f"The columns {_ends(names)} mix units, so t is in {converted[1]}. If that is wrong, {_state_t()}"],
        )
    tails, had_thousands = _without_thousands(tails, decimal)
    parts = _split(names, tails)
    plain = _values(parts, tails)
    values, doubt = _signed(names, parts, plain)
    hours, is_clock = _hours(parts) if doubt is None and not had_thousands else (None, False)
    if hours is not None:
        values = hours if is_clock else values
        doubt = "look like times of the clock" + (", so t is in hours" if is_clock else ", but were read as numbers")
    elif had_thousands or all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", part.digits) for part in parts):
        doubt = doubt or "may have decimals or thousands"
    span = f"t runs from {values[0]:g} to {values[-1]:g}"
    notes = [] if doubt is None else [f"The columns {_ends(names)} {doubt}: {span}. If that is wrong, {_state_t()}"]
    return NamedTimes(values, notes + _far_columns(names, values), is_clock)


def plain_numbers_in(names: Sequence[str], prefix: str = "") -> np.ndarray:
    """Return the number in each name that differs between them, taken as it is written."""
    tails = [name[len(prefix) :] for name in names]
    return _values(_split(names, tails), tails)


def in_time_order(names: Sequence[str], prefix: str, grid: Any) -> tuple[list[str], Any]:
    """Return a pattern's columns in the order of their times, and the `grid` if one is given, or else those times."""
    try:
        # The callers take `grids`, with one for each curve.
        with spelled(lambda remedy: "grids"):
            times, notes, _ = times_in(names, prefix)
    except InputError:
        if grid is None:
            raise
        return list(names), grid
    for note in notes if grid is None else []:
        warnings.warn(note, FitWarning, stacklevel=4)
    return [names[position] for position in times.argsort()], np.sort(times) if grid is None else grid


def _state_t() -> str:
    return f"state t with the option {Remedy('grid')}."


def _before_any_number(names: Sequence[str], prefix: str) -> str:
    """A pattern such as 1* must not cut 1030 to 30, though x1* may well mean x1 at the times 9 and 10."""
    shorter = re.sub(r"(?<![^\W_])\d+,$|\d(?:[\d.,]*\d)?$", "", prefix)
    try:
        is_cut = shorter != prefix and _is_even(plain_numbers_in(names, prefix))
        return prefix if is_cut and not _is_even(plain_numbers_in(names, shorter)) else shorter
    except InputError:
        return shorter


def _without_thousands(tails: list[str], decimal: str | None) -> tuple[list[str], bool]:
    """Take out the marks of thousands, if the names themselves or the table's decimal mark show which they are."""
    for mark in (" ", "'", ",", "."):
        start = r"(?<![\d.,])" if mark != " " else r"(?<![^_ (])"
        grouped = re.compile(rf"{start}[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?!\d)")
        plain = [grouped.sub(lambda found: re.sub(r"\D", "", found[0]), tail) for tail in tails]
        others = [tail for tail, own in zip(tails, plain, strict=True) if tail == own]
        are_hundreds = all(re.search(r"(?<![\d.,])[1-9]\d\d(?!\d)", tail) for tail in others)
        has_decimals = any(re.search(r"\d[.,]\d", own) for own in plain)
        is_shown = mark in " '" or bool(others) or has_decimals or {mark, decimal} == {".", ","}
        if (
            len(others) < len(tails)
            and are_hundreds
            and is_shown
            and not any(re.search(rf"\d[{mark}]\d", t) for t in plain)
        ):
            return plain, True
    return tails, False


def _split(names: Sequence[str], tails: Sequence[str]) -> list[Numbered]:
    found = [[*re.finditer(rf"(-?)({NUMBER})", tail)] for tail in tails]
    for name, numbers in zip(names, found, strict=True):
        if not numbers or len(numbers) != len(found[0]):
            raise InputError(
                f"The column {name!r} does not hold its time as one number, like milk_12. Use a narrower pattern, or "
                f"{_state_t()}"
            )
    varying = [place for place in zip(*found, strict=True) if len({number[0] for number in place}) > 1]
    if len(varying) > 1:
        raise InputError(
            f"The columns {listed(names)} differ in more than one number. Use a narrower pattern, or {_state_t()}"
        )
    numbers = list(varying[0]) if varying else [row[-1] for row in found]
    return [
        Numbered(own.string[: own.start()].lower(), own[1], own[2], own.string[own.end() :].lower()) for own in numbers
    ]


def _values(parts: list[Numbered], tails: Sequence[str]) -> np.ndarray:
    """A dash is a sign, unless every number has one."""
    is_separator = all(part.sign for part in parts) and not all(tail.startswith("-") or "_-" in tail for tail in tails)
    values = np.array([float(("" if is_separator else part.sign) + part.digits.replace(",", ".")) for part in parts])
    if not np.isfinite(values).all():
        raise InputError(f"A column's name holds a number that is too large, so {_state_t()}")
    return values


def _signed(names: Sequence[str], parts: list[Numbered], values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Return the times with the signs that words or R's dots stand for, and any doubt about the text round them."""
    heads, falls = [part.head for part in parts], len(values) > 1 and bool((np.diff(values) < 0).all())
    for length in range(len(os.path.commonprefix(heads)), -1, -1) if len(set(heads)) > 1 else ():
        marks = [head[length:].strip("_ ") for head in heads]
        if set(marks) <= MINUS | PLUS and set(marks) & MINUS:
            signed = np.where([mark in MINUS for mark in marks], -values, values) + 0.0
            if "." in marks and heads[0][:length] not in ("", "x") and (values % 1).any():
                raise InputError(f"In {listed(names)}, a dot may be a sign or not, so {_state_t()}")
            if set(marks) & {"minus", "neg"} or (np.diff(signed) > 0).all() or set(marks) & (PLUS - {""}):
                return signed, "were read with signs"
            if "." in marks or values[[mark not in MINUS for mark in marks]].any():
                return (signed, "were read with signs") if (np.diff(signed) < 0).all() else (values, "may have signs")
    before = [
        name.lower().removesuffix(part.digits.lower() + part.end) for name, part in zip(names, parts, strict=True)
    ]
    if all(re.search(r"(?<![a-z])(minus|neg)_?$" + (r"|(^x|_)\.$" if falls else ""), text) for text in before):
        return -values + 0.0, "were read with signs"
    if falls and values[-1] >= 0 and all(re.search(r"[-.]$|(?<![a-z])(m|pre_?|before_?)$", text) for text in before):
        return values, "count down, and may have signs"
    has_negatives = bool((values < 0).any())
    frames = [
        tuple(
            re.sub(r"(?<=\w\w)s\b|[ +]|(?<=_)_", "", text).strip("_" if has_negatives else "")
            for text in (part.head, part.end)
        )
        for part in parts
    ]
    # A zero needs no unit, and may have a word of its own, such as baseline_0.
    counts = [
        bool(value or re.search(r"[^\w .-]", "".join(frame))) for frame, value in zip(frames, values, strict=True)
    ]
    usual = Counter(compress(frames, counts)).most_common()
    if len(usual) <= 1:
        return values, None
    if len({*map(has_unit, compress(names, counts))}) > 1:
        raise InputError(f"Only some of the columns {listed(names)} name a unit, so {_state_t()}")
    odd = next(name for name, frame in compress(zip(names, frames, strict=True), counts) if frame != usual[0][0])
    return values, f"differ in more than a number, as {odd!r} does, but only that was read"


def _hours(parts: list[Numbered]) -> tuple[np.ndarray | None, bool]:
    """Return names such as 0815 or 08.15 in hours, if they may be times of the clock, and whether they must be."""
    found = [re.fullmatch(r"([01]?\d|2[0-4])([.,]?)([0-5]\d)", part.digits) for part in parts]
    clocks = [own for own in found if own]
    if len(clocks) < max(len(parts), 3) or len({own[1] for own in clocks}) < 2:
        return None, False
    hours, minutes = (np.array([int(own[part]) for own in clocks]) for part in (1, 3))
    written, times = hours + minutes / 100, hours + minutes / 60
    is_padded = any(len(own[1]) == 2 and own[1][0] == "0" for own in clocks)
    if _is_even(written):
        return None, False
    if _is_even((times - times[0]) % 24) or _is_even(times) or (is_padded and not (minutes % 15).any()):
        return times, True
    return (times, False) if is_padded or not (minutes % 15).any() else (None, False)


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(np.sort(values))
    return len(steps) < 2 or np.allclose(steps, steps[0])


def _far_columns(names: Sequence[str], values: np.ndarray) -> list[str]:
    """Name the one or two at either end that stand far apart, as a total over 305 days does beside the first four."""
    for order in (np.argsort(values), np.argsort(-values)):
        gaps = np.abs(np.diff(values[order]))
        for count in (2, 1):
            if len(gaps) >= 3 * count and gaps[-count] > FAR * gaps[:-count].max() > 0:
                far, rest = [names[position] for position in order[-count:]], np.sort(order[:-count])
                return [
                    f"{listed(far)} stands far from the other columns, whose t runs from {values[rest].min():g} to "
                    f"{values[rest].max():g}. If it is a total or an index, leave it out with a range of columns, "
                    f"such as '{names[rest[0]]}..{names[rest[-1]]}'."
                ]
    return []


def _ends(names: Sequence[str]) -> str:
    return f"{names[0]!r} to {names[-1]!r}"
