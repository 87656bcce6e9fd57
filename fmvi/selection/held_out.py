"""Each subject's log predictive density, as if it had been left out of the fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, beyond_the_range, whole_number
from fmvi._utils.workers import own_threads_if
from fmvi.data.data import Data, frequencies_of, response_of, weights_of
from fmvi.data.groups import group_keys
from fmvi.data.sampling import is_whole
from fmvi.inference.diagnostics.pareto import smoothed
from fmvi.inference.options import Procedure
from fmvi.model.assembly import is_small
from fmvi.model.definition import MAX_CLASSES
from fmvi.posteriors.base import merge_chains
from fmvi.posteriors.sampled import log_terms
from fmvi.results.fit import Fit
from fmvi.selection.folds import fit_folds, in_fold

N_DRAWS = 2000
CHUNK_ROWS = 512
LARGEST_K = 0.7  # beyond it, importance sampling needs too many draws (Vehtari and others, 2024)


class HeldOut(NamedTuple):
    """Log densities, (n,), with the weight of the subjects whose estimate is unreliable, and whether fits converged."""

    log_density: np.ndarray
    unreliable: float
    converged: bool


def by_importance_sampling(fit: Fit, data: Data, seed: int) -> HeldOut:
    """Estimate from the fit's own draws, by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""
    posterior, weights = fit.estimate.posterior, weights_of(data)
    posterior.family.check_response(fit.estimate.encoder, data, "compare")
    trained_on = fit.estimate.record.class_sizes.sum()
    if not np.isclose(trained_on, weights.sum(), rtol=1e-5) or not _has_responses_of(fit, data):
        raise InputError(
            f"{Remedy('method', 'loo')} needs the {trained_on:,.0f} subjects that the fits were made from, "
            f"in the same order. "
            f"For new subjects, use {Remedy('method', 'test')}."
        )
    draws, parts = merge_chains(posterior.draw(N_DRAWS, np.random.default_rng(seed))), []
    for chunk in (chunk for rows in fit.estimate.encoder.chunks(data) for chunk in rows.chunks(CHUNK_ROWS)):
        terms = torch.cat([*log_terms(posterior.family, posterior.link, draws, chunk.replace(labels=None))], dim=2)
        # Leaving a subject out takes away its label too, and no more than its weight.
        seen = chunk.restricted(terms).logsumexp(0).clamp(min=-1e100) * chunk.frequencies.clamp(max=1)
        log_shares, k = smoothed(-seen.T.numpy())
        # With equal ratios there is no tail to fit, and nothing to doubt.
        k = np.where((seen.amax(0) - seen.amin(0)).numpy() < 1e-3, 0.0, k)
        parts.append([(torch.from_numpy(log_shares).T + terms.logsumexp(0)).logsumexp(0).numpy(), k])
    log_density, k = np.concatenate(parts, axis=1)
    if fit.estimate.encoder.imputer or any(design.untested for design in fit.estimate.encoder.designs.values()):
        k = np.full_like(k, np.inf)  # no draw leaves a subject out of a network's training, or of an imputation
    return HeldOut(log_density, float(weights @ ~(k <= LARGEST_K)), fit.converged)


@beyond_the_range()
def by_cross_validation(procedure: Procedure, data: Data, n_folds: int, seed: int) -> HeldOut:
    """Fit without each fold in turn."""
    frequencies, total, converged = frequencies_of(data), np.zeros(len(data)), True
    folds = make_folds(data, n_folds, np.random.default_rng(seed))
    for number, (held, (fit, others)) in enumerate(zip(folds, fit_folds(procedure, data, folds, "Folds"), strict=True)):
        with in_fold(number), own_threads_if(is_small(others)):
            total[held > 0] += held[held > 0] * fit.log_likelihood(others)
        converged &= fit.converged
    return HeldOut(total / np.where(frequencies > 0, frequencies, 1.0), 0.0, converged)


def check_search(data: Data, folds: int | None, max_classes: int) -> None:
    """Raise before any fitting if there cannot be so many folds or classes."""
    if whole_number(max_classes, "max_classes", least=1) > MAX_CLASSES:
        raise InputError(f"{Remedy('max_classes')} is {max_classes:,}, but at most {MAX_CLASSES} are supported.")
    if folds is not None:
        make_folds(data, whole_number(folds, "folds", least=2), np.random.default_rng(0))


def _has_responses_of(fit: Fit, data: Data) -> bool:
    y = response_of(data, "compare")[weights_of(data) > 0]
    return fit.estimate.training is None or np.array_equal(fit.estimate.training.problem.rows.response.numpy(), y)


def make_folds(data: Data, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Return each fold's share of each row's frequency, (folds, n).

    A group is never split. With no groups, folds are balanced in y, and split a row's repeats.
    """
    weights = frequencies_of(data) * (weights_of(data) > 0)
    if data.groups is not None:
        return (_folds_of_groups(data.groups, weights, n_folds, rng) == np.arange(n_folds)[:, None]) * weights
    counts = weights.astype(np.int64) if is_whole(weights) else (weights > 0).astype(np.int64)
    if counts.sum() < n_folds:
        raise InputError(f"{counts.sum()} subjects cannot make {n_folds} folds. Use fewer.")
    # Subjects are dealt to the folds in the order of y, which is shuffled a little.
    ranks = pd.Series(response_of(data, "compare")).sample(frac=1, random_state=rng).rank(method="first").sort_index()
    order = np.argsort(ranks.to_numpy() + rng.uniform(0, n_folds, len(data)))
    ends = np.empty_like(counts)
    ends[order] = counts[order].cumsum()
    offsets = np.arange(n_folds)[:, None]
    return ((ends + offsets) // n_folds - (ends - counts + offsets) // n_folds) * weights / counts.clip(min=1)


def _folds_of_groups(groups: np.ndarray, weights: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Return each row's fold. Groups are dealt back and forth from the largest down, to even out the folds."""
    codes = np.unique(group_keys(groups), return_inverse=True)[1]
    sizes = np.bincount(codes, weights)
    if np.count_nonzero(sizes) < n_folds:
        raise InputError(f"{np.count_nonzero(sizes)} groups cannot make {n_folds} folds. Use fewer folds.")
    turns = np.argsort(np.argsort(-sizes * rng.uniform(1, 1.25, len(sizes)))) % (2 * n_folds)
    return np.minimum(turns, 2 * n_folds - 1 - turns)[codes]
