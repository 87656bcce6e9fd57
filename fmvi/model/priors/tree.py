"""The form that all priors share: normal coefficients, whose precisions come from a tree of gammas.

    β_d ~ N(0, 1 / (precision_d × node(d)))        node_g ~ Gamma(shape_g, rate_g × parent(g))

A missing node or parent counts as 1. Every conditional is normal or gamma.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi.model.blocks import BlockFactor
from fmvi.model.factors import LOG_TWO_PI, GammaFactor, GaussianFactor, double

NO_NODE = -1
Beta = GaussianFactor | BlockFactor


class TreeBuilder:
    """Collects the nodes, parents first, and the node of each column."""

    def __init__(self, width: int) -> None:
        self.precision = np.ones(width)
        self.node_of_column = np.full(width, NO_NODE)
        self.shape: list[float] = []
        self.rate: list[float] = []
        self.parent: list[int] = []
        self.depth: list[int] = []
        self.start: list[float] = []

    def add_node(self, shape: float, rate: float = 1.0, parent: int = NO_NODE, start: float | None = None) -> int:
        """Add a Gamma(shape, rate × parent) variable, and return its number.

        Fits begin with it at `start`, which defaults to its mean given its parent's start.
        """
        self.start.append(start or shape / rate / (1.0 if parent == NO_NODE else self.start[parent]))
        self.shape.append(shape)
        self.rate.append(rate)
        self.parent.append(parent)
        self.depth.append(0 if parent == NO_NODE else self.depth[parent] + 1)
        return len(self.shape) - 1

    def cover(self, columns: Any, precision: float | np.ndarray = 1.0, node: int = NO_NODE) -> None:
        """Give these columns' coefficients the precision `precision` × `node`."""
        self.precision[columns] = precision
        self.node_of_column[columns] = node

    def finish(self) -> "PrecisionTree":
        """Return the tree as tensors."""
        n_slots = len(self.shape) + 1
        return PrecisionTree(
            precision=double(self.precision),
            node_of_column=torch.as_tensor(self.node_of_column % n_slots),
            shape=double(self.shape),
            rate=double(self.rate),
            parent=torch.tensor(self.parent, dtype=torch.int64) % n_slots,
            depth=torch.tensor(self.depth, dtype=torch.int64),
            start=double(self.start),
        )


