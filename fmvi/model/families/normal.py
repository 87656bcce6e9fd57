"""Normal components."""

from collections.abc import Mapping
from typing import Any

import torch
from scipy import special
from torch import Tensor

from fmvi.model.factors import LOG_TWO_PI, Factors, InverseGammaFactor, NormalFactor, double
from fmvi.model.families.base import Family, Parameter, moments, pick
from fmvi.model.families.general import GeneralFamily
from fmvi.model.quadrature import gauss_hermite
from fmvi.model.rows import Rows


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
    def default_priors(cls, rows: Rows, n_components: int, own_spreads: bool) -> Factors:
        y, (mean, variance), ones = rows._response, moments(rows), torch.ones(n_components, dtype=torch.float64)
        # A shared variance's rate is tiny, so that it does not inflate classes that lie far apart.
        # A class's own needs more, or the class could close in on a few tied values.
        shape, rate = (ones, ones * 1e-3) if own_spreads else (double(0.25), double(1e-6))
        return {
            "mu": NormalFactor(ones * mean, ones * (y.max() - y.min()) ** 2),
            "variance": InverseGammaFactor(shape, rate * variance),
        }

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        from pyro.distributions import Normal

        variance = pick(draws["variance"], classes) if "variance" in self.class_sites else draws["variance"]
        return Normal(pick(draws["mu"], classes), variance.sqrt())

    def expected_log_density(self, q: Factors, rows: Rows) -> Tensor:
        mu, precision = q["mu"], q["variance"]
        level = 0.5 * (precision.mean_log - LOG_TWO_PI - precision.mean * mu.variance)
        return torch.addcmul(level[:, None], (rows.y - mu.mean[:, None]).square(), -0.5 * precision.mean[..., None])

    def log_predictive(self, q: Factors, covariance: Tensor, rows: Rows) -> Tensor:
        # mu integrates out exactly, and the variance by quadrature over its normal scores.
        mu, precision = self._marginal_factors(q, covariance).values()
        (scores,), weights = gauss_hermite(1, 16)
        quantiles = double(special.gammaincinv(precision.shape.numpy(), special.ndtr(scores)[:, None]))
        variance = (precision.rate / quantiles + mu.variance)[..., None]
        level = double(weights).log()[:, None, None] - 0.5 * (LOG_TWO_PI + variance.log())
        return torch.addcmul(level, (rows.y - mu.mean[:, None]).square(), -0.5 / variance).logsumexp(0)

    def statistics(self, q: Factors, r: Tensor, rows: Rows) -> Tensor:
        # Moments about the prior mean keep their digits when y has a large offset.
        centred = rows.y - self.priors["mu"].mean[:, None]
        weighted = r * centred
        return torch.stack([r.sum(1), weighted.sum(1), (weighted * centred).sum(1)])

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        count, first, _ = statistics
        mu_prior, variance_prior = self.priors["mu"], self.priors["variance"]
        precision = q["variance"].mean
        mu_variance = 1 / (1 / mu_prior.variance + precision * count)
        halves = (part.sum_to_size(precision.shape) / 2 for part in (count, self._squares(q, statistics)))
        return {
            "mu": NormalFactor(mu_prior.mean + mu_variance * precision * first, mu_variance),
            "variance": InverseGammaFactor(variance_prior.shape + next(halves), variance_prior.rate + next(halves)),
        }

    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        mu, precision = q["mu"], q["variance"].mean[..., None]
        identity = torch.eye(self.n_classes, dtype=r.dtype)
        owner = identity if "variance" in self.class_sites else identity.new_ones((1, self.n_classes))
        residuals = rows.y - mu.mean[:, None]
        by_mu, half_squares = precision * residuals, 0.5 * precision * (residuals.square() + mu.variance[:, None])
        scores = torch.cat([identity[..., None] * by_mu, owner[..., None] * (0.5 - half_squares)])

        information = torch.cat([precision.flatten() * r.sum(1), owner @ (r * half_squares).sum(1)]).diag()
        between = -owner * (r * by_mu).sum(1)
        information[self.n_classes :, : self.n_classes] = between
        information[: self.n_classes, self.n_classes :] = between.T
        return scores, information

    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        variance = draws["variance"].movedim(0, -1)[..., None]
        squares = (rows._response - draws["mu"].T[..., None]).square()
        return -0.5 * (LOG_TWO_PI + variance.log()) - squares / (2 * variance)

    def _squares(self, q: Factors, statistics: Tensor) -> Tensor:
        """Return Σ r E (y − mu)² for each class."""
        count, first, second = statistics
        offset = q["mu"].mean - self.priors["mu"].mean
        return second - 2 * offset * first + count * (offset.square() + q["mu"].variance)


class NormalRegression(GeneralFamily):
    """y | class l ~ N(mu_l + z'slope_l, sigma²)."""

    name = "normal"
    ordered_site = "mu"
    spread_site = "sigma"
    parameters = {"mu": Parameter("mu"), "sigma": Parameter("sigma")}
    log_spread_prior = (-1.0, 2.0)

    def log_component(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        return -0.5 * (y - u).square() * (-2 * s).exp() - (s + LOG_TWO_PI / 2)

    def component(self, u: Tensor, s: Tensor) -> Any:
        from pyro.distributions import Normal

        return Normal(u, s.exp())
