"""Time a default CAVI fit of Study 2's normal case beside one Gibbs chain of the paper's 15,000 sweeps.

Our sampler's extra moves make its sweeps more expensive, so the plain Pólya-Gamma sampler is timed too.
"""

import argparse
import statistics
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import fmvi
from fmvi.reference.sampler import Sampler

PAPERS_GIBBS: dict[str, Any] = {"method": "gibbs", "chains": 1, "warmup": 10_000, "draws": 5000}


def seconds(data: fmvi.Data, **options: Any) -> float:
    began = time.perf_counter()
    fmvi.Mixture().fit(data, **options)
    return time.perf_counter() - began


def plain_gibbs_seconds(data: fmvi.Data) -> float:
    problem, rng = fmvi.Mixture().prepare(data), np.random.default_rng(0)
    start = {site: factor.typical_value().detach().numpy()[None] for site, factor in problem.guide().factors().items()}
    sampler = Sampler(problem.model().specification, problem.rows, summed_out_moves=False)
    began = time.perf_counter()
    sampler.run(start, PAPERS_GIBBS["warmup"], PAPERS_GIBBS["draws"], rng)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=5, help="data sets, with the seeds 0, 1, …")
    n_sets = parser.parse_args().sets
    warnings.simplefilter("ignore", fmvi.FitWarning)
    seconds(fmvi.simulate.study2().data, method="gibbs", warmup=0, draws=10)  # pays for the imports

    rows = []
    for seed in range(n_sets):
        data = fmvi.simulate.study2(seed=seed).data
        cavi = statistics.median(seconds(data, method="cavi") for _ in range(5))
        gibbs, plain = seconds(data, **PAPERS_GIBBS), plain_gibbs_seconds(data)
        rows.append([cavi, gibbs, gibbs / cavi, plain, plain / cavi])
    table = pd.DataFrame(rows, columns=["CAVI, s", "Gibbs, s", "ratio", "plain Gibbs, s", "its ratio"])
    print(table.agg(["median", "min", "max"]).round(3).to_string())


if __name__ == "__main__":
    main()
