"""Fit a random effect of many levels from a stream, and time a scalar of many categories."""

import argparse
import resource
import time
from collections.abc import Iterator

import numpy as np

import fmvi

BATCH = 20_000


def subjects(n: int, effects: np.ndarray, seed: int, in_mean: float = 0.0) -> fmvi.Data:
    """Return subjects whose herd has an effect on their class, (levels, 2), and `in_mean` times another on y."""
    rng = np.random.default_rng([1, seed])
    herd, age = rng.integers(len(effects), size=n), rng.normal(size=n)
    is_ill = rng.logistic(size=n) < age + effects[herd, 0]
    return fmvi.Data(rng.normal(4 * is_ill + in_mean * effects[herd, 1]), {"herd": herd.astype(str), "age": age})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=30_000)
    parser.add_argument("--batches", type=int, default=15, help=f"of {BATCH:,} subjects")
    parser.add_argument("--in-mean", type=float, default=0.0, help="the sd of a second effect, in regress")
    args = parser.parse_args()
    effects = np.random.default_rng(0).normal(size=(args.levels, 2))

    def batches() -> Iterator[fmvi.Data]:
        return (subjects(BATCH, effects, seed, args.in_mean) for seed in range(args.batches))

    model, began = (
        fmvi.Mixture(terms={"herd": fmvi.RandomEffect()}, regress=["herd"] if args.in_mean else []),
        time.perf_counter(),
    )
    summary = model.fit(fmvi.Stream(batches, BATCH * args.batches)).summary().filter(like="sd(", axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{args.levels:,} levels: {time.perf_counter() - began:.1f} s, {peak:.2f} GB. The gate's true sd is 1.")
    print(summary)
    for n_categories in (100, 1000):
        data, began = subjects(BATCH, effects[:n_categories], 0), time.perf_counter()
        fmvi.Mixture().fit(data)
        print(f"{n_categories:,} categories, {BATCH:,} subjects: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    main()
