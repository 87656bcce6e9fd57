"""Share chunks of NumPy work between as many threads as its BLAS may use."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")
FEWEST_CHUNKS = 4


def in_parallel(work: Callable[[slice], Result], chunks: Sequence[slice]) -> list[Result]:
    """Return the results in order. BLAS takes one thread meanwhile, since its products here are too thin for more."""
    n_threads = 1 if len(chunks) < FEWEST_CHUNKS else min((pool["num_threads"] for pool in _blas().info()), default=1)
    if n_threads == 1:
        return [work(chunk) for chunk in chunks]
    with _blas().limit(limits=1), ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(work, chunks))


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
