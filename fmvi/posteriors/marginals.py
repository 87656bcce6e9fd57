"""Marginal posteriors of several quantities at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from fmvi._utils.errors import InputError, look_up
from fmvi.model.exponential_family import (
    LOG_TWO_PI,
    ExponentialFamily,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    RootInverseGamma,
)

LARGEST_LOG_VARIANCE = 100.0


class Marginals(NamedTuple):
    """Means and standard deviations, (k,), and the map from m probabilities to quantiles, (m, k)."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: Callable[[np.ndarray], np.ndarray]

    def interval(self, level: float, kind: str = "central") -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the central interval, or of the shortest ("hpd")."""
        check_level(level)
        n_candidates = look_up({"central": 1, "hpd": 401}, kind, "interval")
        below = (1 - level) * (np.arange(n_candidates) + 0.5) / n_candidates
        lower, upper = np.split(self.quantiles(np.concatenate([below, below + level])), 2)
        shortest = (upper - lower).argmin(axis=0)
        entries = np.arange(lower.shape[1])
        return lower[shortest, entries], upper[shortest, entries]


def check_level(level: float) -> None:
    """Raise unless `level` is a probability."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def normal_marginals(mean: np.ndarray, sd: np.ndarray) -> Marginals:
    """Return normal marginals."""
    return Marginals(mean, sd, lambda p: mean + special.ndtri(p)[:, None] * sd)


def sample_marginals(draws: np.ndarray) -> Marginals:
    """Return the marginals of draws, (S, k)."""

    def quantiles(p: np.ndarray) -> np.ndarray:
        # This is `np.quantile`, but a whole sort is several times faster than its partial ones.
        ordered = np.sort(draws, axis=0)
        places = p * (len(draws) - 1)
        below = places.astype(int).clip(max=len(draws) - 2)
        return ordered[below] + (places - below)[:, None] * (ordered[below + 1] - ordered[below])

    return Marginals(draws.mean(axis=0), draws.std(axis=0, ddof=1), quantiles)


def entry_marginals(factor: ExponentialFamily, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of a factor's k entries at normal scores, (S, k), and each one's log density there."""
    first, second = _parameters(factor)
    if isinstance(factor, Normal):
        values = first + np.sqrt(second) * scores
        values = np.exp(values) if isinstance(factor, LogNormal) else values
    else:
        values = (special.gammaincinv(first, special.ndtr(scores)) / second).clip(min=1e-300)
        values = 1 / values if isinstance(factor, InverseGamma) else values
    return values, log_entry_density(factor, values)


def log_entry_density(factor: ExponentialFamily, values: np.ndarray) -> np.ndarray:
    """Return the log density of each of a factor's k entries, (S, k)."""
    if isinstance(factor, RootInverseGamma):
        return log_entry_density(InverseGamma(factor.shape, factor.rate), values**2) + np.log(2 * values)
    if isinstance(factor, LogNormal):
        return log_entry_density(Normal(factor.mean, factor.variance), np.log(values)) - np.log(values)
    if isinstance(factor, Normal):
        mean, variance = _parameters(factor)
        return -0.5 * (LOG_TWO_PI + np.log(variance) + (values - mean) ** 2 / variance)
    shape, rate = _parameters(factor)
    scaled = rate / values if isinstance(factor, InverseGamma) else rate * values
    return shape * np.log(scaled) - scaled - special.gammaln(shape) - np.log(values)


def _parameters(factor: ExponentialFamily) -> list[np.ndarray]:
    return [tensor.numpy().ravel() for tensor in factor.tensors().values()]


def factor_marginals(factor: ExponentialFamily, power: float) -> Marginals:
    """Return the marginals of a factor's entries, raised to `power` if they are positive."""
    first, second = _parameters(factor)
    if isinstance(factor, LogNormal):
        # A class that the data hardly determine can have moments beyond float64's range.
        mean = power * first
        variance = (power**2 * second).clip(max=LARGEST_LOG_VARIANCE)
        logs = normal_marginals(mean, np.sqrt(variance))
        expected = np.exp(mean + variance / 2)
        return Marginals(expected, expected * np.sqrt(np.expm1(variance)), lambda p: np.exp(logs.quantiles(p)))
    if isinstance(factor, Normal):
        return normal_marginals(first, np.sqrt(second))
    assert isinstance(factor, Gamma)
    shape = first
    rate = second
    power = -power if isinstance(factor, InverseGamma) else power
    # E xᵖ = Γ(shape + p) / (Γ(shape) rateᵖ)
    mean = special.poch(shape, power)
    square = special.poch(shape, 2 * power)
    return Marginals(
        mean / rate**power,
        np.sqrt((square - mean**2).clip(min=0)) / rate**power,
        lambda p: (special.gammaincinv(shape, (p if power > 0 else 1 - p)[:, None]) / rate) ** power,
    )
