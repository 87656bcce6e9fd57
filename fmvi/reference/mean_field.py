"""The ELBO of the paper's mean field, and one sweep of coordinate ascent on it."""

from typing import NamedTuple

import numpy as np

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.linalg.indexed import dense_part
from fmvi.model.sites import components
from fmvi.model.specification import Specification
from fmvi.reference.coefficients import Coefficients
from fmvi.reference.softmax import normalise
from fmvi.reference.tables import COMPONENTS, GATES
from fmvi.reference.tree import Tree


class CaviState(NamedTuple):
    """The global factors."""

    components: np.ndarray
    gate: Coefficients

    def pack(self) -> np.ndarray:
        """Return the state as an unconstrained vector."""
        return np.concatenate([self.components, self.gate.pack()])

    def unpack(self, vector: np.ndarray) -> "CaviState":
        """Invert `pack`, for a state of the same shape as this one."""
        return CaviState(vector[: len(self.components)], self.gate.unpack(vector[len(self.components) :]))


class Point(NamedTuple):
    """A state with its ELBO, its best responsibilities r, and the gate's derivatives g and h, all weighted."""

    state: CaviState
    elbo: float
    r: np.ndarray
    g: np.ndarray
    h: np.ndarray


class MeanField:
    """The ELBO and its updates."""

    def __init__(self, specification: Specification, rows: Rows) -> None:
        self.x, self.weights = dense_part(rows.x).double().numpy(), rows.frequencies.numpy()
        self.rule = specification.rule
        self.components = COMPONENTS[type(specification.family)](specification, rows)
        self.gate, self.tree = GATES[specification.link.name], Tree(specification.gate)
        self.identity = np.eye(self.x.shape[1])

    def evaluate(self, state: CaviState) -> Point:
        """Return the ELBO at `state`, with each subject's responsibilities at their best."""
        # Under q, η = x'β is N(a, sd²).
        a, sd = state.gate.m @ self.x.T, np.sqrt(state.gate.variances_of(self.x))
        log_gate, derivatives = self.gate.expect(a, sd, self.rule)
        log_density = self.components.expected_log_density(state.components) + self.components.allowed
        r, per_subject = normalise(log_gate + log_density, 0)
        g, h = derivatives(r)
        elbo = self.weights @ per_subject - self.components.kl(state.components) - state.gate.kl(self.tree)
        return Point(state, float(elbo), r * self.weights, g * self.weights, h * self.weights)

    def sweep(self, point: Point, step: float) -> CaviState:
        """Update the components, then the prior's nodes, then β by a natural-gradient step of size `step`.

        With a small enough step the ELBO cannot fall.
        """
        gate = point.state.gate
        kept = (1 - step) * gate.root @ gate.root.mT
        gate = self._newton(gate.m, kept, step, self._gram(point.h), point.g @ self.x, gate.best_nodes(self.tree))
        return CaviState(self.components.update(point.r, point.state.components), gate)

    def bold_sweep(self, point: Point) -> CaviState:
        """Sweep with a full step, and with MacKay's faster update of the nodes. The ELBO may fall."""
        state, gram, gradient = point.state, self._gram(point.h), point.g @ self.x
        gate = self._newton(state.gate.m, 0.0, 1.0, gram, gradient, state.gate.nodes)
        if self.tree.levels:
            gate = self._newton(state.gate.m, 0.0, 1.0, gram, gradient, gate.mackay_nodes(self.tree))
        return CaviState(self.components.update(point.r, state.components, bold=True), gate)

    def start(self, r: np.ndarray) -> CaviState:
        """Return a state fitted roughly to given responsibilities, by one Newton step from a flat gate."""
        prior, flat = Coefficients.at_prior(self.tree), np.zeros_like(r[1:])
        g, h = self.gate.expect(flat, flat + 1e-3, self.rule)[1](r)
        gate = self._newton(prior.m, 0.0, 1.0, self._gram(h * self.weights), g * self.weights @ self.x, prior.nodes)
        return CaviState(self.components.update(r * self.weights, None), gate)

    def to_factors(self, state: CaviState) -> Factors:
        """Return the state as `Fit` holds it, with its sites in the order of `fmvi.model.sites`."""
        own = self.components.to_factors(state.components)
        return components(own) | state.gate.to_factors(self.tree) | own

    def from_factors(self, q: Factors) -> CaviState:
        """Invert `to_factors`."""
        return CaviState(self.components.from_factors(q), Coefficients.from_factors(q, self.tree))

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
    ) -> Coefficients:
        """Λ ← kept + ρ (Λ⁰ + X'HX), then m ← m + ρ Λ⁻¹ (X'g − Λ⁰m)."""
        prior = self.tree.precision(nodes)
        if self.tree.is_elicited:
            gram, gradient = gram + self.tree.quadratic, gradient + self.tree.elicited(m)[1]
        precision = kept + step * (gram + prior[:, None] * self.identity)
        change = np.linalg.solve(precision, (gradient - prior * m)[..., None])[..., 0]
        return Coefficients(m + step * change, np.linalg.cholesky(precision), nodes)
