"""Let fits that are made together, such as a search's candidates, share what they would each work out."""

import functools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_RESULTS: ContextVar[dict[Hashable, tuple[Any, Any]] | None] = ContextVar("fmvi_shared", default=None)


@contextmanager
def sharing(is_worth_it: bool = True) -> Iterator[None]:
    """Keep the results of `shared` functions until the outermost such block ends. No argument may change meanwhile."""
    token = _RESULTS.set({}) if is_worth_it and _RESULTS.get() is None else None
    try:
        yield
    finally:
        if token is not None:
            _RESULTS.reset(token)


def is_sharing() -> bool:
    """Say whether such a block is open."""
    return _RESULTS.get() is not None


def shared(function: Function) -> Function:
    """Within `sharing`, call a function once for equal plain values and the very same other objects.

    An object that `is_plain_value` counts as its attributes.
    """

    @functools.wraps(function)
    def remembering(*arguments: Any) -> Any:
        if (results := _RESULTS.get()) is None:
            return function(*arguments)
        if (key := (function, _key(arguments))) not in results:
            results.setdefault(key, (function(*arguments), arguments))  # which keeps their ids from being used again
        return results[key][0]

    return cast(Function, remembering)


def _key(value: Any) -> Any:
    if isinstance(value, str | bytes | int | float | None):
        return type(value), value
    if type(value) in (list, tuple):
        return tuple(map(_key, value))
    return (type(value), _key([*vars(value).values()])) if getattr(value, "is_plain_value", False) else id(value)
