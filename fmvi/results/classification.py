"""How well the classes are told apart, and the means of another variable in each."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fmvi._utils.errors import InputError
from fmvi.data.arrays import as_vector, locate
from fmvi.data.units import Sampling
from fmvi.inference.findings import assignment_sums
from fmvi.posteriors.marginals import check_level

LARGEST_CONDITION = 1e4  # beyond it, the correction multiplies noise by thousands


def relative_entropy(sums: np.ndarray) -> float:
    """Return 1 − the mean entropy of the responsibilities ÷ log L."""
    return 1.0 if sums.shape[1] == 1 else float(1 - sums[-1].sum() / sums[:-1].sum() / np.log(sums.shape[1]))


def classification_table(sums: np.ndarray) -> pd.DataFrame:
    """Do the work of `Fit.classification`."""
    counts = sums[:-1]
    shares, assigned = counts.sum(axis=0) / counts.sum(), counts.sum(axis=1)
    right = counts.diagonal() / assigned.clip(min=1e-300)
    odds, by_chance = (p / (1 - p).clip(min=1e-12) for p in (right, shares))
    table = {"share": shares, "assigned": assigned / counts.sum(), "mean_responsibility": right}
    return pd.DataFrame(table | {"odds_correct": odds / by_chance.clip(min=1e-300)}).rename_axis("cls")


def class_means_table(r: np.ndarray, values: Any, sampling: Sampling, level: float) -> pd.DataFrame:
    """Do the work of `Fit.class_means`, by the weights of Bolck, Croon and Hagenaars (2004)."""
    check_level(level)
    values = as_vector(values, "values", gaps=True)
    if len(values) != len(r):
        raise InputError(f"values has {len(values):,} rows, but the data has {len(r):,}. Give one for each subject.")
    if (missing := np.isnan(values)).any():
        raise InputError(f"values is missing at {locate(missing)}. Leave those subjects out of both it and the data.")
    counts = assignment_sums(r, sampling.weights)[:-1]
    errors = (counts / counts.sum(axis=0).clip(min=1e-300)).T  # P(assigned to k | in class l), as [l, k]
    if not np.linalg.cond(errors) < LARGEST_CONDITION:
        raise InputError(
            "Some class is hardly any subject's likeliest, so its mean cannot be found. Use fewer classes."
        )
    rows, t = [], special.stdtrit(max(sampling.n_units - 1, 1), (1 + level) / 2)
    for own in np.linalg.inv(errors)[r.argmax(axis=1)].T:
        mean = sampling.mean(own * values) / sampling.mean(own)
        sd = sampling.error_of_mean(own * (values - mean)) / sampling.mean(own)
        rows.append([mean, sd, mean - t * sd, mean + t * sd])
    return pd.DataFrame(rows, columns=["mean", "sd", "lower", "upper"]).rename_axis("cls")
