"""Predictions for subjects whom a fit has not seen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError, beyond_the_range
from fmvi.data.data import Data, altered, frequencies_of, response_of, weights_of
from fmvi.data.units import Sampling
from fmvi.results.fit import Fit
from fmvi.results.scores import predictions_of
from fmvi.selection.folds import fit_folds
from fmvi.selection.held_out import make_folds

MOST_FOR_FOLDS = 20_000  # rows. A larger sample is fitted once more, without
MOST_HELD_OUT = 10_000
N_REPLICATES = 199


class Unseen(NamedTuple):
    """For n held-out subjects.

    Attributes:
        probabilities, responsibilities: (n, L) without y and with it.
        ranks: where y falls among the responses predicted for it, from 0 to 1, with ties broken at random.
        predictions: their `predictions_of`.
        method: how they were held out, in words.
    """

    sampling: Sampling
    probabilities: np.ndarray
    responsibilities: np.ndarray
    log_density: np.ndarray
    ranks: np.ndarray
    predictions: pd.DataFrame
    method: str


def on_test_set(fit: Fit, test: Data, rng: np.random.Generator, y_name: str) -> Unseen:
    """Score new subjects, or a random sample of very many."""
    response_of(test, "The test set")
    if not weights_of(test).sum():
        raise InputError("The test set has no subjects.")
    sample = test[_some_of(np.flatnonzero(weights_of(test)), rng)]
    sampling, method = Sampling.of(sample), f"on {len(sample):,} rows of the test set"
    return Unseen(sampling, *_scores(fit, sample, rng), _predictions(fit, sample, sampling, y_name), method)


def by_fitting_again(fit: Fit, data: Data, folds: int, rng: np.random.Generator, y_name: str) -> Unseen:
    """Score each fold under a fit to the others."""
    if fit.procedure is None:
        raise InputError("A loaded fit cannot be fitted again without some of its subjects. Give it a test set.")
    whole, samplings, parts, predictions = Sampling.of(data), [], [], []
    parts_held = np.array([*_held_frequencies(data, folds, rng)])
    fits = fit_folds(fit.procedure, data, parts_held, "Cross-validating")
    for held, (other, subjects) in zip(parts_held, fits, strict=True):
        rows = np.flatnonzero(held)
        scored = _some_of(np.arange(len(rows)), rng)
        samplings.append(whole.take(rows[scored], held[rows[scored]] / whole.repeats[rows[scored]]))
        parts.append((*_scores(other, subjects[scored], rng), np.array([other.converged])))
        predictions.append(_predictions(other, subjects[scored], samplings[-1], y_name))
    p, r, log_density, ranks, converged = map(np.concatenate, zip(*parts, strict=True))
    method = f"by {folds}-fold cross-validation" if len(parts) > 1 else f"on {len(p):,} rows that a second fit left out"
    method += (", with whole groups held out" if data.groups is not None else "") + (
        " (not converged)" if not converged.all() else ""
    )
    return Unseen(Sampling.join(samplings), p, r, log_density, ranks, pd.concat(predictions), method)


def _some_of(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rows if len(rows) <= MOST_HELD_OUT else np.sort(rng.choice(rows, MOST_HELD_OUT, replace=False))


def _held_frequencies(data: Data, folds: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    rows = np.flatnonzero(weights_of(data))
    if len(rows) <= MOST_FOR_FOLDS:
        yield from make_folds(data, folds, rng)
    elif data.groups is not None:
        yield make_folds(data, folds, rng)[-1]
    else:
        held, chosen = np.zeros(len(data)), rng.choice(rows, min(MOST_HELD_OUT, len(rows) // folds), replace=False)
        held[chosen] = frequencies_of(data)[chosen]
        yield held


@beyond_the_range()
def _predictions(fit: Fit, data: Data, sampling: Sampling, y_name: str) -> pd.DataFrame:
    return predictions_of(fit, altered(data, weights=sampling.weights, sampling_weights=None), y_name)


@beyond_the_range()
def _scores(fit: Fit, data: Data, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    y, ranks = response_of(data, "Calibration"), np.zeros(0)
    if fit.estimate.encoder.record is None:  # a record has no one rank
        new = fit.simulate(data, N_REPLICATES, int(rng.integers(1 << 31)))
        ranks = ((new < y).sum(axis=0) + rng.random(len(y)) * ((new == y).sum(axis=0) + 1)) / (N_REPLICATES + 1)
    return fit.predict_proba(data), fit.responsibilities(data), fit.log_likelihood(data), ranks
