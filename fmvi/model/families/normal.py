"""Normal components with one variance."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fmvi.errors import InputError
from fmvi.model.factors import LOG_TWO_PI, Factors, InverseGammaFactor, NormalFactor, double
from fmvi.model.families.base import Family, Parameter
from fmvi.model.quadrature import gauss_hermite


class NormalFamily(Family):
    """y | class l ~ N(mu_l, variance)."""

    name = "normal"
    default_classes = 2
    ordered_site = "mu"
    parameters = {"mu": Parameter("mu"), "variance": Parameter("sigma", power=0.5)}

    @classmethod
    def for_response(cls, y: np.ndarray, n_classes: int) -> Self:
        if not 1e-60 < np.ptp(y) < 1e60:
            raise InputError(f"y spans {np.ptp(y):g}, which is too extreme to compute with. Change its units.")
        ones = torch.ones(n_classes, dtype=torch.float64)
        # The variance's rate is tiny, so that it does not inflate classes that lie far apart.
        return cls(
            {
                "mu": NormalFactor(ones * y.mean(), ones * np.ptp(y) ** 2),
                "variance": InverseGammaFactor(double(0.25), double(1e-6 * y.var())),
            }
        )

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor) -> Any:
        from pyro.distributions import Normal
        from pyro.ops.indexing import Vindex

        return Normal(Vindex(draws["mu"])[..., classes], draws["variance"].sqrt())

    def expected_log_density(self, q: Factors, y: Tensor) -> Tensor:
        mu, precision = q["mu"], q["variance"]
        level = 0.5 * (precision.mean_log - LOG_TWO_PI - precision.mean * mu.variance)
        return torch.addcmul(level[:, None], (y - mu.mean[:, None]).square(), -0.5 * precision.mean)

    def log_predictive(self, q: Factors, y: Tensor) -> Tensor:
        # mu integrates out exactly, and the variance by quadrature over its normal scores.
        mu, precision = q["mu"], q["variance"]
        (scores,), weights = gauss_hermite(1, 16)
        quantiles = double(special.gammaincinv(float(precision.shape), special.ndtr(scores)))
        variance = (precision.rate / quantiles)[:, None, None] + mu.variance[:, None]
        level = double(weights).log()[:, None, None] - 0.5 * (LOG_TWO_PI + variance.log())
        return torch.addcmul(level, (y - mu.mean[:, None]).square(), -0.5 / variance).logsumexp(0)

    def statistics(self, responsibilities: Tensor, y: Tensor) -> Tensor:
        # Moments about the prior mean keep their digits when y has a large offset.
        centred = y - self.priors["mu"].mean[:, None]
        weighted = responsibilities * centred
        return torch.stack([responsibilities.sum(1), weighted.sum(1), (weighted * centred).sum(1)])

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        count, first, second = statistics
        mu_prior, variance_prior = self.priors["mu"], self.priors["variance"]
        precision = q["variance"].mean
        mu_variance = 1 / (1 / mu_prior.variance + precision * count)
        offset = q["mu"].mean - mu_prior.mean
        squares = (second - 2 * offset * first + count * (offset.square() + q["mu"].variance)).sum()
        return {
            "mu": NormalFactor(mu_prior.mean + mu_variance * precision * first, mu_variance),
            "variance": InverseGammaFactor(variance_prior.shape + count.sum() / 2, variance_prior.rate + squares / 2),
        }

    def scores(self, q: Factors, y: Tensor) -> Tensor:
        mu, precision = q["mu"], q["variance"].mean
        residuals = y - mu.mean[:, None]
        by_mu = torch.eye(self.n_classes, dtype=y.dtype)[..., None] * (precision * residuals)
        return torch.cat([by_mu, 0.5 - 0.5 * precision * (residuals.square() + mu.variance[:, None])[None]])

    def information(self, q: Factors, statistics: Tensor) -> Tensor:
        count, first, _ = statistics
        targets, precision = self.targets(q, statistics), q["variance"].mean
        information = torch.cat([1 / targets["mu"].variance, (precision * targets["variance"].rate)[None]]).diag()
        residual_sums = first - count * (q["mu"].mean - self.priors["mu"].mean)
        information[-1, :-1] = information[:-1, -1] = -precision * residual_sums
        return information

    def log_density(self, draws: Mapping[str, Tensor], y: Tensor) -> Tensor:
        variance = draws["variance"][:, None]
        return -0.5 * (LOG_TWO_PI + variance.log()) - (y - draws["mu"].T[..., None]).square() / (2 * variance)

    def simulate(self, draws: Mapping[str, np.ndarray], classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(np.take_along_axis(draws["mu"], classes, axis=1), np.sqrt(draws["variance"])[:, None])
