"""Normal components."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fmvi._utils.imports import pyro_distributions
from fmvi.design.rows import Rows
from fmvi.linalg.dense import double
from fmvi.linalg.quadrature import gauss_hermite
from fmvi.model.exponential_family import LOG_TWO_PI, Distributions, InverseGamma, Normal
from fmvi.model.families.base import Family, Parameter, pick, response_moments
from fmvi.model.families.general import GeneralFamily

LARGEST_Z = 1e4  # beyond it, the gradient of a normal's log tail loses its digits
NARROW_SHARE = 0.1  # of the distinct values of y
MOST_SORTED = 1 << 14


class NormalFamily(Family):
    """y | class l ~ N(mu_l, variance), with one variance or one for each class."""

    name = "normal"
    ordered_site = "mu"
    spread_site = "variance"
    parameters = {"mu": Parameter("mu"), "variance": Parameter("sigma", power=0.5)}

    @classmethod
    def with_regression(cls) -> type[Family]:
        return NormalRegression

    @classmethod
    def default_priors(cls, rows: Rows, n_components: int, own_spreads: bool) -> Distributions:
        y, (mean, variance), ones = rows.response, response_moments(rows), rows.response.new_ones(n_components)
        # A shared variance's rate is tiny, so that it does not inflate classes that lie far apart.
        shape, rate = (
            (ones, ones * _own_rate(rows, variance)) if own_spreads else (double(0.25), double(1e-6 * variance))
        )
        return {
            "mu": Normal(ones * mean, ones * (y.max() - y.min()) ** 2),
            "variance": InverseGamma(shape, rate),
        }

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        variance = pick(draws["variance"], classes) if "variance" in self.class_sites else draws["variance"]
        return pyro_distributions().Normal(pick(draws["mu"], classes), variance.sqrt())

    def expected_log_density(self, q: Distributions, rows: Rows) -> Tensor:
        mu, precision = q["mu"], q["variance"]
        level = 0.5 * (precision.mean_log - LOG_TWO_PI - precision.mean * mu.variance)
        return torch.addcmul(level[:, None], (rows.y - mu.mean[:, None]).square(), -0.5 * precision.mean[..., None])

    def log_predictive(self, q: Distributions, covariance: Tensor, rows: Rows) -> Tensor:
        # mu integrates out exactly, and the variance by quadrature over its normal scores.
        mu, precision = q["mu"], q["variance"]
        (scores,), weights = gauss_hermite(1, 16)
        quantiles = double(special.gammaincinv(precision.shape.numpy(), special.ndtr(scores)[:, None]))
        variance = (precision.rate / quantiles + mu.variance)[..., None]
        level = double(weights).log()[:, None, None] - 0.5 * (LOG_TWO_PI + variance.log())
        return torch.addcmul(level, (rows.y - mu.mean[:, None]).square(), -0.5 / variance).logsumexp(0)

    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        variance = draws["variance"].movedim(0, -1)[..., None]
        squares = (rows.response - draws["mu"].T[..., None]).square()
        return -0.5 * (LOG_TWO_PI + variance.log()) - squares / (2 * variance)


class NormalRegression(GeneralFamily):
    """y | class l ~ N(mu_l + z'slope_l, sigma²). It is also the form for a y that is censored or rounded."""

    name = "normal"
    ordered_site = "mu"
    spread_site = "sigma"
    parameters = {"mu": Parameter("mu"), "sigma": Parameter("sigma")}
    log_spread_prior = (-1.0, 2.0)

    def log_component(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        return -0.5 * (y - u).square() * (-2 * s).exp() - (s + LOG_TWO_PI / 2)

    def component(self, u: Tensor, s: Tensor) -> Any:
        return pyro_distributions().Normal(u, s.exp())

    def log_tails(self, y: Tensor, u: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return normal_log_tails((y - u) * (-s).exp())


def normal_log_tails(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return log Φ(z) and log Φ(−z)."""
    z = z.clamp(-LARGEST_Z, LARGEST_Z)
    return torch.special.log_ndtr(z), torch.special.log_ndtr(-z)


def _own_rate(rows: Rows, variance: float) -> float:
    """Return the rate of the prior on a class's own variance, which keeps it from closing in on a few values.

    It follows the narrowest stretch that holds some of y's distinct values, and so not the distance between classes.
    A class of m tied values has a variance of about 2 rate / m, so ties raise it.
    """
    every = len(rows) // MOST_SORTED + 1
    values, places = np.unique(rows.response.numpy()[::every], return_inverse=True)
    if len(values) < 2:
        return 1e-3 * variance
    count = min(max(int(NARROW_SHARE * len(values)), 5), len(values) - 1)
    narrowest = (values[count:] - values[:-count]).min()
    ties = np.pad(np.bincount(places, rows.frequencies.numpy()[::every] * every), 1)
    heap = (ties[1:-1] - 3 * np.maximum(ties[2:], ties[:-2])).max()  # how far one value outnumbers its neighbours
    as_rounded = (ties.max() - ties[1:-1].min()) * (narrowest / count) ** 2 / 12
    return float(max(min(1e-3 * variance, 0.1 * narrowest**2), as_rounded / 2, heap * (0.1 * narrowest) ** 2 / 2))
