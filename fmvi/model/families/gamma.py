"""Gamma components, alone or after a point mass at zero."""

from typing import Any

import torch
from torch import Tensor

from fmvi.model.families.base import Family, Parameter
from fmvi.model.families.support import ABOVE_ZERO, POSITIVE

SHAPE_STEP = 1e-3  # in its log


class GammaFamily(Family):
    """Amounts with the mean mean_l, and the variance mean_l² / shape."""

    name = "gamma"
    support = ABOVE_ZERO
    ordered_site = "mean"
    spread_site = "shape"
    spread_power = -0.5
    parameters = {"mean": Parameter("mean"), "shape": Parameter("shape")}

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> Tensor:
        shape, log_ratio = s.exp(), y.log() - u
        return shape * (log_ratio - log_ratio.exp()) + (shape * s - shape.lgamma() - y.log())

    def component(self, u: Tensor, s: Tensor) -> Any:
        return torch.distributions.Gamma(s.exp(), (s - u).exp())

    def log_tails(self, y: Tensor, u: Tensor, s: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        def at(shape: Tensor) -> Tensor:
            x = (shape * y * (-u).exp()).clamp(1e-100, 1e100)
            return (
                torch.stack([torch.special.gammainc(shape, x), torch.special.gammaincc(shape, x)])
                .clamp(min=1e-100)
                .log()
            )

        tails = at(s.detach().exp())
        if s.requires_grad:
            # Torch has no derivative in the shape, so a parabola through three shapes stands in for the tails.
            before, after = (at((s.detach() + step).exp()) for step in (-SHAPE_STEP, SHAPE_STEP))
            steps = (s - s.detach()) / SHAPE_STEP
            tails = tails + (after - before) / 2 * steps + (after - 2 * tails + before) / 2 * steps.square()
        return tails[0], tails[1]


class ZeroGammaFamily(GammaFamily):
    """Class 0 is the zeros."""

    name = "zero_gamma"
    point_masses = 1
    support = POSITIVE
