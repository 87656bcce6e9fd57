"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994), for several fits at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

LENGTH = 10  # secants, within the usual 3 to 20
MOST_VALUES = 1 << 25  # fewer secants are kept when the covariance is large


class Point(NamedTuple):
    """A position, the ELBO's gradient there, and the plain step from it, each (…, D)."""

    position: Tensor
    gradient: Tensor
    plain_step: Tensor


@dataclass
class Secants:
    """The last M changes between two points. A new one overwrites the oldest, in place.

    Attributes:
        moves: S, (…, M, D), the changes in position.
        gradient_drops, step_drops: Y and HY, the decreases in the gradient and in the plain step.
        inverse: (…, M, M), of the matrix that has s_i'y_j where i is no newer than j, and 0 elsewhere.
            A secant whose row and column are 0 has no effect.
        count: how many have been added.
    """

    moves: Tensor
    gradient_drops: Tensor
    step_drops: Tensor
    inverse: Tensor
    count: int = 0

    @classmethod
    def none(cls, position: Tensor) -> "Secants":
        """Return an empty memory for positions like this one."""
        *fits, size = position.shape
        length = min(LENGTH, max(MOST_VALUES // position.numel(), 3))
        moves, gradient_drops, step_drops = position.new_zeros((3, *fits, length, size))
        return cls(moves, gradient_drops, step_drops, position.new_zeros((*fits, length, length)))

    def __getitem__(self, fits: Any) -> "Secants":
        tensors = self.moves, self.gradient_drops, self.step_drops, self.inverse
        return Secants(*(tensor[fits] for tensor in tensors), self.count)  # type: ignore[call-arg, arg-type]

    def add(self, old: Point, new: Point) -> Tensor:
        """Remember a change for each fit whose ELBO is concave along it, and return s'y, (…,), which says so."""
        slot = self.count % self.inverse.shape[-1]
        self.count += 1
        torch.sub(new.position, old.position, out=self.moves[..., slot, :])
        torch.sub(old.plain_step, new.plain_step, out=self.step_drops[..., slot, :]).nan_to_num_(0.0, 0.0, 0.0)
        drop = torch.sub(old.gradient, new.gradient, out=self.gradient_drops[..., slot, :]).nan_to_num_(0.0, 0.0, 0.0)
        products = drop.unsqueeze(-2) @ self.moves.mT  # (…, 1, M)
        curvature = products[..., slot]

        # The inverse of a triangular matrix loses its oldest row and column, and gains a column.
        self.inverse[..., slot, :].zero_()
        column = self.inverse[..., slot]
        column.zero_()
        entries = (products @ self.inverse.mT).squeeze(-2)
        entries[..., slot] = -1.0
        column.copy_(torch.where(curvature > 0, entries / -curvature, 0.0))
        return curvature.squeeze(-1)

    def forget(self, fits: Tensor) -> None:
        """Empty the memory of the fits in a mask, (…,)."""
        self.inverse.masked_fill_(fits[..., None, None], 0.0)

    def direction(self, point: Point, correct: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Return the quasi-Newton step, (…, D).

        Args:
            correct: returns what a better preconditioner would add to the plain step of a gradient.
        """
        gradient = point.gradient.unsqueeze(-2)
        alphas = gradient @ self.moves.mT @ self.inverse.mT  # (…, 1, M), as in the two-loop recursion
        step = point.plain_step.unsqueeze(-2) - alphas @ self.step_drops
        if correct is not None:
            step = step + correct(gradient - alphas @ self.gradient_drops)
        diagonal = self.inverse.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)  # 1 / s'y
        wanted = (alphas / diagonal).nan_to_num(0.0) - step @ self.gradient_drops.mT
        return (step + wanted @ self.inverse @ self.moves).squeeze(-2)