@dataclass(frozen=True)
class PrecisionTree:
    """A prior on P coefficients with G nodes. Each class has nodes of its own, so values are (…, G).

    Attributes:
        precision: (P,), or (L − 1, P) if the classes differ.
        node_of_column: (P,). The index G stands for no node.
        shape, rate, parent, depth, start: (G,). The index G stands for no parent.
    """

    precision: Tensor
    node_of_column: Tensor
    shape: Tensor
    rate: Tensor
    parent: Tensor
    depth: Tensor
    start: Tensor

    @property
    def n_nodes(self) -> int:
        """G."""
        return self.shape.shape[0]

    def to(self, device: torch.device | str) -> "PrecisionTree":
        """Return the tree on a device."""
        return PrecisionTree(*(getattr(self, field.name).to(device) for field in fields(self)))

    def column_precision(self, nodes: Tensor) -> Tensor:
        """Return each coefficient's prior precision, (…, P), from the nodes' values or means."""
        return self.precision * _look_up(nodes, self.node_of_column, absent=1.0)

    def node_rate(self, nodes: Tensor) -> Tensor:
        """Return each node's prior rate, (…, G), from the nodes' values or means."""
        return self.rate * _look_up(nodes, self.parent, absent=1.0)

    def initial(self, n_gates: int) -> GammaFactor:
        """Return the factors that fits begin with."""
        shape = self.posterior_shape.repeat(n_gates, 1)
        return GammaFactor(shape, shape / self.start)

    @cached_property
    def posterior_shape(self) -> Tensor:
        """The shape of each node's conditional, which does not depend on the data, (G,)."""
        return self._shape_from_nodes + self._sum_over_columns(self.precision.new_full(self.node_of_column.shape, 0.5))

    def kl(self, beta: Beta, nodes: GammaFactor) -> Tensor:
        """Return the KL divergence of q(β) q(nodes) from the prior."""
        log_precision = self.precision.log() + _look_up(nodes.mean_log, self.node_of_column, absent=0.0)
        squares = self.column_precision(nodes.mean) * (beta.mean.square() + beta.variance)
        kl = 0.5 * (LOG_TWO_PI + squares - log_precision).sum() - beta.entropy()
        if not self.n_nodes:
            return kl
        log_rate = self.rate.log() + _look_up(nodes.mean_log, self.parent, absent=0.0)
        return kl - nodes.entropy() - nodes.expected_log_density(self.shape, self.node_rate(nodes.mean), log_rate)

    def target(self, beta: Beta, nodes: GammaFactor) -> GammaFactor:
        """Return the best factor for each node, with β and the other nodes held."""
        if not self.n_nodes:
            return nodes
        squares = self._sum_over_columns(self.precision * (beta.mean.square() + beta.variance) / 2)
        return GammaFactor(self.posterior_shape.expand_as(squares), squares + self._rate_from_nodes(nodes.mean))

    def leap(self, beta: Beta, nodes: GammaFactor) -> GammaFactor:
        """Return an update with the fixed points of `target`, which is far quicker where the prior dominates.

        It is MacKay's: a coefficient counts only as far as the data determine it. `beta` must be the best
        factor under `nodes`.
        """
        mean = nodes.mean
        determined = (1 - self.column_precision(mean) * beta.variance).clamp(min=0)
        shape = self._shape_from_nodes + self._sum_over_columns(determined / 2)
        squares = self._sum_over_columns(self.precision * beta.mean.square() / 2)
        # Parents and children take turns: moving both at once would oscillate.
        for level in self._alternate_levels:
            mean = torch.where(level, shape / (squares + self._rate_from_nodes(mean)), mean)
        return GammaFactor(self.posterior_shape.expand_as(mean), self.posterior_shape / mean)

    def information(self, beta: GaussianFactor, nodes: GammaFactor) -> Tensor:
        """Return the prior's part of the bound's negative Hessian, in β's means and then the nodes' log means.

        β's covariance follows the nodes. Were it held, each scale would seem known to within its prior.
        """
        mean, precision = nodes.mean, self.column_precision(nodes.mean)
        one_hot = torch.eye(self.n_nodes + 1, dtype=mean.dtype, device=mean.device)[:, :-1]
        weights = precision[..., None] * one_hot[self.node_of_column]  # (L − 1, P, G)
        edges = (self.node_rate(mean) * mean)[..., None] * one_hot[self.parent]
        following = weights.mT @ (beta.scale @ beta.scale.mT).square() @ weights / 2
        among_nodes = (mean * self.target(beta, nodes).rate).diag_embed() + edges + edges.mT - following

        def by_class(blocks: Tensor) -> Tensor:
            return torch.block_diag(blocks.new_zeros((0, 0)), *blocks)

        between = by_class(beta.mean[..., None] * weights)
        top = torch.cat([precision.flatten().diag(), between], dim=1)
        return torch.cat([top, torch.cat([between.T, by_class(among_nodes)], dim=1)])

    @cached_property
    def is_leaf(self) -> Tensor:
        """Which nodes have no node below them, (G,)."""
        return self._sum_into_nodes(torch.ones_like(self.shape), self.parent) == 0

    def log_marginal(self, beta: Tensor, nodes: Tensor) -> Tensor:
        """Return the log prior of S draws, (S,), with the leaves integrated out. Their values must be 1."""
        log_nodes, rate, shape = nodes.log(), self.node_rate(nodes), self.posterior_shape
        squares = self.precision * beta.square() / 2
        node_squares = self._sum_over_columns(squares)
        leaves = shape.lgamma() - shape * (rate + node_squares).log()
        others = (shape - self._shape_from_nodes + self.shape - 1) * log_nodes - (rate + node_squares) * nodes
        gammas = self.shape * rate.log() - self.shape.lgamma() + torch.where(self.is_leaf, leaves, others)
        normals = (self.precision.log() - LOG_TWO_PI) / 2 - squares * (self.node_of_column == self.n_nodes)
        return gammas.sum((1, 2)) + normals.sum((1, 2))

    @cached_property
    def _alternate_levels(self) -> tuple[Tensor, ...]:
        odd = self.depth % 2 == 1
        return (odd, ~odd, odd) if odd.any() else (~odd,)

    @cached_property
    def _shape_from_nodes(self) -> Tensor:
        return self.shape + self._sum_into_nodes(self.shape, self.parent)

    def _rate_from_nodes(self, nodes: Tensor) -> Tensor:
        return self.node_rate(nodes) + self._sum_into_nodes(self.rate * nodes, self.parent)

    def _sum_over_columns(self, values: Tensor) -> Tensor:
        return self._sum_into_nodes(values, self.node_of_column)

    def _sum_into_nodes(self, values: Tensor, index: Tensor) -> Tensor:
        return values.new_zeros((*values.shape[:-1], self.n_nodes + 1)).index_add(-1, index, values)[..., :-1]


def _look_up(nodes: Tensor, index: Tensor, absent: float) -> Tensor:
    return torch.cat([nodes, nodes.new_full((*nodes.shape[:-1], 1), absent)], dim=-1).index_select(-1, index)
