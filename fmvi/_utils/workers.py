"""Share work that frees the interpreter between as many threads as BLAS may use."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from functools import cache
from itertools import islice
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

FEWEST_CHUNKS = 4
CHUNKS_AT_ONCE = 8

_LOCK = threading.Lock()
_own = threading.local()
_n_limiting, _n_threads = 0, 1
_limit: Any = None


def in_parallel(
    work: Callable[[Task], Result], tasks: Sequence[Task], fewest: int = FEWEST_CHUNKS, alone: bool = False
) -> list[Result]:
    """Return the results in order, or raise the first task's error. With under `fewest` tasks, it works `alone`."""
    if alone or len(tasks) < fewest or getattr(_own, "is_working", False):
        return [work(task) for task in tasks]
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}
    left = iter(range(len(tasks)))

    def take_turns() -> None:
        _own.is_working = True
        try:
            while not errors and (number := next(left, None)) is not None:
                results[number] = work(tasks[number])
        except BaseException as error:
            errors[number if isinstance(error, Exception) and number is not None else -1] = error
        finally:
            _own.is_working = False

    with own_threads() as n_threads:
        helpers = [_pool().submit(copy_context().run, take_turns) for _ in range(min(n_threads, len(tasks)) - 1)]
        take_turns()
        wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(tasks))]


def over_chunks(work: Callable[[Task], Result], chunks: Iterator[Task], is_cpu: bool) -> Iterator[Result]:
    """Yield the results in order. On the CPU, threads take turns at a few chunks, and only those are in memory."""
    while some := [*islice(chunks, CHUNKS_AT_ONCE if is_cpu else 1)]:
        yield from in_parallel(work, some, fewest=2)


@contextmanager
def own_threads() -> Iterator[int]:
    """Keep BLAS and torch to one thread each, and yield how many `in_parallel` may use instead.

    Theirs spin for milliseconds after any work, on the very cores that ours need, and gain nothing on small products.
    """
    global _n_limiting, _limit, _n_threads
    torch = sys.modules.get("torch")
    n_torch = getattr(torch, "get_num_threads", lambda: 0)()
    with _LOCK:
        if not _n_limiting:
            n_blas = min((pool.num_threads for pool in _blas().lib_controllers), default=n_torch or 1)
            _n_threads, _limit = min(n_blas, n_torch or n_blas), _blas().limit(limits=1) if n_blas > 1 else None
        _n_limiting += 1
    try:
        if torch and n_torch > 1:
            torch.set_num_threads(1)
        yield _n_threads
    finally:
        if torch and n_torch > 1:
            torch.set_num_threads(n_torch)
        with _LOCK:
            _n_limiting -= 1
            if not _n_limiting and _limit is not None:
                _limit.restore_original_limits()


def own_threads_if(is_wanted: bool) -> AbstractContextManager[object]:
    """Return `own_threads`, or else leave the libraries theirs."""
    return own_threads() if is_wanted else nullcontext()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fmvi")


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _forget_threads() -> None:
    """A forked process has none of its parent's threads, and torch's OpenMP would wait for them for ever."""
    _pool.cache_clear()
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
