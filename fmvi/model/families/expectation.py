"""Expectations over a family's parameters, which are independent normals on their unconstrained scales."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from fmvi.linalg.quadrature import gauss_hermite


class Moments(NamedTuple):
    """A parameter's mean and variance under q. For a draw of it, the variance is None."""

    mean: Tensor
    variance: Tensor = None  # type: ignore[assignment]


class Quadrature(NamedTuple):
    """A product of Gauss–Hermite rules, with `n_nodes` for each parameter that has a variance.

    Attributes:
        by_weights: differentiate in the first parameter's mean by moving the weights, and not the nodes (Stein's
            lemma). A density with a kink, such as Laplace's, then shows its curvature. It needs three nodes or more.
    """

    n_nodes: int
    by_weights: bool = False

    def __call__(self, function: Callable[..., Tensor], parameters: Sequence[Moments]) -> Tensor:
        """Return E function(*parameters). The first parameter has as many axes as the result."""
        rank = parameters[0].mean.ndim
        nodes, node_weights = hermite_rule(1, self.n_nodes, parameters[0].mean.device)
        points: list[Tensor] = []
        weights = node_weights.new_ones(())
        n_axes = 0
        for mean, variance in parameters:
            if variance is None:
                points.append(mean)
                continue
            shape = [-1] + [1] * (rank + n_axes)
            scores, sd = nodes.view(shape), variance.sqrt()
            weights = weights * node_weights.view(shape)
            if self.by_weights and not points:
                move = (mean - mean.detach()) / sd
                weights = weights * (scores * move - move.square() / 2).exp()
                mean = mean.detach()
            points.append(mean + sd * scores)
            n_axes += 1
        values = function(*points)
        return (weights * values).sum(tuple(range(n_axes))) if n_axes else values


@cache
def hermite_rule(n_dimensions: int, n_nodes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the Gauss–Hermite nodes of standard normals, (nodes, dimensions), and their weights."""
    nodes, weights = gauss_hermite(n_dimensions, n_nodes)
    with torch.inference_mode(False):
        return torch.tensor(nodes.T.copy(), device=device), torch.tensor(weights, device=device)
