"""Share work that frees the interpreter between as many threads as BLAS may use."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

FEWEST_CHUNKS = 4

_LOCK = threading.Lock()
_own = threading.local()
_n_limiting, _limit, _n_before = 0, None, 1


def in_parallel(work: Callable[[Task], Result], tasks: Sequence[Task], fewest: int = FEWEST_CHUNKS) -> list[Result]:
    """Return the results in order, or raise the first task's error. With under `fewest` tasks, no thread helps."""
    if len(tasks) < fewest or getattr(_own, "is_working", False):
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

    with one_blas_thread() as n_threads:
        helpers = [_pool().submit(take_turns) for _ in range(min(n_threads, len(tasks)) - 1)]
        take_turns()
        wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(tasks))]


@contextmanager
def one_blas_thread() -> Iterator[int]:
    """Keep BLAS to one thread, since small or thin products lose by more. Yield how many it had."""
    global _n_limiting, _limit, _n_before
    with _LOCK:
        if not _n_limiting:
            _n_before = min((pool.num_threads for pool in _blas().lib_controllers), default=1)
            _limit = _blas().limit(limits=1) if _n_before > 1 else None
        _n_limiting += 1
    try:
        yield min(_n_before, sys.modules["torch"].get_num_threads()) if "torch" in sys.modules else _n_before
    finally:
        with _LOCK:
            _n_limiting -= 1
            if not _n_limiting and _limit is not None:
                _limit.restore_original_limits()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fmvi")


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


if hasattr(os, "register_at_fork"):  # a forked process has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)
