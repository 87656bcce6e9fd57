"""The prior on a linear predictor: β_d ~ N(0, 1 / (c_d × node(d))) and node_g ~ Gamma(a_g, b_g × parent(g)).

Elicited priors multiply it by exp(linear'β − β' quadratic β / 2).
"""

import copy
from functools import cached_property

import numpy as np
from scipy import special

from fmvi.model.predictor import LinearPredictor
from fmvi.reference.coefficients import CoefficientSites


class Tree:
    """The prior with its links as matrices of zeros and ones. Nodes are (…, G), and coefficients are (…, P)."""

    def __init__(self, predictor: LinearPredictor) -> None:
        tree, elicited = predictor.tree, predictor.elicited
        self.site, self.scale_site = predictor.site, predictor.scale_site
        self.sites = CoefficientSites(predictor)
        self.c, self.a, self.b, self.start = (v.numpy() for v in (tree.precision, tree.shape, tree.rate, tree.start))
        one_hot = np.eye(tree.n_nodes + 1)[:, :-1]
        self.node_of = one_hot[tree.node_of_column.numpy()]  # (P, G)
        self.parent_of = one_hot[tree.parent.numpy()]  # (G, G)
        self.has_no_node, self.is_root = 1 - self.node_of.sum(axis=1), 1 - self.parent_of.sum(axis=1)
        # A node's conditional is Gamma(shape, rate_from_nodes + rate_from_squares).
        self.shape_from_nodes = self.a + self.a @ self.parent_of
        self.shape = self.shape_from_nodes + self.node_of.sum(axis=0) / 2
        # Nodes at depths of one parity are independent given the rest.
        odd = tree.depth.numpy() % 2 == 1
        self.levels = [level for level in (odd, ~odd) if level.any()]
        self.c = np.broadcast_to(self.c, (predictor.count, len(self.node_of)))
        self.linear, self.quadratic = np.zeros(self.c.shape), np.zeros((len(self.c), 1, 1))
        if elicited is not None:
            self.linear, self.quadratic = elicited.linear.numpy(), elicited.quadratic.numpy()

    @cached_property
    def stretch_powers(self) -> np.ndarray:
        """Row g: multiplying node g by s leaves the densities below it unchanged if its children are divided by s,
        their children multiplied, and so on."""
        return np.linalg.inv(np.eye(len(self.a)) + self.parent_of.T)

    def of_class(self, cls: int) -> "Tree":
        """Return the prior of one class, whose values have no axis for the class."""
        tree = copy.copy(self)
        tree.c, tree.linear, tree.quadratic = self.c[cls], self.linear[cls], self.quadratic[cls]
        return tree

    def precision(self, nodes: np.ndarray) -> np.ndarray:
        """Return each coefficient's prior precision."""
        return self.c * (nodes @ self.node_of.T + self.has_no_node)

    def prior_rate(self, nodes: np.ndarray) -> np.ndarray:
        """Return each node's prior rate."""
        return self.b * (nodes @ self.parent_of.T + self.is_root)

    def rate_from_nodes(self, nodes: np.ndarray) -> np.ndarray:
        """Return what its parent and its children add to each node's conditional rate."""
        return self.prior_rate(nodes) + (self.b * nodes) @ self.parent_of

    def rate_from_squares(self, squares: np.ndarray) -> np.ndarray:
        """Return what the coefficients' squares add to each node's conditional rate."""
        return (self.c * squares / 2) @ self.node_of

    def log_density(self, squares: np.ndarray, nodes: np.ndarray, log_nodes: np.ndarray) -> np.ndarray:
        """Return the log prior of each class. It is linear in each argument, so expectations may be passed."""
        log_precision = np.log(self.c) + log_nodes @ self.node_of.T
        normals = 0.5 * (log_precision - np.log(2 * np.pi) - self.precision(nodes) * squares)
        log_rate = np.log(self.b) + log_nodes @ self.parent_of.T
        gammas = self.a * log_rate - special.gammaln(self.a) + (self.a - 1) * log_nodes - self.prior_rate(nodes) * nodes
        return normals.sum(axis=-1) + gammas.sum(axis=-1)

    def draw(self, beta: np.ndarray, nodes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the nodes from their conditionals, several times over: it is cheap, and a deep tree mixes slowly."""
        from_squares = self.rate_from_squares(beta**2)
        for level in 4 * self.levels:
            gammas = rng.standard_gamma(self.shape, size=nodes.shape)
            nodes = np.where(level, gammas / (from_squares + self.rate_from_nodes(nodes)), nodes)
        return nodes
