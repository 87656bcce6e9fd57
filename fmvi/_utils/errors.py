"""The error and the warning that fmvi raises, and the checks of arguments that raise them."""

import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import TypeVar

Entry = TypeVar("Entry")


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""

    __module__ = "fmvi"


class FoldError(InputError):
    """Input that a fold cannot use. The rows that it names are counted within that fold."""


class MissingPart(InputError):
    """A saved fit is whole, but needs a family, a link, a basis, a term or a network of the user's own."""


def registered(table: Mapping[str, Entry], name: str, what: str) -> Entry:
    """Return a part that a saved fit names."""
    if isinstance(name, str) and name not in table:
        raise MissingPart(
            f"The saved fit needs the {what} {name!r}, which is not registered. Import the code that passes it to "
            "fmvi.extend.register, and load it again."
        )
    return table[name]


class FitWarning(UserWarning):
    """A fit that should not be trusted without a closer look."""

    __module__ = "fmvi"


def look_up(table: Mapping[str, Entry], name: object, what: str) -> Entry:
    """Return `table[name]`, or raise an error that lists the choices."""
    if not isinstance(name, str) or name not in table:
        choices = f"Choose one of: {', '.join(table)}." if table else "There is none to choose."
        raise InputError(f"Unknown {what} {name!r}. {choices}")
    return table[name]


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest spelling, or "" if none is near."""
    close = get_close_matches(name, [*known], n=1, cutoff=0.75)
    return f"Did you mean {close[0]!r}?" if close else ""


def whole_number(value: object, what: str, least: int) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(value: object, what: str) -> float:
    """Return `value` as a float, if it is finite and above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{what} must be a finite number above zero, not {value!r}.")
    return float(value)


class RangeWarning(FitWarning):
    """A prediction is for subjects beyond the training range."""


checks_range: ContextVar[bool] = ContextVar("checks_range", default=True)


@contextmanager
def beyond_the_range() -> Iterator[None]:
    """Silence `RangeWarning`, where held-out subjects are sure to include the extreme ones."""
    token = checks_range.set(False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RangeWarning)
            yield
    finally:
        checks_range.reset(token)
