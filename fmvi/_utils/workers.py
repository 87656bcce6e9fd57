"""Share chunks of NumPy work between as many threads as its BLAS may use."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")

FEWEST_CHUNKS = 4


def in_parallel(work: Callable[[slice], Result], chunks: Sequence[slice]) -> list[Result]:
    """Return the results in order."""
    if len(chunks) < FEWEST_CHUNKS:
        return [work(chunk) for chunk in chunks]
    with workers() as each:
        return list(each(work, chunks))


@contextmanager
def workers() -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` over threads. BLAS takes one thread meanwhile, since its products here are too thin for more."""
    n_threads = min((pool.num_threads for pool in _blas().lib_controllers), default=1)
    if n_threads == 1:
        yield map
        return
    with _blas().limit(limits=1), ThreadPoolExecutor(n_threads) as pool:
        yield pool.map


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
