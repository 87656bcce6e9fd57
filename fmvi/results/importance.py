"""Which covariates matter: how much each one moves the linear predictors between subjects."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fmvi._utils.errors import InputError
from fmvi.design.design import Design
from fmvi.design.spreads import Spreads, covariate_columns
from fmvi.posteriors.base import Posterior
from fmvi.posteriors.marginals import check_level

N_DRAWS = 4000
NEGLIGIBLE = 0.25  # on the scale of the linear predictors: it moves a logit's probability by at most 0.06


def importance_table(
    design: Design, posterior: Posterior, spreads: Spreads, class_sizes: np.ndarray, level: float
) -> pd.DataFrame:
    """Do the work of `Fit.importance`."""
    check_level(level)
    if posterior.family.n_classes < 2:
        raise InputError("With one class there is no gate for a covariate to matter to. Fit two classes or more.")
    columns, comparisons = covariate_columns(design), _comparisons(posterior)
    rows: dict[str, list[Any]] = {}
    curves = design.curves
    for name, draws in zip(columns, posterior.gate_draws_of(N_DRAWS, columns.values()), strict=True):
        variances, axes = np.linalg.eigh(spreads[name])
        # In these coordinates, a draw's length is the sd between subjects of the covariate's contribution.
        whitened = (comparisons @ draws @ (axes * np.sqrt(variances.clip(min=0)))).reshape(len(draws), -1)
        lower, effect, upper = np.quantile(np.linalg.norm(whitened, axis=1), [(1 - level) / 2, 0.5, (1 + level) / 2])
        tail = _tail_beyond_zero(whitened)
        is_small = max(upper, _least_visible(variances, class_sizes, level)) < NEGLIGIBLE
        verdict = "active" if tail < 1 - level else "idle" if is_small else "unclear"
        rows[name] = ["curve" if name in curves else "scalar", effect, lower, upper, tail, verdict]
    ranked = sorted(rows, key=lambda name: (rows[name][-1] != "active", -rows[name][1]))
    headings = ["kind", "effect", "lower", "upper", "tail", "verdict"]
    return pd.DataFrame([rows[name] for name in ranked], index=ranked, columns=headings)


def _least_visible(variances: np.ndarray, class_sizes: np.ndarray, level: float) -> float:
    """Return about the least effect that a chi-squared test could find between the two smallest classes.

    Below it, a narrow interval comes from the prior, which a mean field follows too confidently.
    """
    if not variances.any():
        return 0.0
    dimensions, z = variances.sum() ** 2 / np.square(variances).sum(), special.ndtri((1 + level) / 2)
    return float(np.sqrt((z**2 + z * np.sqrt(2 * dimensions)) * np.sum(1 / np.sort(class_sizes)[:2].clip(min=1e-9))))


def _comparisons(posterior: Posterior) -> np.ndarray:
    """Return the map from the linear predictors to those whose root mean square is the effect.

    Under the softmax they stand for all pairs of classes, so that it does not matter which class is the reference.
    """
    n_classes = posterior.family.n_classes
    if not posterior.link.has_reference:
        return np.eye(n_classes - 1) / np.sqrt(n_classes - 1)
    pairs = np.array([a - b for a, b in itertools.combinations(np.eye(n_classes)[:, 1:], 2)])
    return np.linalg.cholesky(pairs.T @ pairs / len(pairs)).T


def _tail_beyond_zero(draws: np.ndarray) -> float:
    """Return the share of draws, (S, k), that lie further from their centre than zero does.

    Only those on zero's side count, since nearly separable data give a long tail the other way.
    """
    mean = draws.mean(axis=0)
    if not mean.any():
        return 1.0
    along = draws @ mean / (mean @ mean)
    centre, facing = mean * np.median(along), along <= np.median(along)
    return float(np.mean(np.linalg.norm(draws[facing] - centre, axis=1) >= np.linalg.norm(centre)))
