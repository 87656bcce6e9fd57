"""A point mass at zero, then gamma components."""

from typing import Any

from torch import Tensor

from fmvi._utils.imports import pyro_distributions
from fmvi.model.families.base import Parameter
from fmvi.model.families.general import GeneralFamily
from fmvi.model.families.support import POSITIVE


class ZeroGammaFamily(GeneralFamily):
    """Class 0 is the zeros. The others are gamma, with the mean mean_l and the variance mean_l² / shape."""

    name = "zero_gamma"
    point_masses = 1
    support = POSITIVE
    ordered_site = "mean"
    spread_site = "shape"
    parameters = {"mean": Parameter("mean"), "shape": Parameter("shape")}

    def log_component(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        shape, log_ratio = s.exp(), y.log() - u
        return shape * (log_ratio - log_ratio.exp()) + (shape * s - shape.lgamma() - y.log())

    def component(self, u: Tensor, s: Tensor) -> Any:
        return pyro_distributions().Gamma(s.exp(), (s - u).exp())
