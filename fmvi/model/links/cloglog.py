"""The complementary log-log link."""

import torch
from torch import Tensor

from fmvi.model.links.stick import StickBreaking

SMALL, LARGE = -30.0, 40.0


class ComplementaryLogLog(StickBreaking):
    """F(η) = 1 − exp(−exp η)."""

    name = "cloglog"

    def log_tails(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        # Below SMALL, log F is η itself. Above LARGE, 1 − F is zero to any precision, and its log only stays finite.
        log_f = (-torch.expm1(-eta.clamp(SMALL, LARGE).exp())).log()
        return torch.where(eta < SMALL, eta, log_f), -eta.clamp(max=LARGE).exp()

    def quantile(self, p: Tensor) -> Tensor:
        return (-torch.log1p(-p)).log()
