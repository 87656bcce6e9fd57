"""Student t components."""

import math
from typing import Any

from torch import Tensor

from fmvi._utils.imports import pyro_distributions
from fmvi.model.families.base import Parameter
from fmvi.model.families.general import GeneralFamily


class StudentTFamily(GeneralFamily):
    """y | class l is mu_l plus sigma times a t with `df` degrees of freedom."""

    name = "student_t"
    ordered_site = "mu"
    spread_site = "sigma"
    parameters = {"mu": Parameter("mu"), "sigma": Parameter("sigma")}
    log_spread_prior = (-1.0, 2.0)
    default_options = {"df": 4.0}

    def log_component(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        df = self.options["df"]
        level = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
        return (level - s) - (df + 1) / 2 * ((y - u).square() * ((-2 * s).exp() / df)).log1p()

    def component(self, u: Tensor, s: Tensor) -> Any:
        return pyro_distributions().StudentT(u.new_tensor(self.options["df"]), u, s.exp())
