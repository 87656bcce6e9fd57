"""The form that all priors share: normal coefficients, whose precisions come from a tree of gammas.

    β_d ~ N(0, 1 / (precision_d × node(d)))        node_g ~ Gamma(shape_g, rate_g × parent(g))

A missing node or parent counts as 1. Every conditional is normal or gamma.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.linalg.dense import double
from fmvi.linalg.quadrature import LOG_TWO_PI
from fmvi.model.priors.dense import split_precision

NO_NODE = -1
LEVEL_TURNS = 3  # of parents and children in one update. With 3 in place of 1, a small fit takes a quarter fewer steps.


class TreeBuilder:
    """Collects the nodes, parents first, and the node of each column.

    Attributes:
        contrasts, contrast_precisions: (C, P) and (C,), what dense precisions add to the diagonal one.
    """

    def __init__(self, width: int) -> None:
        self.precision = np.ones(width)
        self.node_of_column = np.full(width, NO_NODE)
        self.contrasts = np.zeros((0, width))
        self.contrast_precisions = np.zeros(0)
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
        """Give these columns' coefficients the precision `precision` × `node`.

        For K columns, `precision` is a number, (K,), or a dense (K, K), such as a Gaussian process's. A dense one takes
        no node, and cannot cover the intercept.
        """
        if np.ndim(precision) == 2:
            precision = self._add_dense(np.arange(len(self.precision))[columns], np.asarray(precision, float), node)
        self.precision[columns] = precision
        self.node_of_column[columns] = node

    def _add_dense(self, columns: np.ndarray, matrix: np.ndarray, node: int) -> np.ndarray:
        """Keep all of a dense precision but a diagonal part, and return that."""
        if node != NO_NODE or 0 in columns:
            raise InputError("A dense precision takes no node, and cannot cover the intercept, which is column 0.")
        split = split_precision(matrix, len(columns))
        contrasts = np.zeros((len(columns), len(self.precision)))
        contrasts[:, columns] = split.contrasts
        self.contrasts = np.vstack([self.contrasts, contrasts])
        self.contrast_precisions = np.append(self.contrast_precisions, split.precisions)
        return split.diagonal

    def finish(self) -> "PrecisionTree":
        """Return the tree as tensors."""
        n_slots = len(self.shape) + 1
        return PrecisionTree(
            precision=double(self.precision),
            node_of_column=torch.from_numpy(self.node_of_column % n_slots),
            shape=double(self.shape),
            rate=double(self.rate),
            parent=torch.tensor(self.parent, dtype=torch.int64, device="cpu") % n_slots,
            depth=torch.tensor(self.depth, dtype=torch.int64, device="cpu"),
            start=double(self.start),
        )


@dataclass(frozen=True)
class PrecisionTree:
    """A prior on P coefficients with G nodes. Each class has nodes of its own, so values are (…, G).

    Attributes:
        precision: (P,), or (classes, P) if the classes differ.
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
        return self._of_columns.times(nodes)

    def node_rate(self, nodes: Tensor) -> Tensor:
        """Return each node's prior rate, (…, G), from the nodes' values or means."""
        return self._of_children.times(nodes)

    @cached_property
    def log_normaliser(self) -> Tensor:
        """The part of one class's log density that depends on no coefficient and no node."""
        of_nodes = self.shape * self.rate.log() - self.shape.lgamma()
        return (self.precision.log() - LOG_TWO_PI).sum(-1) / 2 + of_nodes.sum()

    @cached_property
    def posterior_shape(self) -> Tensor:
        """The shape of each node's conditional, which does not depend on the data, (G,)."""
        return self.shape_from_nodes + self.sum_over_columns(self.precision.new_full(self.node_of_column.shape, 0.5))

    @cached_property
    def alternate_levels(self) -> tuple[Tensor, ...]:
        """Masks of the nodes at odd and at even depths, in the order of updating."""
        odd = self.depth % 2 == 1
        return (odd, ~odd) * LEVEL_TURNS if odd.any() else (~odd,)

    @cached_property
    def is_leaf(self) -> Tensor:
        """Which nodes have no node below them, (G,)."""
        return self._sum_into_nodes(torch.ones_like(self.shape), self.parent) == 0

    def log_marginal(self, beta: Tensor, nodes: Tensor) -> Tensor:
        """Return the log prior of S draws, (S,), with the leaves integrated out. Their values must be 1."""
        log_nodes, rate, shape = nodes.log(), self.node_rate(nodes), self.posterior_shape
        squares = self.precision * beta.square() / 2
        node_squares = self.sum_over_columns(squares)
        leaves = shape.lgamma() - shape * (rate + node_squares).log()
        others = (shape - self.shape_from_nodes + self.shape - 1) * log_nodes - (rate + node_squares) * nodes
        gammas = self.shape * rate.log() - self.shape.lgamma() + torch.where(self.is_leaf, leaves, others)
        normals = (self.precision.log() - LOG_TWO_PI) / 2 - squares * (self.node_of_column == self.n_nodes)
        return gammas.sum((1, 2)) + normals.sum((1, 2))

    @cached_property
    def shape_from_nodes(self) -> Tensor:
        """What its own prior and its children add to the shape of each node's conditional, (G,)."""
        return self.shape + self._sum_into_nodes(self.shape, self.parent)

    def rate_from_nodes(self, nodes: Tensor) -> Tensor:
        """Return what its parent and its children add to the rate of each node's conditional, (…, G)."""
        edges = self._of_children
        return edges.times(nodes).index_add_(-1, edges.node, edges.factor * nodes)

    def sum_over_columns(self, values: Tensor) -> Tensor:
        """Return each node's total, (…, G), of a value for each column, (…, P)."""
        return self._sum_into_nodes(values, self.node_of_column)

    @cached_property
    def _of_columns(self) -> "_Edges":
        return _Edges.of(self.precision, self.node_of_column, self.n_nodes)

    @cached_property
    def _of_children(self) -> "_Edges":
        return _Edges.of(self.rate, self.parent, self.n_nodes)

    def _sum_into_nodes(self, values: Tensor, index: Tensor) -> Tensor:
        return values.new_zeros((*values.shape[:-1], self.n_nodes + 1)).index_add_(-1, index, values)[..., :-1]


class _Edges(NamedTuple):
    """Numbers that are each a `factor` times a `node`, or else `fixed`. Whichever does not apply is 0."""

    fixed: Tensor
    factor: Tensor
    node: Tensor

    @classmethod
    def of(cls, values: Tensor, node: Tensor, n_nodes: int) -> "_Edges":
        has_node = node < n_nodes
        return cls(values * ~has_node, values * has_node, node * has_node)

    def times(self, nodes: Tensor) -> Tensor:
        if not nodes.shape[-1]:
            return self.fixed + nodes.sum(-1, keepdim=True)  # which only adds their leading axes
        return torch.addcmul(self.fixed, self.factor, nodes.index_select(-1, self.node))
