"""Refuse an option that has no effect, since its user believes that it has one."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError

# The options that are only pointed out, and how.
_excused: ContextVar[tuple[Collection[str], Callable[[str], None]]] = ContextVar("excused", default=((), print))


def refuse_idle(option: str, reason: str) -> None:
    """Raise because an option has no effect, unless it is `excused`. The reason is one or more whole sentences."""
    message = f"{Remedy(option)} has no effect here. {reason}"
    options, tell = _excused.get()
    if option not in options:
        raise InputError(f"{message} Leave it out.")
    tell(message)


@contextmanager
def excused(options: Collection[str], tell: Callable[[str], None]) -> Iterator[None]:
    """Only `tell` of these options if they have no effect. No user chose them for this fit: a search or a run did."""
    token = _excused.set((options, tell))
    try:
        yield
    finally:
        _excused.reset(token)
