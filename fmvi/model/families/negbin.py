"""Negative binomial components, alone or after a point mass at zero."""

from typing import Any

import torch
from torch import Tensor

from fmvi.model.families.base import Family, Parameter
from fmvi.model.families.support import COUNTS


class NegbinFamily(Family):
    """Counts with the mean m = rate_l × exposure, and the variance m + m² / size."""

    name = "negbin"
    support = COUNTS
    ordered_site = "rate"
    spread_site = "size"
    parameters = {"rate": Parameter("rate"), "size": Parameter("size")}

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> Tensor:
        size = s.exp()
        ways = (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()
        return ways + y * (u - s) + (y + size) * torch.nn.functional.logsigmoid(s - u)

    def component(self, u: Tensor, s: Tensor) -> Any:
        return torch.distributions.NegativeBinomial(s.exp(), logits=u - s)


class ZinbFamily(NegbinFamily):
    """The zero-inflated negative binomial: class 0 is always zero."""

    name = "zinb"
    point_masses = 1
    without_point_mass = "negbin"
