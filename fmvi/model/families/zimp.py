"""The zero-inflated mixture of Poissons."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from fmvi.data.arrays import locate
from fmvi.errors import InputError
from fmvi.model.factors import Factors, GammaFactor
from fmvi.model.families.base import Family, Parameter

LARGEST_COUNT = 1e9  # beyond it, y log λ − log y! loses the digits that the bound needs


class ZimpFamily(Family):
    """Class 0 is always zero, and y | class l ~ Poisson(rate_l) for the others."""

    name = "zimp"
    default_classes = 3
    point_masses = 1
    ordered_site = "rate"
    parameters = {"rate": Parameter("rate")}

    @classmethod
    def for_response(cls, y: np.ndarray, n_classes: int) -> Self:
        shape = torch.full((n_classes - 1,), 0.5, dtype=torch.float64)
        return cls({"rate": GammaFactor(shape, shape / y.max())})

    @classmethod
    def check_response(cls, y: np.ndarray) -> None:
        faults = {"negative": y < 0, "fractional": y != np.floor(y), "too large": y > LARGEST_COUNT}
        for fault, flagged in faults.items():
            if flagged.any():
                raise InputError(
                    f"y is {fault} ({float(y[flagged][0])!r}) at {locate(flagged)}, but the zimp family needs "
                    f"counts: whole numbers from 0 to {LARGEST_COUNT:,.0f}. Correct it, or use family='normal'."
                )

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor) -> Any:
        from pyro.distributions import Delta, MaskedMixture, Poisson
        from pyro.ops.indexing import Vindex

        # Class 0 borrows a rate that the mask hides: a rate of 0 would give NaN gradients.
        rate = Vindex(draws["rate"])[..., (classes - 1).clamp(min=0)]
        return MaskedMixture(classes > 0, Delta(torch.zeros_like(rate)), Poisson(rate))

    def expected_log_density(self, q: Factors, y: Tensor) -> Tensor:
        rate = q["rate"]
        return _with_point_mass(y * rate.mean_log[:, None] - rate.mean[:, None] - (y + 1).lgamma(), y)

    def log_predictive(self, q: Factors, y: Tensor) -> Tensor:
        # A Poisson with a gamma rate is negative binomial.
        shape, rate = q["rate"].shape[:, None], q["rate"].rate[:, None]
        ways = (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()
        return _with_point_mass(ways - shape * (1 / rate).log1p() - y * rate.log1p(), y)

    def statistics(self, responsibilities: Tensor, y: Tensor) -> Tensor:
        return torch.stack([responsibilities[1:].sum(1), responsibilities[1:] @ y])

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        count, total = statistics
        prior = self.priors["rate"]
        return {"rate": GammaFactor(prior.shape + total, prior.rate + count)}

    def scores(self, q: Factors, y: Tensor) -> Tensor:
        return torch.eye(self.n_classes, dtype=y.dtype)[1:, :, None] * (y - q["rate"].mean[:, None])[:, None]

    def information(self, q: Factors, statistics: Tensor) -> Tensor:
        return (q["rate"].mean * self.targets(q, statistics)["rate"].rate).diag()

    def log_density(self, draws: Mapping[str, Tensor], y: Tensor) -> Tensor:
        rate = draws["rate"].T[..., None]
        return _with_point_mass(y * rate.log() - rate - (y + 1).lgamma(), y)

    def simulate(self, draws: Mapping[str, np.ndarray], classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.take_along_axis(np.pad(draws["rate"], [(0, 0), (1, 0)]), classes, axis=1))


def _with_point_mass(log_densities: Tensor, y: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(log_densities[:1]).masked_fill(y > 0, -torch.inf), log_densities])
