"""The Pyro distributions that the model needs and Pyro lacks."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import Gamma, TorchDistribution, constraints
from torch import Tensor

from fmvi.model.priors.tree import PrecisionTree

REDRAWS = 200  # a class with less of its mass in range than this finds has nearly all of that at the range's end


class Sorted(TorchDistribution):
    """The order statistics of a vector of independent, identically distributed values."""

    arg_constraints: dict[str, Any] = {}
    has_rsample = True

    def __init__(self, entries: Any) -> None:
        self.entries = entries
        super().__init__(event_shape=entries.batch_shape, validate_args=False)

    @property
    def support(self) -> Any:
        is_real = self.entries.support is constraints.real
        return constraints.ordered_vector if is_real else constraints.positive_ordered_vector

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.entries.rsample(sample_shape).sort(-1).values

    def log_prob(self, value: Tensor) -> Tensor:
        density = self.entries.log_prob(value).sum(-1) + math.lgamma(value.shape[-1] + 1)
        return density.masked_fill((value.diff(dim=-1) < 0).any(-1), -math.inf)


class ZeroOr(TorchDistribution):
    """Zero where `is_component` is false, and elsewhere `component`, which gives zero no mass unless it `is_count`."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.nonnegative

    def __init__(self, is_component: Tensor, component: Any, is_count: bool) -> None:
        shape = torch.broadcast_shapes(is_component.shape, component.batch_shape)
        self.is_component, self.component, self.is_count = is_component, component.expand(shape), is_count
        super().__init__(shape, validate_args=False)

    def expand(self, batch_shape: torch.Size, _instance: Any = None) -> "ZeroOr":
        return ZeroOr(self.is_component.expand(batch_shape), self.component, self.is_count)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.component.sample(sample_shape) * self.is_component

    def log_prob(self, value: Tensor) -> Tensor:
        is_possible = torch.ones_like(value, dtype=torch.bool) if self.is_count else value > 0
        density = self.component.log_prob(value.where(is_possible, 1.0)).masked_fill(~is_possible, -math.inf)
        return torch.where(self.is_component, density, (value == 0).to(density.dtype).log())


class Recorded(TorchDistribution):
    """A distribution whose values are truncated, then censored or rounded, and then raised to `least`.

    `recording` is the family's `Recording`.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real

    def __init__(self, exact: Any, log_density: Callable[[Tensor], Tensor], recording: Any, least: Any) -> None:
        self.exact, self.log_density, self.recording, self.least = exact, log_density, recording, least
        super().__init__(exact.batch_shape, validate_args=False)

    def expand(self, batch_shape: torch.Size, _instance: Any = None) -> "Recorded":
        return Recorded(self.exact.expand(batch_shape), self.log_density, self.recording, self.least)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        y, (*_, least, most) = self.recording.apply(self.exact.sample(sample_shape)), self.recording
        for _ in range(REDRAWS if self.recording.is_truncated else 0):
            if not (is_outside := y != y.clamp(least, most)).any():
                break
            y = torch.where(is_outside, self.recording.apply(self.exact.sample(sample_shape)), y)
        y = y.clamp(least, most) if self.recording.is_truncated else y
        return y if self.least is None else y.clamp(min=self.least)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_density(value).expand(torch.broadcast_shapes(value.shape, self.batch_shape))


class GammaTree(TorchDistribution):
    """The joint prior of every class's shrinkage nodes, (classes, G)."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.positive, 2)
    has_rsample = True

    def __init__(self, tree: PrecisionTree, n_classes: int) -> None:
        self.tree = tree
        super().__init__(event_shape=torch.Size((n_classes, tree.n_nodes)), validate_args=False)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        nodes = self.tree.shape.new_ones((*sample_shape, *self.event_shape))
        for depth in self.tree.depth.unique():
            nodes = torch.where(self.tree.depth == depth, self._given_parents(nodes).rsample(), nodes)
        return nodes

    def log_prob(self, value: Tensor) -> Tensor:
        return self._given_parents(value).log_prob(value).sum((-2, -1))

    def _given_parents(self, nodes: Tensor) -> Any:
        return Gamma(self.tree.shape, self.tree.node_rate(nodes), validate_args=False)
