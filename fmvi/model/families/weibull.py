"""Times to an event, which some subjects may never have."""

from typing import Any

import torch
from torch import Tensor

from fmvi.model.families.base import LARGEST_LOG, Family, Parameter
from fmvi.model.families.support import ABOVE_ZERO


class WeibullFamily(Family):
    """P(the event comes after t) = exp(−(t / scale_l)^shape). So u is the log of the scale."""

    name = "weibull"
    is_event = True
    support = ABOVE_ZERO
    ordered_site = "scale"
    spread_site = "shape"
    spread_power = -1.0
    parameters = {"scale": Parameter("scale"), "shape": Parameter("shape")}
    log_spread_prior = (0.0, 1.0)

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> Tensor:
        log_hazard = _log_cumulative_hazard(y, u, s)
        return s - y.log() + log_hazard - log_hazard.exp()

    def component(self, u: Tensor, s: Tensor) -> Any:
        return torch.distributions.Weibull(u.exp(), s.exp())

    def log_tails(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        hazard = _log_cumulative_hazard(y, u, s).exp()
        return (-(-hazard).expm1()).log(), -hazard


class CureWeibullFamily(WeibullFamily):
    """Class 0 is cured: it never has the event."""

    name = "cure_weibull"
    point_masses = 1
    without_point_mass = "weibull"


def _log_cumulative_hazard(y: Tensor, u: Tensor, s: Tensor) -> Tensor:
    return (s.exp() * (y.log() - u)).clamp(-LARGEST_LOG, LARGEST_LOG)
