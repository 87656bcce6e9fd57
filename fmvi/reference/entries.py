"""Gibbs's draws of the components' parameters, one entry at a time, given the classes."""

import math

import numpy as np

from fmvi.reference.arrays import Site
from fmvi.reference.compiled import compiled

MOST_TRIALS = 100  # each halves the interval, on average
ROUNDS = 3  # after which little is left of the earlier value
LOG_WIDTH = 20.0  # of the first interval, for the log of a gamma
NORMAL_WIDTH = 10.0  # and in sds, for an entry with a normal prior


def draw_entries(
    site: Site,
    theta: np.ndarray,
    events: np.ndarray | float,
    trials: np.ndarray | float,
    rng: np.random.Generator,
    is_odds: bool = False,
    is_ordered: bool = False,
) -> None:
    """Redraw θ, (chains, K or 1, m), in place, from its prior times exp(events × θ − trials × ψ(θ)).

    Args:
        is_odds: whether ψ(θ) is log(1 + exp θ), and not exp θ.
        is_ordered: whether the prior is truncated to entries that increase with the class.
    """
    _slice_entries(theta, terms_of(site, theta.shape, events, trials), is_odds, is_ordered, rng)


def terms_of(
    site: Site, shape: tuple[int, ...], events: np.ndarray | float = 0.0, trials: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return what `log_conditional` takes for each entry, (*shape, 4)."""
    terms = np.empty((*shape, 4))
    for place, term in enumerate((site.shape + events, site.rate + trials, site.centre, site.precision)):
        terms[..., place] = term
    return terms


@compiled
def _slice_entries(
    theta: np.ndarray, terms: np.ndarray, is_odds: bool, is_ordered: bool, rng: np.random.Generator
) -> None:
    for _, chain, k, j in np.ndindex(ROUNDS, *theta.shape):
        now = float(theta[chain, k, j])
        own_terms = terms[chain, k, j]
        level = log_conditional(now, own_terms, is_odds) - rng.standard_exponential()
        width = NORMAL_WIDTH / math.sqrt(own_terms[3]) if own_terms[3] else LOG_WIDTH
        lower = now - width * rng.random()
        upper = lower + width
        if is_ordered and k > 0:
            lower = max(lower, theta[chain, k - 1, j])
        if is_ordered and k + 1 < theta.shape[1]:
            upper = min(upper, theta[chain, k + 1, j])
        for _ in range(MOST_TRIALS):
            tried = lower + (upper - lower) * rng.random()
            if log_conditional(tried, own_terms, is_odds) > level:
                theta[chain, k, j] = tried
                break
            lower, upper = (tried, upper) if tried < now else (lower, tried)


@compiled
def log_conditional(theta: float, terms: np.ndarray, is_odds: bool) -> float:
    """Return events × θ − trials × ψ(θ) − precision (θ − centre)² / 2, from those four `terms`."""
    events, trials, centre, precision = terms
    value = events * theta - precision * (theta - centre) ** 2 / 2
    if trials:
        value -= trials * (np.logaddexp(0.0, theta) if is_odds else math.exp(theta))
    return value
