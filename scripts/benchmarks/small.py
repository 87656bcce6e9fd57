"""Time a default fit of Study 2's normal case beside one Gibbs chain of the paper's 15,000 sweeps."""

import argparse
import statistics
import time
import warnings
from typing import Any

import pandas as pd

import fmvi

PAPERS_GIBBS: dict[str, Any] = {"method": "gibbs", "chains": 1, "warmup": 10_000, "draws": 5000}


def seconds(data: fmvi.Data, **options: Any) -> float:
    began = time.perf_counter()
    fmvi.Mixture().fit(data, **options)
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
        default = statistics.median(seconds(data) for _ in range(5))
        gibbs = seconds(data, **PAPERS_GIBBS)
        rows.append([default, gibbs, gibbs / default])
    table = pd.DataFrame(rows, columns=["default, s", "Gibbs, s", "ratio"])
    print(table.agg(["median", "min", "max"]).round(3).to_string())


if __name__ == "__main__":
    main()
