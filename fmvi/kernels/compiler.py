"""Mark the functions that Numba may compile. They stay ordinary Python, and run as such until the cache is filled.

So a function loops only over columns or classes. For a loop over rows it has a twin in NumPy, which it `replaces`.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from fmvi.kernels import cache

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


class Marked(NamedTuple):
    """A function as kernels call it, the code that is compiled for it, and whether its sums may be reordered."""

    called: Callable[..., Any]
    compiled: Callable[..., Any]
    reorders: bool = True


MARKED: list[Marked] = []
CLASSES: list[type] = []
ROUTINES: list[tuple[Callable[..., None], str]] = []
_LOCK = threading.RLock()


class Kernel:
    """A function that Python calls, and whose compiled form is kept on disk.

    It runs as Python if its first argument `needs_python`. The kernels that it calls may still run compiled.

    Args:
        waits: whether it is always compiled, since Python would take far longer than the compiler.
    """

    def __init__(self, function: Callable[..., Any], waits: bool = False) -> None:
        self.function, self.loops, self.waits, self._dispatcher = function, function, waits, None
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if self.waits or (cache.is_ready() and not getattr(arguments[0], "needs_python", False)):
            return self.dispatcher(*arguments)
        with np.errstate(all="ignore"):  # compiled code gives infinities and NaN in silence too
            return self.function(*arguments)

    @property
    def dispatcher(self) -> Any:
        """Numba's form of it."""
        if self._dispatcher is None:
            from fmvi.kernels import numba_glue

            with _LOCK:
                while MARKED:
                    numba_glue.register_function(*MARKED.pop())
                while CLASSES:
                    numba_glue.register_methods(CLASSES.pop())
                while ROUTINES:
                    numba_glue.register_routine(*ROUTINES.pop())
                self._dispatcher = self._dispatcher or numba_glue.dispatcher_for(self.loops, cache.folder())
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """Numba asks this when one kernel calls another."""
        return self.dispatcher._numba_type_


def kernel(function: Function) -> Function:
    """Make a `Kernel`."""
    return cast(Function, Kernel(function))


def waiting_kernel(function: Function) -> Function:
    """Make a `Kernel` that `waits`."""
    return cast(Function, Kernel(function, waits=True))


def jitable(function: Function) -> Function:
    """Let kernels call a function."""
    MARKED.append(Marked(function, function))
    return function


def replaces(called: Callable[..., Any], reorders: bool = True) -> Callable[[Function], Function]:
    """Give the loops that are compiled in the place of a NumPy function, or of a `Kernel` that is written in NumPy."""

    def mark(loops: Function) -> Function:
        if isinstance(called, Kernel):
            called.loops = loops
        else:
            MARKED.append(Marked(called, loops, reorders))
        return loops

    return mark


def routine(name: str, library: str) -> Callable[..., None]:
    """Return what kernels call for one of SciPy's routines in "blas" or "lapack", in either precision."""

    def called(*_: Any) -> None:
        raise TypeError(f"Only compiled code can call {name}.")

    called.__name__ = name
    ROUTINES.append((called, f"scipy.linalg.cython_{library}"))
    return called


def with_methods(cls: Class) -> Class:
    """Let kernels call the methods of a named tuple."""
    CLASSES.append(cls)
    return cls
