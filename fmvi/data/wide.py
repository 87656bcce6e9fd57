"""Find a curve's columns in a wide table, and its grid in their names."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from fmvi._utils.errors import InputError

NUMBER = r"\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"


def fits_pattern(pattern: str) -> Callable[[str], object]:
    """Return the test of a name against a pattern, in which * stands for any text and letter case does not matter."""
    return re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern.strip()))), re.IGNORECASE | re.DOTALL).fullmatch


def matching_columns(pattern: str, names: Sequence[str]) -> list[str]:
    """Return the names that fit a pattern."""
    if not (found := list(filter(fits_pattern(pattern), names))):
        raise InputError(f"No column fits {pattern!r}. The columns are {listed(names)}.")
    return found


def grid_of(columns: Sequence[str], prefix: str = "") -> np.ndarray:
    """Return the number in each name that differs between them. A dash is a sign, unless every number has one."""
    tails = [name[len(prefix) :] for name in columns]
    found = [re.findall(rf"(-?)({NUMBER})", tail) for tail in tails]
    for name, numbers in zip(columns, found, strict=True):
        if not numbers or len(numbers) != len(found[0]):
            raise InputError(
                f"The column {name!r} does not hold its time as one number, like milk_12. Rename it, or use a "
                "narrower pattern."
            )
    varying = [place for place in zip(*found, strict=True) if len(set(place)) > 1] or [tuple(row[-1] for row in found)]
    if len(varying) > 1:
        raise InputError(f"The columns {listed(columns)} differ in more than one number. Use a narrower pattern.")
    signs = [sign for sign, _ in varying[0]]
    is_separator = all(signs) and not all(tail.startswith("-") or "_-" in tail for tail in tails)
    return np.array([float(("" if is_separator else sign) + digits.replace(",", ".")) for sign, digits in varying[0]])


def listed(names: Sequence[str], most: int = 12) -> str:
    """Return the first few names, for a message."""
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")
