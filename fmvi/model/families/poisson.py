"""Poisson components, alone or after a point mass at zero."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from fmvi._utils.imports import pyro_distributions
from fmvi.design.rows import Rows
from fmvi.model.exponential_family import Distributions, Gamma
from fmvi.model.families.base import Family, Parameter, pick
from fmvi.model.families.general import GeneralFamily, exposure_of
from fmvi.model.families.support import COUNTS
from fmvi.model.families.ties import Ties


class PoissonFamily(Family):
    """y | class l ~ Poisson(rate_l × exposure)."""

    name = "poisson"
    support = COUNTS
    ordered_site = "rate"
    parameters = {"rate": Parameter("rate")}

    @classmethod
    def with_regression(cls) -> type[Family]:
        return ZimpRegression if cls.point_masses else PoissonRegression

    @classmethod
    def with_intervals(cls) -> type[Family]:
        return cls.with_regression()

    @classmethod
    def default_priors(cls, rows: Rows, n_components: int, ties: Ties | None) -> Distributions:
        shape = rows.response.new_full((n_components,), 0.5)
        return {"rate": Gamma(shape, shape / (rows.response / exposure_of(rows)).max())}

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        dist = pyro_distributions()
        # A point mass borrows a rate that the mask hides: a rate of 0 would give NaN gradients.
        rate = pick(draws["rate"], (classes - self.point_masses).clamp(min=0)) * exposure_of(rows)
        if not self.point_masses:
            return dist.Poisson(rate)
        return dist.MaskedMixture(classes > 0, dist.Delta(torch.zeros_like(rate)), dist.Poisson(rate))

    def expected_log_density(self, q: Distributions, rows: Rows) -> Tensor:
        return self._log_density(
            self.against_rows("rate", q["rate"].mean_log), self.against_rows("rate", q["rate"].mean), rows
        )

    def log_predictive(self, q: Distributions, root: Tensor, rows: Rows) -> Tensor:
        # A Poisson with a gamma rate is negative binomial.
        y, gamma = rows.response, q["rate"]
        shape, rate = gamma.shape[:, None], gamma.rate[:, None] / exposure_of(rows)
        ways = (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()
        return self._with_point_mass(ways - shape * (1 / rate).log1p() - y * rate.log1p(), y)

    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        rate = draws["rate"].T[..., None]
        return self._log_density(rate.log(), rate, rows)

    def _log_density(self, log_rate: Tensor, rate: Tensor, rows: Rows) -> Tensor:
        y = rows.response
        if rows.exposure is not None:
            log_rate, rate = log_rate + rows.exposure.log(), rate * rows.exposure
        return self._with_point_mass(y * log_rate - rate - (y + 1).lgamma(), y)


class ZimpFamily(PoissonFamily):
    """The zero-inflated mixture of Poissons: class 0 is always zero."""

    name = "zimp"
    default_classes = 3
    point_masses = 1
    without_point_mass = "poisson"


class PoissonRegression(GeneralFamily):
    """y | class l ~ Poisson(rate_l × exp(z'slope_l) × exposure)."""

    name = "poisson"
    support = COUNTS
    ordered_site = "rate"
    parameters = {"rate": Parameter("rate")}

    def log_component(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        return y * u - u.exp() - (y + 1).lgamma()

    def component(self, u: Tensor, s: Tensor) -> Any:
        return pyro_distributions().Poisson(u.exp())


class ZimpRegression(PoissonRegression):
    """The same after a point mass."""

    name = "zimp"
    point_masses = 1
    without_point_mass = "poisson"
