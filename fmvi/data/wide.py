"""Find a curve's columns in a wide table."""

import re
from collections.abc import Callable, Sequence

from fmvi._utils.errors import InputError


def fits_pattern(pattern: str) -> Callable[[str], object]:
    """Return the test of a name against a pattern, in which * stands for any text and letter case does not matter."""
    return re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern.strip()))), re.IGNORECASE | re.DOTALL).fullmatch


def matching_columns(pattern: str, names: Sequence[str]) -> list[str]:
    """Return the names that fit a pattern."""
    if not (found := list(filter(fits_pattern(pattern), names))):
        raise InputError(f"No column fits {pattern!r}. The columns are {listed(names)}.")
    return found


def listed(names: Sequence[str], most: int = 12) -> str:
    """Return the first few names, for a message."""
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")
