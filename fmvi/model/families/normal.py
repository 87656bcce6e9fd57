"""Normal components."""

from collections.abc import Sequence
from typing import Any

import torch
from scipy import special
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.linalg.dense import double
from fmvi.linalg.quadrature import LOG_TWO_PI, gauss_hermite
from fmvi.model.exponential_family import Distributions, InverseGamma, RootInverseGamma
from fmvi.model.families.base import Family, Parameter, response_moments
from fmvi.model.families.expectation import Moments, Quadrature
from fmvi.model.families.ties import Ties

LARGEST_Z = 1e4  # beyond it, the gradient of a normal's log tail loses its digits
VARIANCE = "variance"  # the conjugate site, which stands in for sigma


class NormalFamily(Family):
    """y | class l ~ N(mu_l, sigma²)."""

    name = "normal"
    ordered_site = "mu"
    spread_site = "sigma"
    parameters = {"mu": Parameter("mu"), "sigma": Parameter("sigma")}
    log_spread_prior = (-1.0, 2.0)

    def component(self, u: Tensor, s: Tensor) -> Any:
        return torch.distributions.Normal(u, s.exp())

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> Tensor:
        return torch.addcmul(-LOG_TWO_PI / 2 - s, (y - u).square(), (-2 * s).exp(), value=-0.5)

    def expected_log_component(self, y: Tensor, parameters: Sequence[Moments], average: Quadrature) -> Tensor:
        (u, u_variance), (s, s_variance) = parameters
        precision = (2 * (s_variance - s)).exp()
        return torch.addcmul(-LOG_TWO_PI / 2 - s, (y - u).square() + u_variance, precision, value=-0.5)

    def log_tails(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return normal_log_tails((y - u) * (-s).exp())

    def plain_priors(self, sample: Rows, n_components: int, ties: Ties | None) -> Distributions:
        """The variance is inverse gamma. If y is censored or rounded, that is not conjugate, and sigma is the site."""
        priors = self.default_priors(sample, n_components, ties)
        sigma = priors.pop("sigma")
        variance = response_moments(sample)[1]
        # A shared variance's rate is tiny, so that it does not inflate classes that lie far apart.
        shape, rate = double(0.25), double(1e-6 * variance)
        if ties is not None:
            shape = torch.ones_like(sigma.mean)
            rate = shape * ties.inverse_gamma_rate(variance)
        if self.recording.options:
            return priors | {"sigma": RootInverseGamma(sigma.mean, sigma.variance, shape, rate)}
        return priors | {VARIANCE: InverseGamma(shape, rate)}

    def conjugate_predictive(self, q: Distributions, rows: Rows) -> Tensor:
        """mu integrates out exactly, and the variance by quadrature over its normal scores."""
        mu, precision = q["mu"], q[VARIANCE]
        (scores,), weights = gauss_hermite(1, 16)
        quantiles = double(special.gammaincinv(precision.shape.numpy(), special.ndtr(scores)[:, None]))
        log_sds = (precision.rate / quantiles + mu.variance).log()[..., None] / 2
        terms = self.log_component(rows.response, mu.mean[:, None], log_sds)
        return (terms + double(weights).log()[:, None, None]).logsumexp(0)


def normal_log_tails(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return log Φ(z) and log Φ(−z)."""
    z = z.clamp(-LARGEST_Z, LARGEST_Z)
    return torch.special.log_ndtr(z), torch.special.log_ndtr(-z)
