"""Normal components."""

from collections.abc import Mapping
from typing import Any

import torch
from scipy import special
from torch import Tensor

from fmvi._utils.imports import pyro_distributions
from fmvi.design.rows import Rows
from fmvi.linalg.dense import double
from fmvi.linalg.quadrature import LOG_TWO_PI, gauss_hermite
from fmvi.model.exponential_family import Distributions, InverseGamma, Normal, RootInverseGamma
from fmvi.model.families.base import Family, Parameter, pick, response_moments
from fmvi.model.families.general import GeneralFamily
from fmvi.model.families.ties import Ties

LARGEST_Z = 1e4  # beyond it, the gradient of a normal's log tail loses its digits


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
    def with_intervals(cls) -> type[Family]:
        return NormalIntervals

    @classmethod
    def default_priors(cls, rows: Rows, n_components: int, ties: Ties | None) -> Distributions:
        y, (mean, variance), ones = rows.response, response_moments(rows), rows.response.new_ones(n_components)
        # A shared variance's rate is tiny, so that it does not inflate classes that lie far apart.
        shape, rate = double(0.25), double(1e-6 * variance)
        if ties is not None:
            shape, rate = ones, ones * ties.inverse_gamma_rate(variance)
        return {
            "mu": Normal(ones * mean, ones * (y.max() - y.min()) ** 2),
            "variance": InverseGamma(shape, rate),
        }

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        variance = pick(draws["variance"], classes) if "variance" in self.class_sites else draws["variance"]
        return pyro_distributions().Normal(pick(draws["mu"], classes), variance.sqrt())

    def expected_log_density(self, q: Distributions, rows: Rows) -> Tensor:
        mean, variance = (self.against_rows("mu", moment) for moment in (q["mu"].mean, q["mu"].variance))
        precision, its_log = (self.against_rows("variance", m) for m in (q["variance"].mean, q["variance"].mean_log))
        level = 0.5 * (its_log - LOG_TWO_PI - precision * variance)
        return torch.addcmul(level, (rows.response - mean).square(), -0.5 * precision)

    def log_predictive(self, q: Distributions, root: Tensor, rows: Rows) -> Tensor:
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
    """y | class l ~ N(mu_l + z'slope_l, sigma²)."""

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


class NormalIntervals(NormalRegression):
    """`NormalFamily` for a y that is censored or rounded, whose updates have no closed form."""

    @classmethod
    def default_priors(cls, rows: Rows, n_components: int, ties: Ties | None) -> Distributions:
        exact, start = (
            NormalFamily.default_priors(rows, n_components, ties),
            super().default_priors(rows, n_components, ties),
        )
        return {"mu": exact["mu"], "sigma": RootInverseGamma(**start["sigma"].tensors(), **exact["variance"].tensors())}


def normal_log_tails(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return log Φ(z) and log Φ(−z)."""
    z = z.clamp(-LARGEST_Z, LARGEST_Z)
    return torch.special.log_ndtr(z), torch.special.log_ndtr(-z)
