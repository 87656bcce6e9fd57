"""A linear predictor's factors in CAVI. The gate and the regressions share them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fmvi.guides.factors import Factors, GammaFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.linalg.dense import double
from fmvi.reference.tree import Tree


@dataclass(frozen=True)
class Coefficients:
    """q(β_l) = N(m_l, (root_l root_l')⁻¹), and `nodes` are the means of the prior's gammas."""

    m: np.ndarray
    root: np.ndarray
    nodes: np.ndarray

    @classmethod
    def at_prior(cls, tree: Tree) -> "Coefficients":
        """Return those of the prior, with its nodes at their start."""
        nodes = np.tile(tree.start, (len(tree.c), 1))
        return cls(np.zeros(tree.c.shape), np.sqrt(tree.precision(nodes))[:, None] * np.eye(tree.c.shape[1]), nodes)

    @classmethod
    def from_factors(cls, q: Factors, tree: Tree) -> "Coefficients":
        """Invert `to_factors`."""
        return cls(q[tree.site].mean.numpy(), q[tree.site].root.numpy(), q[tree.scale_site].mean.numpy())

    def to_factors(self, tree: Tree) -> Factors:
        """Return them as `Fit` holds them."""
        shape = np.tile(tree.shape, (len(self.m), 1))
        return {
            tree.site: GaussianFactor(double(self.m), double(self.root)),
            tree.scale_site: GammaFactor(double(shape), double(shape / self.nodes)),
        }

    def variances_of(self, x: np.ndarray) -> np.ndarray:
        """Return the variance of x'β for each class and row."""
        return np.square(self._inverse_root @ x.T).sum(axis=1)

    def best_nodes(self, tree: Tree) -> np.ndarray:
        """Return the nodes after each has moved to its best."""
        return self._nodes_for(tree, tree.shape, self.m**2 + self._variances, tree.levels)

    def mackay_nodes(self, tree: Tree) -> np.ndarray:
        """Return the nodes after MacKay's update, which has the same fixed point. It is faster, but may overshoot."""
        determined = 1 - tree.precision(self.nodes) * self._variances
        shape = tree.shape_from_nodes + determined.clip(min=0) @ tree.node_of / 2
        return self._nodes_for(tree, shape, self.m**2, 2 * tree.levels)

    def kl(self, tree: Tree) -> float:
        """Return the KL divergence from the prior."""
        shape = tree.shape
        log_nodes = special.digamma(shape) + np.log(self.nodes / shape)
        log_prior = tree.log_density(self.m**2 + self._variances, self.nodes, log_nodes).sum()
        if tree.is_elicited:
            log_prior += tree.elicited(self.m)[0] - np.vdot(self._inverse_root @ tree.quadratic, self._inverse_root) / 2
        normal_entropy = self.m.size * np.log(2 * np.pi * np.e) / 2 - np.log(self.root.diagonal(0, 1, 2)).sum()
        gamma_entropy = np.sum(shape + special.gammaln(shape) - shape * special.digamma(shape) + log_nodes)
        return float(-log_prior - normal_entropy - gamma_entropy)

    def pack(self, unit: float = 1.0) -> np.ndarray:
        """Return an unconstrained vector, with the means measured in `unit`s."""
        diagonal = self.root.diagonal(0, 1, 2)
        parts = self.m / unit, np.log(diagonal), self.root / diagonal[..., None], np.log(self.nodes)
        return np.concatenate([part.ravel() for part in parts])

    def unpack(self, vector: np.ndarray, unit: float = 1.0) -> "Coefficients":
        """Invert `pack`, for coefficients of the same shape as these."""
        size, end = self.m.size, 2 * self.m.size + self.root.size
        m, log_diagonal = vector[: 2 * size].reshape(2, *self.m.shape)
        root = vector[2 * size : end].reshape(self.root.shape) * np.exp(log_diagonal)[..., None]
        return Coefficients(unit * m, root, np.exp(vector[end:]).reshape(self.nodes.shape))

    def _nodes_for(self, tree: Tree, shape: np.ndarray, squares: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
        nodes, from_squares = self.nodes, tree.rate_from_squares(squares)
        for level in levels:
            nodes = np.where(level, shape / (from_squares + tree.rate_from_nodes(nodes)), nodes)
        return nodes

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    @cached_property
    def _variances(self) -> np.ndarray:
        return np.square(self._inverse_root).sum(axis=1)
