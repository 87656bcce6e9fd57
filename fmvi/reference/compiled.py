"""Numba's `njit(cache=True)` with the options that all of Gibbs's loops take, and a sign of life while it compiles."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them take vector instructions. Infinities and NaN keep their meaning.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Function) -> Function:
    """Compile a function when it is first called, and keep the result on disk."""
    try:
        return njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # no folder for the cache can be written
        return njit(**OPTIONS)(function)


class CompilerProgress(event.Listener):
    """Names on standard error each of Gibbs's functions that Numba has to compile, because its cache lacks it."""

    def on_start(self, compilation: event.Event) -> None:
        function = compilation.data["dispatcher"].py_func
        if function.__module__.startswith(__package__):
            print(f"Compiling the Gibbs sampler, once for this installation: {function.__name__}", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        """Say nothing."""


event.register("numba:compile", CompilerProgress())
