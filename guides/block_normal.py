"""The Pyro distribution of a `BlockFactor`."""

from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor


class BlockNormal(TorchDistribution):
    """Every class's coefficients, (gates, P), under a `BlockFactor`."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, factor: Any) -> None:
        self.blocks = factor.blocks
        self.parts = [part.distribution() for part in factor.parts]
        super().__init__(event_shape=factor.mean.shape, validate_args=False)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return torch.cat([part.rsample(sample_shape).flatten(-2) for part in self.parts], dim=-1)

    def log_prob(self, value: Tensor) -> Tensor:
        pairs = zip(self.parts, self.blocks.vectors(value), strict=True)
        return torch.stack([part.log_prob(values).sum((-2, -1)) for part, values in pairs]).sum(0)
