"""Marginal posteriors of several quantities at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from fmvi.errors import InputError
from fmvi.model.factors import Factor, GammaFactor, InverseGammaFactor, NormalFactor


class Marginals(NamedTuple):
    """Means and standard deviations, (k,), and the map from m probabilities to quantiles, (m, k)."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: Callable[[np.ndarray], np.ndarray]

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the central interval."""
        check_level(level)
        lower, upper = self.quantiles(np.array([1 - level, 1 + level]) / 2)
        return lower, upper


def check_level(level: float) -> None:
    """Raise unless `level` is a probability."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def normal_marginals(mean: np.ndarray, sd: np.ndarray) -> Marginals:
    """Return normal marginals."""
    return Marginals(mean, sd, lambda p: mean + special.ndtri(p)[:, None] * sd)


def factor_marginals(factor: Factor, power: float) -> Marginals:
    """Return the marginals of a factor's entries, raised to `power` if they are positive."""
    first, second = (tensor.numpy().ravel() for tensor in factor.tensors().values())
    if isinstance(factor, NormalFactor):
        return normal_marginals(first, np.sqrt(second))
    assert isinstance(factor, GammaFactor)
    shape, rate, power = first, second, -power if isinstance(factor, InverseGammaFactor) else power
    # E xᵖ = Γ(shape + p) / (Γ(shape) rateᵖ)
    mean, square = special.poch(shape, power), special.poch(shape, 2 * power)
    return Marginals(
        mean / rate**power,
        np.sqrt((square - mean**2).clip(min=0)) / rate**power,
        lambda p: (special.gammaincinv(shape, (p if power > 0 else 1 - p)[:, None]) / rate) ** power,
    )
