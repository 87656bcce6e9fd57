"""Solve a linear system that is known only by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

from fmvi._utils.process_group import ProcessGroup

Product = Callable[[Tensor], Tensor]
MOST_STEPS = 100
TOLERANCE = 1e-3  # a Newton step may be inexact, since the next one mends it


def solve(
    times: Product,
    precondition: Product,
    right: Tensor,
    processes: ProcessGroup,
    steps: int | None = None,
    tolerance: float = TOLERANCE,
) -> Tensor:
    """Return x with A x ≈ `right`, for each class's positive definite A. Vectors are (classes, P).

    Args:
        processes: those that compute the products together.
        steps: take exactly this many, which needs no value from the device. The default is to stop when the
            preconditioned residual's square is below `tolerance` of its first.
    """
    x, residual = torch.zeros_like(right), right
    direction = precondition(residual)
    size = first = _dot(residual, direction)
    for _ in range(steps or MOST_STEPS):
        image = times(direction)
        length = _ratio(size, _dot(direction, image))
        x, residual = x + length * direction, residual - length * image
        preconditioned = precondition(residual)
        previous, size = size, _dot(residual, preconditioned)
        if steps is None and not processes.agree(size.sum() - tolerance * first.sum()) > 0:
            break
        direction = preconditioned + _ratio(size, previous) * direction
    return x


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0.0)
