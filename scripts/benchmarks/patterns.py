"""Time the columns of `Patterns` beside aeon's MiniRocket, which must be installed. Each is the best of 3 warm runs."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from aeon.transformations.collection.convolution_based import MiniRocket

import fmvi
from fmvi.design.projection import columns_of

SIZES = [(2000, 200), (20_000, 200), (2000, 2000)]
LIKE_OURS = 756  # features: the multiple of its 84 kernels that is nearest to ours


def ours(x: np.ndarray) -> None:
    """Learn the term, and make its columns."""
    data = fmvi.Data(curves={"x": fmvi.Curves(x)})
    columns_of([fmvi.Patterns().learn("x", data, True)], data)


def theirs(x: np.ndarray, **options: int) -> None:
    """Learn the thresholds, and make the features."""
    MiniRocket(random_state=0, **options).fit_transform(x[:, None])


if __name__ == "__main__":
    works: list[Callable[[np.ndarray], None]] = [ours, theirs, partial(theirs, n_kernels=LIKE_OURS)]
    print("subjects", "points", "Patterns", "MiniRocket", f"with {LIKE_OURS} features", sep="\t")
    for work in works:
        work(np.random.default_rng(0).normal(size=(20, 50)))
    for size in SIZES:
        x = np.random.default_rng(0).normal(size=size)
        print(*size, *(f"{min(timeit.repeat(partial(work, x), number=1, repeat=3)):.2f}" for work in works), sep="\t")
