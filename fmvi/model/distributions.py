"""The Pyro distributions that the model needs and Pyro lacks."""

import math
from typing import Any

import torch
from pyro.distributions import Gamma, TorchDistribution, constraints
from torch import Tensor

from fmvi.model.priors.tree import PrecisionTree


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
