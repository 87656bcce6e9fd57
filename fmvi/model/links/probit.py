"""The probit link."""

import math

import torch
from torch import Tensor

from fmvi.model.links.stick import StickBreaking


class Probit(StickBreaking):
    """F is the standard normal distribution function."""

    name = "probit"

    def log_tails(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return torch.special.log_ndtr(eta), torch.special.log_ndtr(-eta)

    def quantile(self, p: Tensor) -> Tensor:
        return torch.special.ndtri(p)

    def slopes(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        # Autograd's φ / Φ loses its digits far out in a tail.
        return _hazard(-eta), -_hazard(eta)


def _hazard(eta: Tensor) -> Tensor:
    """Return φ(η) / (1 − Φ(η)). It is below 10⁻¹⁷ where the clamp acts."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(eta.clamp(min=-9) / math.sqrt(2))
