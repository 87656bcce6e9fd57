"""An exact Gibbs sampler, with Pólya-Gamma variables for the gate (Polson, Scott and Windle, 2013)."""

from typing import NamedTuple

import numpy as np
from polyagamma import random_polyagamma

from fmvi.model.specification import Specification
from fmvi.progress import in_terminal, progress_bar
from fmvi.reference import COMPONENTS
from fmvi.reference.components import Draws
from fmvi.reference.softmax import normalise, with_reference
from fmvi.reference.summed_out import Hamiltonian, Rescaling, move_nodes
from fmvi.reference.tree import Tree


class Chains(NamedTuple):
    """The draws after warm-up.

    Attributes:
        draws: each site's values, (chains, draws, …).
        log_likelihood: with the classes summed out, for every sweep, (chains, warm-up + draws).
        class_sizes: the posterior mean of each class's size, (L,).
    """

    draws: Draws
    log_likelihood: np.ndarray
    class_sizes: np.ndarray


class Sampler:
    """Advances all chains at once. The prior is truncated to classes in the order of their means.

    Args:
        summed_out_moves: add the moves that mix on nearly separable data. The sampler is exact either way.
    """

    def __init__(
        self, specification: Specification, x: np.ndarray, y: np.ndarray, summed_out_moves: bool = True
    ) -> None:
        self.x = x.astype(np.float64, copy=False)
        self.components = COMPONENTS[specification.family.name](specification.family.priors, y)
        self.tree = Tree(specification.tree)
        self.summed_out_moves = summed_out_moves and specification.n_gates > 0
        self.hamiltonian = Hamiltonian(self.x, specification.n_gates)
        self.rescaling = Rescaling(self.x, self.tree)

    def run(self, state: Draws, warmup: int, n_draws: int, rng: np.random.Generator) -> Chains:
        """Sweep from each chain's start. Only warm-up adapts the moves."""
        draws = {site: np.empty((len(value), n_draws, *value.shape[1:])) for site, value in state.items()}
        trace, class_sizes = [], np.zeros(state["beta"].shape[1] + 1)
        sweeps = range(-warmup, n_draws)
        for sweep in progress_bar(sweeps, desc="Sampling", unit=" sweeps") if in_terminal() else sweeps:
            state, r, log_likelihood = self.sweep(state, rng, adapt=sweep < 0)
            trace.append(log_likelihood)
            if sweep >= 0:
                class_sizes += r.sum(axis=2).mean(axis=0) / n_draws
                for site, value in state.items():
                    draws[site][:, sweep] = value
        return Chains(draws, np.stack(trace, axis=1), class_sizes)

    def extend(self, chains: Chains, n_draws: int, rng: np.random.Generator) -> Chains:
        """Return the chains with more draws."""
        more = self.run({site: value[:, -1] for site, value in chains.draws.items()}, 0, n_draws, rng)
        share = n_draws / (n_draws + chains.draws["beta"].shape[1])
        return Chains(
            {site: np.concatenate([value, more.draws[site]], axis=1) for site, value in chains.draws.items()},
            np.concatenate([chains.log_likelihood, more.log_likelihood], axis=1),
            (1 - share) * chains.class_sizes + share * more.class_sizes,
        )

    def sweep(self, state: Draws, rng: np.random.Generator, adapt: bool) -> tuple[Draws, np.ndarray, np.ndarray]:
        """Return the next state, with the responsibilities and the log-likelihood met on the way."""
        beta, nodes, log_density = state["beta"], state["shrinkage"], self.components.log_density(state)
        if self.summed_out_moves:
            beta = self.hamiltonian.move(beta, self.tree.precision(nodes), log_density, rng, adapt)
            beta, nodes = self.rescaling.move(beta, nodes, log_density, rng)

        # The classes come next, because the moves above did not keep them.
        eta = with_reference(beta @ self.x.T, 1)
        r, log_joint = normalise(eta + log_density, 1)
        classes = (r.cumsum(axis=1)[:, :-1] < rng.random(r[:, :1].shape)).sum(axis=1, keepdims=True)
        members = (classes == np.arange(r.shape[1])[:, None]).astype(float)
        log_likelihood = (log_joint - normalise(eta, 1)[1]).sum(axis=1)

        components = self.components.draw(members, state, rng)
        beta, nodes = self._draw_gate(eta, members, nodes, rng)
        return components | {"beta": beta, "shrinkage": self.tree.draw(beta, nodes, rng)}, r, log_likelihood

    def _draw_gate(
        self, eta: np.ndarray, members: np.ndarray, nodes: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw each class's coefficients in turn: against the rest, a class is a logistic regression."""
        beta, eta, nodes = np.empty((*nodes.shape[:2], self.x.shape[1])), eta.copy(), nodes.copy()
        for gate, cls in enumerate(range(1, eta.shape[1])):
            offset = normalise(np.delete(eta, cls, axis=1), 1)[1]
            omega = polya_gamma(eta[:, cls] - offset, rng)
            gram = (self.x.T * omega[:, None]) @ self.x
            linear = (members[:, cls] - 0.5 + omega * offset) @ self.x
            if self.summed_out_moves:
                nodes[:, gate] = move_nodes(self.tree, nodes[:, gate], gram, linear, rng)
            precision = gram + self.tree.precision(nodes[:, gate])[:, None] * np.eye(self.x.shape[1])
            # With precision = CC', precision⁻¹ (linear + Cz) is N(precision⁻¹ linear, precision⁻¹).
            noise = np.linalg.cholesky(precision) @ rng.normal(size=(*linear.shape, 1))
            beta[:, gate] = np.linalg.solve(precision, linear[..., None] + noise)[..., 0]
            eta[:, cls] = beta[:, gate] @ self.x.T
        return beta, nodes


def polya_gamma(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw PG(1, z)."""
    # The library's default method gives wrong draws once |z| passes about 175, as it does on separable data.
    return random_polyagamma(1, z, method="alternate", random_state=rng)
