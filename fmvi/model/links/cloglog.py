"""The complementary log-log link."""

import torch
from torch import Tensor

from fmvi.model.links.stick import StickBreaking

SMALL = -30.0  # below it, log F(η) is η to all digits
LARGE = 40.0  # above it, 1 − F(η) is nothing, and its log would overflow in sums


class ComplementaryLogLog(StickBreaking):
    """F(η) = 1 − exp(−exp η)."""

    name = "cloglog"

    def log_tails(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_f = (-torch.expm1(-eta.clamp(SMALL, LARGE).exp())).log()
        return torch.where(eta < SMALL, eta, log_f), -eta.clamp(max=LARGE).exp()

    def quantile(self, p: Tensor) -> Tensor:
        return (-torch.log1p(-p)).log()
