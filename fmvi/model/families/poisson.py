"""Poisson components, alone or after a point mass at zero."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from fmvi.model.factors import Factors, GammaFactor
from fmvi.model.families.base import Family, Parameter, pick
from fmvi.model.families.general import GeneralFamily
from fmvi.model.families.support import COUNTS
from fmvi.model.rows import Rows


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
    def default_priors(cls, rows: Rows, n_components: int, own_spreads: bool) -> Factors:
        shape = torch.full((n_components,), 0.5, dtype=torch.float64)
        return {"rate": GammaFactor(shape, shape / (rows._response / _exposure(rows)).max())}

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        from pyro.distributions import Delta, MaskedMixture, Poisson

        # A point mass borrows a rate that the mask hides: a rate of 0 would give NaN gradients.
        rate = pick(draws["rate"], (classes - self.point_masses).clamp(min=0)) * _exposure(rows)
        if not self.point_masses:
            return Poisson(rate)
        return MaskedMixture(classes > 0, Delta(torch.zeros_like(rate)), Poisson(rate))

    def expected_log_density(self, q: Factors, rows: Rows) -> Tensor:
        return self._log_density(q["rate"].mean_log[:, None], q["rate"].mean[:, None], rows)

    def log_predictive(self, q: Factors, covariance: Tensor, rows: Rows) -> Tensor:
        # A Poisson with a gamma rate is negative binomial.
        y, gamma = rows._response, self._marginal_factors(q, covariance)["rate"]
        shape, rate = gamma.shape[:, None], gamma.rate[:, None] / _exposure(rows)
        ways = (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()
        return self._with_point_mass(ways - shape * (1 / rate).log1p() - y * rate.log1p(), y)

    def statistics(self, q: Factors, r: Tensor, rows: Rows) -> Tensor:
        r = r[self.point_masses :]
        return torch.stack([r.sum(1) if rows.exposure is None else r @ rows.exposure, r @ rows._response])

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        exposure, total = statistics
        prior = self.priors["rate"]
        return {"rate": GammaFactor(prior.shape + total, prior.rate + exposure)}

    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        rate, owner = q["rate"].mean, torch.eye(self.n_classes, dtype=r.dtype)[self.point_masses :, :, None]
        scores = owner * (rows._response - rate[:, None] * _exposure(rows))[:, None]
        return scores, (rate * self.statistics(q, r, rows)[0]).diag()

    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        rate = draws["rate"].T[..., None]
        return self._log_density(rate.log(), rate, rows)

    def _log_density(self, log_rate: Tensor, rate: Tensor, rows: Rows) -> Tensor:
        y = rows._response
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
        from pyro.distributions import Poisson

        return Poisson(u.exp())


class ZimpRegression(PoissonRegression):
    """The same after a point mass."""

    name = "zimp"
    point_masses = 1


def _exposure(rows: Rows) -> Tensor | float:
    return 1.0 if rows.exposure is None else rows.exposure
