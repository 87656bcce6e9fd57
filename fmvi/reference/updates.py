"""The bound of the paper's mean field, and one sweep of coordinate ascent on it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fmvi.model.factors import Factors, GammaFactor, GaussianFactor, double
from fmvi.model.specification import Specification
from fmvi.reference import COMPONENTS
from fmvi.reference.softmax import normalise, with_reference
from fmvi.reference.tree import Tree


class State(NamedTuple):
    """The global factors. q(β_l) = N(m_l, (root_l root_l')⁻¹), and `nodes` are the means of the prior's gammas."""

    components: np.ndarray
    m: np.ndarray
    root: np.ndarray
    nodes: np.ndarray


class Point(NamedTuple):
    """A state with its bound, its best responsibilities r, and the gate's derivatives g and h, (L − 1, n)."""

    state: State
    elbo: float
    r: np.ndarray
    g: np.ndarray
    h: np.ndarray
    variances: np.ndarray


class MeanField:
    """The bound and its updates, for design rows x, (n, P), and responses y, (n,)."""

    def __init__(self, specification: Specification, x: np.ndarray, y: np.ndarray) -> None:
        self.x = x.astype(np.float64, copy=False)
        self.n_gates = specification.n_gates
        self.components = COMPONENTS[specification.family.name](specification.family.priors, y)
        self.tree = Tree(specification.tree)
        self.z, self.weights = specification.rule
        self.identity = np.eye(x.shape[1])

    def evaluate(self, state: State) -> Point:
        """Return the bound at `state`, with each subject's responsibilities at their best."""
        # Under q, η = x'β is N(a, v), and E log p = a − E log Σ exp(η).
        inverse_root = np.linalg.inv(state.root)
        a = state.m @ self.x.T
        sd = np.sqrt(np.square(inverse_root @ self.x.T).sum(axis=1))
        p, log_normaliser = normalise(with_reference(a[:, None] + self.z[:, :, None] * sd[:, None], 0), 0)
        log_gate = with_reference(a, 0) - self.weights @ log_normaliser
        r, per_subject = normalise(log_gate + self.components.expected_log_density(state.components), 0)
        g = r[1:] - self.weights @ p[1:]
        h = ((self.weights * self.z)[:, None] @ p[1:])[:, 0] / sd

        variances = np.square(inverse_root).sum(axis=1)
        elbo = per_subject.sum() - self.components.kl(state.components) - self._gate_kl(state, variances)
        return Point(state, float(elbo), r, g, h, variances)

    def sweep(self, point: Point, step: float) -> State:
        """Update the components, then the prior's nodes, then β by a natural-gradient step of size `step`.

        With a small enough step the bound cannot fall.
        """
        state, nodes = point.state, point.state.nodes
        from_squares = self.tree.rate_from_squares(state.m**2 + point.variances)
        for level in self.tree.levels:
            nodes = np.where(level, self.tree.shape / (from_squares + self.tree.rate_from_nodes(nodes)), nodes)
        kept = (1 - step) * state.root @ state.root.mT
        m, root = self._newton(state.m, kept, step, self._gram(point.h), point.g @ self.x, nodes)
        return State(self.components.update(point.r, state.components), m, root, nodes)

    def bold_sweep(self, point: Point) -> State:
        """Sweep with a full step, and with MacKay's quicker update of the nodes. The bound may fall."""
        state, nodes, tree = point.state, point.state.nodes, self.tree
        gram, gradient = self._gram(point.h), point.g @ self.x
        m, root = self._newton(state.m, 0.0, 1.0, gram, gradient, nodes)
        if tree.levels:
            determined = 1 - tree.precision(nodes) * np.square(np.linalg.inv(root)).sum(axis=1)
            shape = tree.shape_from_nodes + determined.clip(min=0) @ tree.node_of / 2
            from_squares = tree.rate_from_squares(m**2)
            for level in 2 * tree.levels:
                nodes = np.where(level, shape / (from_squares + tree.rate_from_nodes(nodes)), nodes)
            m, root = self._newton(state.m, 0.0, 1.0, gram, gradient, nodes)
        return State(self.components.update(point.r, state.components), m, root, nodes)

    def start(self, r: np.ndarray) -> State:
        """Return a state fitted roughly to given responsibilities, by one Newton step from a flat gate."""
        p = 1 / len(r)
        nodes = np.tile(self.tree.start, (self.n_gates, 1))
        flat, gram = np.zeros((self.n_gates, len(self.identity))), self._gram(np.full_like(r[1:], p * (1 - p)))
        m, root = self._newton(flat, 0.0, 1.0, gram, (r[1:] - p) @ self.x, nodes)
        return State(self.components.update(r, None), m, root, nodes)

    def to_factors(self, state: State) -> Factors:
        """Return the state as `Fit` holds it."""
        shape = np.tile(self.tree.shape, (self.n_gates, 1))
        return self.components.to_factors(state.components) | {
            "beta": GaussianFactor(double(state.m), double(state.root)),
            "shrinkage": GammaFactor(double(shape), double(shape / state.nodes)),
        }

    def _gram(self, h: np.ndarray) -> np.ndarray:
        return (self.x.T * h[:, None]) @ self.x

    def _newton(
        self,
        m: np.ndarray,
        kept: np.ndarray | float,
        step: float,
        gram: np.ndarray,
        gradient: np.ndarray,
        nodes: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Λ ← kept + ρ (Λ⁰ + X'HX), then m ← m + ρ Λ⁻¹ (X'g − Λ⁰m)."""
        prior = self.tree.precision(nodes)
        precision = kept + step * (gram + prior[:, None] * self.identity)
        change = np.linalg.solve(precision, (gradient - prior * m)[..., None])[..., 0]
        return m + step * change, np.linalg.cholesky(precision)

    def _gate_kl(self, state: State, variances: np.ndarray) -> float:
        shape = self.tree.shape
        log_nodes = special.digamma(shape) + np.log(state.nodes / shape)
        log_prior = self.tree.log_density(state.m**2 + variances, state.nodes, log_nodes).sum()
        normal_entropy = state.m.size * np.log(2 * np.pi * np.e) / 2 - np.log(state.root.diagonal(0, 1, 2)).sum()
        gamma_entropy = np.sum(shape + special.gammaln(shape) - shape * special.digamma(shape) + log_nodes)
        return float(-log_prior - normal_entropy - gamma_entropy)
