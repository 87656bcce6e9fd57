"""Log-normal components, alone or after a point mass at zero."""

from typing import Any

import torch
from torch import Tensor

from fmvi.linalg.quadrature import LOG_TWO_PI
from fmvi.model.families.base import Family, Parameter
from fmvi.model.families.normal import normal_log_tails
from fmvi.model.families.support import ABOVE_ZERO, POSITIVE


class LognormalFamily(Family):
    """Amounts with the mean mean_l, whose log is normal with the sd sigma."""

    name = "lognormal"
    support = ABOVE_ZERO
    ordered_site = "mean"
    spread_site = "sigma"
    parameters = {"mean": Parameter("mean"), "sigma": Parameter("sigma")}
    log_spread_prior = (-0.5, 1.0)

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> Tensor:
        variance = (2 * s).exp()
        return -0.5 * (y.log() - u + variance / 2).square() / variance - (s + y.log() + LOG_TWO_PI / 2)

    def component(self, u: Tensor, s: Tensor) -> Any:
        return torch.distributions.LogNormal(u - (2 * s).exp() / 2, s.exp())

    def log_tails(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return normal_log_tails((y.log() - u + (2 * s).exp() / 2) * (-s).exp())


class ZeroLognormalFamily(LognormalFamily):
    """Class 0 is the zeros."""

    name = "zero_lognormal"
    point_masses = 1
    support = POSITIVE
