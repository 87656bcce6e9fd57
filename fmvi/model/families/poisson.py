"""Poisson components, alone or after a point mass at zero."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.model.exponential_family import Distributions, Gamma
from fmvi.model.families.base import LARGEST_LOG, Family, Parameter, exposure_of
from fmvi.model.families.expectation import Moments, Quadrature
from fmvi.model.families.negbin import NegbinFamily
from fmvi.model.families.support import COUNTS
from fmvi.model.families.ties import Ties


class PoissonFamily(Family):
    """y | class l ~ Poisson(rate_l × exposure)."""

    name = "poisson"
    support = COUNTS
    ordered_site = "rate"
    parameters = {"rate": Parameter("rate")}

    def component(self, u: Tensor, s: Tensor) -> Any:
        return torch.distributions.Poisson(u.exp())

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> Tensor:
        return y * u - u.exp() - (y + 1).lgamma()

    def expected_log_component(self, y: Tensor, parameters: Sequence[Moments], average: Quadrature) -> Tensor:
        u, variance = parameters[0]
        rate = torch.add(u, variance, alpha=0.5).clamp(max=LARGEST_LOG).exp()
        return torch.addcmul(-(y + 1).lgamma(), y, u) - rate

    def plain_priors(self, sample: Rows, n_components: int, ties: Ties | None) -> Distributions:
        """The rates are gamma, unless y is censored, rounded or truncated."""
        if self.recording.options:
            return self.default_priors(sample, n_components, ties)
        shape = sample.response.new_full((n_components,), 0.5)
        return {"rate": Gamma(shape, shape / (sample.response / exposure_of(sample)).max())}

    def conjugate_predictive(self, q: Distributions, rows: Rows) -> Tensor:
        """A Poisson whose rate is gamma is negative binomial."""
        log_mean = (q["rate"].mean[:, None] * exposure_of(rows)).log()
        return NegbinFamily().log_component(rows.response, log_mean, q["rate"].shape.log()[:, None])


class ZimpFamily(PoissonFamily):
    """The zero-inflated mixture of Poissons: class 0 is always zero."""

    name = "zimp"
    default_classes = 3
    point_masses = 1
    without_point_mass = "poisson"
