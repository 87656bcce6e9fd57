"""An exact Gibbs sampler."""

from typing import NamedTuple

import numpy as np

from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.progress import in_terminal, progress_bar
from fmvi.reference import COMPONENTS, GATES
from fmvi.reference.components import Draws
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
    """Advances all chains at once. An ordered model's prior is truncated to classes in the order of their means.

    Args:
        summed_out_moves: add the moves that mix on nearly separable data. The sampler is exact either way.
    """

    def __init__(self, specification: Specification, rows: Rows, summed_out_moves: bool = True) -> None:
        assert rows.weights is None
        self.x = rows.x.double().numpy()
        self.components = COMPONENTS[type(specification.family)](specification, rows)
        self.gate, self.tree = GATES[specification.link.name], Tree(specification)
        self.summed_out_moves = summed_out_moves and specification.n_gates > 0
        self.hamiltonian = Hamiltonian(self.x, self.gate, self.tree)
        self.rescaling = Rescaling(self.x, self.gate, self.tree)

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
        beta, nodes = state["beta"], state["shrinkage"]
        log_density = self.components.log_density(state) + self.components.allowed
        if self.summed_out_moves:
            beta = self.hamiltonian.move(beta, self.tree.precision(nodes), log_density, rng, adapt)
            beta, nodes = self.rescaling.move(beta, nodes, log_density, rng)

        # The classes come next, because the moves above did not keep them.
        eta = beta @ self.x.T
        r, log_likelihood, _ = self.gate.posterior(eta, log_density)
        classes = (r.cumsum(axis=1)[:, :-1] < rng.random(r[:, :1].shape)).sum(axis=1, keepdims=True)
        members = (classes == np.arange(r.shape[1])[:, None]).astype(float)

        components = self.components.draw(members, state, rng)
        beta, nodes = self._draw_gate(eta, members, nodes, rng)
        return components | {"beta": beta, "shrinkage": self.tree.draw(beta, nodes, rng)}, r, log_likelihood

    def _draw_gate(
        self, eta: np.ndarray, members: np.ndarray, nodes: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw each class's coefficients in turn, from the Gaussian that the link's auxiliary variables leave."""
        beta, eta, nodes = np.empty((*nodes.shape[:2], self.x.shape[1])), eta.copy(), nodes.copy()
        for gate in range(eta.shape[1]):
            tree, (omega, kappa) = self.tree.of_gate(gate), self.gate.augment(eta, members, gate, rng)
            gram, linear = (self.x.T * omega[:, None]) @ self.x + tree.quadratic, kappa @ self.x + tree.linear
            if self.summed_out_moves:
                nodes[:, gate] = move_nodes(tree, nodes[:, gate], gram, linear, rng)
            precision = gram + tree.precision(nodes[:, gate])[:, None] * np.eye(self.x.shape[1])
            # With precision = CC', precision⁻¹ (linear + Cz) is N(precision⁻¹ linear, precision⁻¹).
            noise = np.linalg.cholesky(precision) @ rng.normal(size=(*linear.shape, 1))
            beta[:, gate] = np.linalg.solve(precision, linear[..., None] + noise)[..., 0]
            eta[:, gate] = beta[:, gate] @ self.x.T
        return beta, nodes
