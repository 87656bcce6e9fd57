"""The complementary log-log link."""

import torch
from torch import Tensor

from fmvi.kernels.links import LARGE, SMALL
from fmvi.model.links.stick import StickBreaking


class ComplementaryLogLog(StickBreaking):
    """F(η) = 1 − exp(−exp η)."""

    name = "cloglog"

    def log_tails(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_f = (-torch.expm1(-eta.clamp(SMALL, LARGE).exp())).log()
        return torch.where(eta < SMALL, eta, log_f), -eta.clamp(max=LARGE).exp()

    def quantile(self, p: Tensor) -> Tensor:
        return (-torch.log1p(-p)).log()
