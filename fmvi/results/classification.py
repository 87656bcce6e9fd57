"""How well the classes are told apart."""

import numpy as np
import pandas as pd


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
