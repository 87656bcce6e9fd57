"""The paper's two simulation studies, with its figures beside ours.

MR is the share of subjects put in the wrong class: for the normal, when class 1 needs a responsibility above .5,
.75 or .9, and for the ZIMP the mean of |true class − likeliest class|. MSE is the mean squared error of the gate's
probabilities. All are in-sample, with default settings, except that Gibbs stops at 1,500 draws a chain.
Study 1's generator is ours, so that comparison is loose.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import fmvi

ENGINES: dict[str, dict[str, Any]] = {
    "cavi": {"method": "cavi"},
    "svi": {"method": "svi"},
    "gibbs": {"method": "gibbs", "draws": 1500},
    "collapsed": {"method": "svi", "bound": "collapsed"},
    "joint_gaussian": {"method": "svi", "guide": "joint_gaussian"},
}
COLUMNS = {"normal": ["MR .5", "MR .75", "MR .9", "MSE"], "zimp": ["MR", "MSE"]}
# Garcia and others, for (study, family, n): their Gibbs sampler, then their variational Bayes.
PAPER: dict[tuple[int, str, int], list[list[float]]] = {
    (2, "normal", 150): [[0.09, 0.09, 0.13, 0.02], [0.06, 0.07, 0.10, 0.05]],
    (2, "zimp", 150): [[0.06, 0.12], [0.07, 0.13]],
    (1, "normal", 100): [[0.14, np.nan, np.nan, 0.11], [0.10, np.nan, np.nan, 0.10]],
    (1, "normal", 300): [[0.13, np.nan, np.nan, 0.11], [0.09, np.nan, np.nan, 0.09]],
    (1, "normal", 500): [[0.12, np.nan, np.nan, 0.10], [0.08, np.nan, np.nan, 0.09]],
    (1, "zimp", 100): [[0.03, 0.16], [0.03, 0.16]],
    (1, "zimp", 300): [[0.04, 0.16], [0.03, 0.15]],
    (1, "zimp", 500): [[0.04, 0.16], [0.03, 0.15]],
}


def score(truth: fmvi.simulate.Simulation, family: str, engine: str) -> dict[str, float]:
    """Fit one simulated sample, and return its errors."""
    began = time.perf_counter()
    fit = fmvi.Mixture(family).fit(truth.data, **ENGINES[engine])
    seconds = time.perf_counter() - began
    r = fit.responsibilities(truth.data)
    if family == "normal":
        errors = [np.mean((r[:, 1] > threshold) != truth.classes) for threshold in (0.5, 0.75, 0.9)]
    else:
        errors = [np.mean(np.abs(r.argmax(axis=1) - truth.classes))]
    errors.append(np.mean((fit.predict_proba(truth.data) - truth.probabilities) ** 2))
    return dict(zip(COLUMNS[family], errors, strict=True)) | {"converged": fit.converged, "seconds": seconds}


def table(study: int, family: str, n: int, engines: list[str], n_sets: int) -> pd.DataFrame:
    """Return the paper's rows and one for each engine. Times are medians, and the rest are means."""
    simulate = {1: fmvi.simulate.study1, 2: fmvi.simulate.study2}[study]
    rows = {
        name: dict(zip(COLUMNS[family], figures, strict=True))
        for name, figures in zip(("paper, Gibbs", "paper, VB"), PAPER[study, family, n], strict=True)
    }
    for engine in engines:
        scores = pd.DataFrame(score(simulate(n, family, seed=seed), family, engine) for seed in range(n_sets))
        rows[engine] = dict(scores.mean()) | {"seconds": scores["seconds"].median(), "se of MSE": scores["MSE"].sem()}
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--study", type=int, nargs="+", choices=[1, 2], default=[2, 1])
    parser.add_argument("--family", nargs="+", choices=list(COLUMNS), default=list(COLUMNS))
    parser.add_argument("--engines", nargs="+", choices=list(ENGINES), default=["cavi", "svi", "gibbs"])
    parser.add_argument("--sets", type=int, default=100, help="data sets, with the seeds 0, 1, …")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fmvi.FitWarning)
    for study, family, n in PAPER:
        if study in args.study and family in args.family:
            print(f"\nStudy {study}, {family}, n = {n}, {args.sets} data sets")
            print(table(study, family, n, args.engines, args.sets).round(4).to_string(na_rep=""), flush=True)


if __name__ == "__main__":
    main()
