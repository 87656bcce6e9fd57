"""Student t components."""

import math
from typing import Any

import torch
from scipy import special
from torch import Tensor

from fmvi.model.families.base import Family, Parameter


class StudentTFamily(Family):
    """y | class l is mu_l plus sigma times a t with `df` degrees of freedom."""

    name = "student_t"
    ordered_site = "mu"
    spread_site = "sigma"
    parameters = {"mu": Parameter("mu"), "sigma": Parameter("sigma")}
    log_spread_prior = (-1.0, 2.0)
    default_options = {"df": 4.0}

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> Tensor:
        df = self.options["df"]
        level = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
        return (level - s) - (df + 1) / 2 * ((y - u).square() * ((-2 * s).exp() / df)).log1p()

    def component(self, u: Tensor, s: Tensor) -> Any:
        return torch.distributions.StudentT(u.new_tensor(self.options["df"]), u, s.exp())

    def log_tails(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        if u.device.type != "cpu":  # SciPy would wait for the device
            return super().log_tails(y, u, s)
        df, z = self.options["df"], (y - u) * (-s).exp()
        at = z.detach()
        tails = [torch.from_numpy(special.stdtr(df, sign * at.numpy())).clamp(min=1e-100) for sign in (1, -1)]
        # Torch has no t distribution function. Its Taylor series about the same point gives the first two derivatives.
        density, change = self.log_component(at, at.new_zeros(()), at.new_zeros(())).exp(), z - at
        gain = density * change * (1 - (df + 1) * at / (df + at.square()) * change / 2)
        return (tails[0] + gain).log(), (tails[1] - gain).log()
