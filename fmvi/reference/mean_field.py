"""The ELBO of the paper's mean field, and one sweep of coordinate ascent on it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors, GammaFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.linalg.dense import double
from fmvi.model.specification import Specification
from fmvi.reference.softmax import normalise
from fmvi.reference.tables import COMPONENTS, GATES
from fmvi.reference.tree import Tree


class CaviState(NamedTuple):
    """The global factors. q(β_l) = N(m_l, (root_l root_l')⁻¹), and `nodes` are the means of the prior's gammas."""

    components: np.ndarray
    m: np.ndarray
    root: np.ndarray
    nodes: np.ndarray


class Point(NamedTuple):
    """A state with its ELBO, its best responsibilities r, and the gate's derivatives g and h, all weighted."""

    state: CaviState
    elbo: float
    r: np.ndarray
    g: np.ndarray
    h: np.ndarray
    variances: np.ndarray


class MeanField:
    """The ELBO and its updates."""

    def __init__(self, specification: Specification, rows: Rows) -> None:
        self.x, self.weights = rows.x.double().numpy(), rows.frequencies.numpy()
        self.n_gates, self.rule = specification.n_gates, specification.rule
        self.components = COMPONENTS[type(specification.family)](specification, rows)
        self.gate, self.tree = GATES[specification.link.name], Tree(specification)
        self.identity = np.eye(self.x.shape[1])

    def evaluate(self, state: CaviState) -> Point:
        """Return the ELBO at `state`, with each subject's responsibilities at their best."""
        # Under q, η = x'β is N(a, sd²).
        inverse_root = np.linalg.inv(state.root)
        sd = np.sqrt(np.square(inverse_root @ self.x.T).sum(axis=1))
        log_gate, derivatives = self.gate.expect(state.m @ self.x.T, sd, self.rule)
        log_density = self.components.expected_log_density(state.components) + self.components.allowed
        r, per_subject = normalise(log_gate + log_density, 0)
        g, h = derivatives(r)

        variances = np.square(inverse_root).sum(axis=1)
        elbo = self.weights @ per_subject - self.components.kl(state.components) - self._gate_kl(state, variances)
        if self.tree.is_elicited:
            elbo += self.tree.elicited(state.m)[0] - np.vdot(inverse_root @ self.tree.quadratic, inverse_root) / 2
        return Point(state, float(elbo), r * self.weights, g * self.weights, h * self.weights, variances)

    def sweep(self, point: Point, step: float) -> CaviState:
        """Update the components, then the prior's nodes, then β by a natural-gradient step of size `step`.

        With a small enough step the ELBO cannot fall.
        """
        state, nodes = point.state, point.state.nodes
        from_squares = self.tree.rate_from_squares(state.m**2 + point.variances)
        for level in self.tree.levels:
            nodes = np.where(level, self.tree.shape / (from_squares + self.tree.rate_from_nodes(nodes)), nodes)
        kept = (1 - step) * state.root @ state.root.mT
        m, root = self._newton(state.m, kept, step, self._gram(point.h), point.g @ self.x, nodes)
        return CaviState(self.components.update(point.r, state.components), m, root, nodes)

    def bold_sweep(self, point: Point) -> CaviState:
        """Sweep with a full step, and with MacKay's faster update of the nodes. The ELBO may fall."""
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
        return CaviState(self.components.update(point.r, state.components), m, root, nodes)

    def start(self, r: np.ndarray) -> CaviState:
        """Return a state fitted roughly to given responsibilities, by one Newton step from a flat gate."""
        nodes, flat = np.tile(self.tree.start, (self.n_gates, 1)), np.zeros_like(r[1:])
        g, h = self.gate.expect(flat, flat + 1e-3, self.rule)[1](r)
        m, root = self._newton(flat @ self.x, 0.0, 1.0, self._gram(h * self.weights), g * self.weights @ self.x, nodes)
        return CaviState(self.components.update(r * self.weights, None), m, root, nodes)

    def to_factors(self, state: CaviState) -> Factors:
        """Return the state as `Fit` holds it."""
        shape = np.tile(self.tree.shape, (self.n_gates, 1))
        return self.components.to_factors(state.components) | {
            "beta": GaussianFactor(double(state.m), double(state.root)),
            "shrinkage": GammaFactor(double(shape), double(shape / state.nodes)),
        }

    def from_factors(self, q: Factors) -> CaviState:
        """Invert `to_factors`."""
        gate = (tensor.numpy() for tensor in (q["beta"].mean, q["beta"].root, q["shrinkage"].mean))
        return CaviState(self.components.from_factors(q), *gate)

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
        if self.tree.is_elicited:
            gram, gradient = gram + self.tree.quadratic, gradient + self.tree.elicited(m)[1]
        precision = kept + step * (gram + prior[:, None] * self.identity)
        change = np.linalg.solve(precision, (gradient - prior * m)[..., None])[..., 0]
        return m + step * change, np.linalg.cholesky(precision)

    def _gate_kl(self, state: CaviState, variances: np.ndarray) -> float:
        shape = self.tree.shape
        log_nodes = special.digamma(shape) + np.log(state.nodes / shape)
        log_prior = self.tree.log_density(state.m**2 + variances, state.nodes, log_nodes).sum()
        normal_entropy = state.m.size * np.log(2 * np.pi * np.e) / 2 - np.log(state.root.diagonal(0, 1, 2)).sum()
        gamma_entropy = np.sum(shape + special.gammaln(shape) - shape * special.digamma(shape) + log_nodes)
        return float(-log_prior - normal_entropy - gamma_entropy)
