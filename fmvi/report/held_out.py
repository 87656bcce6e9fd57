"""Predictions for subjects whom a fit has not seen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, response_of, weights_of
from fmvi.results.fit import Fit
from fmvi.selection.held_out import fit_without, make_folds

MOST_FOR_FOLDS = 20_000  # rows. A larger sample is fitted once more, without
MOST_HELD_OUT = 10_000
N_REPLICATES = 199


class Unseen(NamedTuple):
    """For n held-out subjects.

    Attributes:
        probabilities, responsibilities: (n, L) without y and with it.
        ranks: where y falls among the responses predicted for it, from 0 to 1, with ties broken at random.
        method: how they were held out, in words.
    """

    weights: np.ndarray
    probabilities: np.ndarray
    responsibilities: np.ndarray
    log_density: np.ndarray
    ranks: np.ndarray
    method: str


def on_test_set(fit: Fit, test: Data, rng: np.random.Generator) -> Unseen:
    """Score new subjects, or a random sample of very many."""
    response_of(test, "The test set")
    if not weights_of(test).sum():
        raise InputError("The test set has no subjects.")
    sample = test[np.sort(rng.permutation(np.flatnonzero(weights_of(test)))[:MOST_HELD_OUT])]
    return Unseen(weights_of(sample), *_scores(fit, sample, rng), method=f"on {len(sample):,} rows of the test set")


def by_fitting_again(fit: Fit, data: Data, folds: int, rng: np.random.Generator) -> Unseen:
    """Score each fold under a fit to the others."""
    if fit.refit is None:
        raise InputError("A loaded fit cannot be fitted again without some of its subjects. Give it a test set.")
    parts, method = [], f"by {folds}-fold cross-validation"
    for held in _held_weights(data, folds, rng):
        other, subjects = fit_without(fit.refit, data, held)
        parts.append((held[held > 0], *_scores(other, subjects, rng), np.array([other.converged])))
    weights, p, r, log_density, ranks, converged = map(np.concatenate, zip(*parts, strict=True))
    method = method if len(parts) > 1 else f"on {len(weights):,} rows that a second fit left out"
    return Unseen(weights, p, r, log_density, ranks, method if converged.all() else f"{method} (not converged)")


def _held_weights(data: Data, folds: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    weights = weights_of(data)
    if np.count_nonzero(weights) <= MOST_FOR_FOLDS:
        yield from make_folds(data, folds, rng)
        return
    held, rows = np.zeros(len(data)), np.flatnonzero(weights)
    chosen = rng.choice(rows, min(MOST_HELD_OUT, len(rows) // folds), replace=False)
    held[chosen] = weights[chosen]
    yield held


def _scores(fit: Fit, data: Data, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    y, new = response_of(data, "Calibration"), fit.simulate(data, N_REPLICATES, int(rng.integers(1 << 31)))
    ranks = ((new < y).sum(axis=0) + rng.random(len(y)) * ((new == y).sum(axis=0) + 1)) / (N_REPLICATES + 1)
    return fit.predict_proba(data), fit.responsibilities(data), fit.log_likelihood(data), ranks
