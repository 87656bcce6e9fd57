"""Another variable in each class, such as a later outcome, corrected for the classes' being uncertain.

If the variable depends on y only through the class, its mean given y is Σ r_l mean_l. That is solved with the likeliest
class as the instrument, which gives the estimate of Bolck, Croon and Hagenaars (2004). Solving it again under each
posterior draw shows what the fit's own uncertainty adds.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from fmvi._utils.errors import InputError, look_up
from fmvi.data.arrays import locate
from fmvi.data.by_id import for_each_subject
from fmvi.data.data import Data, weights_of
from fmvi.data.scalars import Column, is_missing
from fmvi.data.units import Sampling
from fmvi.inference.estimate import Estimate
from fmvi.inference.evidence.score_tests import holm
from fmvi.posteriors.marginals import check_level
from fmvi.posteriors.sampled import log_terms

LARGEST_CONDITION = 1e4  # beyond it, the correction multiplies noise by thousands
N_DRAWS = 400  # which give the fit's part of an sd to 5%
MOST_LEVELS = 50


class LaterOutcome:
    """The estimates of a number's means, or of the shares of each of a category's J levels.

    Args:
        r: (n, L) the subjects' responsibilities.
        covariates: scalars of the data that shift it alike in every class.
    """

    def __init__(self, estimate: Estimate, data: Data, r: np.ndarray, values: Any, covariates: Sequence[str]) -> None:
        data = estimate.encoder.subjects_of(data)
        column = for_each_subject(values, data, "values")
        z = _centred_covariates(data, covariates)
        # Leaving out the subjects that have no value is right if that depends only on y and the covariates.
        is_known = ~is_missing(column)
        if not weights_of(data)[is_known].any():
            raise InputError("values is missing for every subject. Give it for some.")
        if not is_known.all():
            data, column, r, z = data[is_known], column[is_known], r[is_known], z[is_known]
        self._sampling = Sampling.of(data)
        self._levels = [*column.categories] if isinstance(column, pd.Categorical) else None
        v, weights, self._n_classes = _numbers(column, "values"), self._sampling.weights, r.shape[1]
        instruments, x = np.hstack([r.argmax(axis=1)[:, None] == np.arange(r.shape[1]), z]), np.hstack([r, z])
        counted = instruments.T * weights / weights.sum()
        system = counted @ x
        if not np.linalg.cond(system / np.abs(system).sum(axis=0).clip(min=1e-300)) < LARGEST_CONDITION:
            raise InputError(
                "Some class is hardly any subject's likeliest, or the covariates repeat each other, so the means "
                "cannot be found. Use fewer of either."
            )
        solution = np.linalg.solve(system, counted @ v)
        self._means, self._residuals = solution[: r.shape[1]], v - x @ solution
        self._leverage = (instruments @ np.linalg.inv(system).T)[:, : r.shape[1]]

        posterior, start = estimate.posterior, 0
        draws, moved = posterior.exact_draws(N_DRAWS, np.random.default_rng(0)), np.zeros((N_DRAWS, *system.shape))
        for rows in estimate.encoder.chunks(data):
            for terms in log_terms(posterior.family, posterior.link, draws, rows.replace(labels=None)):
                span, start = slice(start, start + terms.shape[2]), start + terms.shape[2]
                moved[..., : r.shape[1]] += (
                    (terms.softmax(0) @ torch.from_numpy(counted[:, span].T)).permute(1, 2, 0).numpy()
                )
        self._drawn = np.linalg.solve(system + moved - moved.mean(axis=0), (counted @ v)[None])[:, : r.shape[1]]

    def means(self, level: float) -> pd.DataFrame:
        """Do the work of `Fit.class_means`."""
        table = self._table(np.eye(self._n_classes), pd.RangeIndex(self._n_classes, name="cls"), level)
        return table if self._levels is None else table.clip(0, 1)

    def differences(self, level: float) -> pd.DataFrame:
        """Do the work of `Fit.class_differences`."""
        if self._n_classes < 2:
            raise InputError("This fit has one class, so there are none to compare. Fit two or more.")
        pairs, identity = (
            [pair[::-1] for pair in itertools.combinations(range(self._n_classes), 2)],
            np.eye(self._n_classes),
        )
        contrasts = np.array([identity[cls] - identity[other] for cls, other in pairs])
        table = self._table(contrasts, pd.MultiIndex.from_tuples(pairs, names=["cls", "against"]), level)
        t = (table["mean"] / table["sd"].where(table["sd"] > 0, np.inf)).abs().to_numpy()
        p_values = 2 * special.stdtr(self._df, -t)
        # The second of two levels only repeats the first.
        return table.assign(
            p_value=np.tile(holm(p_values[: len(pairs)]), 2) if len(table) == 2 * len(pairs) else holm(p_values)
        )

    @property
    def _df(self) -> float:
        return max(self._sampling.n_units - 1, 1)

    def _table(self, contrasts: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
        check_level(level)
        tables, t = [], special.stdtrit(self._df, (1 + level) / 2)
        for place, residuals in enumerate(self._residuals.T):
            mean, drawn = contrasts @ self._means[:, place], self._drawn[..., place] @ contrasts.T
            errors = [self._sampling.error_of_mean(own * residuals) for own in contrasts @ self._leverage.T]
            # A ratio has long tails, so its sd is taken from the middle of its draws.
            spread = np.ptp(np.quantile(drawn, special.ndtr([-1.5, 1.5]), axis=0), axis=0) / 3
            sd = np.hypot(errors, spread)
            tables.append(pd.DataFrame({"mean": mean, "sd": sd, "lower": mean - t * sd, "upper": mean + t * sd}, index))
        return tables[0] if self._levels is None else pd.concat(tables, keys=self._levels, names=["level"])


def _centred_covariates(data: Data, names: Sequence[str]) -> np.ndarray:
    """Return the columns of some scalars, (n, m), about their means, and with no entry beyond ±1."""
    weights = weights_of(data)
    z = np.zeros((len(data), 0))
    for name in [names] if isinstance(names, str) else names:
        columns = _numbers(look_up(data.scalars, name, "scalar in covariates:"), name)
        if columns.shape[1] > 1:  # a category's first level is its reference
            columns = columns[:, 1:]
        z = np.hstack([z, columns - weights @ columns / weights.sum()])
    z = z[:, z.any(axis=0)]
    return z / np.abs(z).max(axis=0, initial=0)


def _numbers(column: Column, name: str) -> np.ndarray:
    """Return a number as one column, and a category as one for each level."""
    if (missing := is_missing(column)).any():
        raise InputError(f"{name} is missing at {locate(missing)}. Fill it in, or leave those subjects out.")
    if not isinstance(column, pd.Categorical):
        return column[:, None]
    if len(column.categories) > MOST_LEVELS:
        raise InputError(f"{name} has {len(column.categories):,} categories. Merge them into {MOST_LEVELS} or fewer.")
    return (column.codes[:, None] == np.arange(len(column.categories))) * 1.0
