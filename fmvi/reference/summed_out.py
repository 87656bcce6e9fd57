"""Moves of the gate with the classes summed out.

On nearly separable data the classes pin β and β pins the classes, so Gibbs steps alone crawl. These moves see
only the likelihood Π_i Σ_l p_il f_l(y_i). Arrays have the chain first: β is (chains, L − 1, P).
"""

import numpy as np

from fmvi.reference.softmax import normalise, with_reference
from fmvi.reference.tree import Tree

LEAPFROG_STEPS = 8
TARGET_ACCEPTANCE = 0.7


def log_likelihood(x: np.ndarray, beta: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each chain's log-likelihood, and its derivative in each linear predictor, r − p."""
    eta = with_reference(beta @ x.T, 1)
    p, log_normaliser = normalise(eta, 1)
    r, log_joint = normalise(eta + log_density, 1)
    return (log_joint - log_normaliser).sum(axis=1), (r - p)[:, 1:]


class Hamiltonian:
    """Hamiltonian Monte Carlo on β. The mass is the prior precision plus an information learned in warm-up."""

    def __init__(self, x: np.ndarray, n_gates: int) -> None:
        self.x = x
        self.step = 0.3
        self.information = np.zeros((n_gates * x.shape[1],) * 2)
        self._n_adaptations = 0

    def move(
        self, beta: np.ndarray, prior: np.ndarray, log_density: np.ndarray, rng: np.random.Generator, adapt: bool
    ) -> np.ndarray:
        """Return β after one trajectory. `prior` is each coefficient's precision."""
        n_chains, size = len(beta), len(self.information)

        def energy(position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            value, scores = log_likelihood(self.x, position, log_density)
            force = (scores @ self.x - prior * position).reshape(n_chains, size, 1)
            return np.sum(prior * position**2, axis=(1, 2)) / 2 - value, force, scores

        potential, force, scores = energy(beta)
        if adapt:
            self._learn_information(scores[self._n_adaptations % n_chains])
        mass = self.information * (1 + 1e-9 * np.eye(size)) + prior.reshape(n_chains, size, 1) * np.eye(size)
        whiten = np.linalg.inv(np.linalg.cholesky(mass))
        # A random step suits both the wide and the narrow parts of a heavy-tailed posterior.
        step = self.step * rng.uniform(0.3, 1.5, (n_chains, 1, 1))
        momentum, position = rng.normal(size=force.shape), beta
        before = potential + np.sum(momentum**2, axis=(1, 2)) / 2
        for _ in range(LEAPFROG_STEPS):
            momentum = momentum + step / 2 * (whiten @ force)
            position = position + step * (whiten.mT @ momentum).reshape(beta.shape)
            potential, force, _ = energy(position)
            momentum = momentum + step / 2 * (whiten @ force)
        log_ratio = before - potential - np.sum(momentum**2, axis=(1, 2)) / 2
        if adapt:
            acceptance = np.exp(log_ratio.clip(max=0)).mean()
            self.step *= np.exp((acceptance - TARGET_ACCEPTANCE) / self._n_adaptations**0.5)
        return np.where(_accept(log_ratio, rng), position, beta)

    def _learn_information(self, scores: np.ndarray) -> None:
        """Average the outer products of the subjects' scores, forgetting the first sweeps."""
        self._n_adaptations += 1
        gradients = (scores[:, None] * self.x.T).reshape(len(self.information), -1)
        self.information += min(2 / self._n_adaptations, 1) * (gradients @ gradients.T - self.information)


class Rescaling:
    """Metropolis moves that stretch coefficients together with the nodes that set their scale.

    Stretching all of β travels along the ridge of separable data. Stretching what lies under one node crosses
    the funnel of a curve that may be idle.
    """

    def __init__(self, x: np.ndarray, tree: Tree, n_gates: int) -> None:
        self.x, self.tree, self.n_gates = x, tree, n_gates
        # Row g: multiplying node g by s leaves the densities below it unchanged if its children are divided by s,
        # their children multiplied, and so on.
        self.node_powers = np.linalg.inv(np.eye(len(tree.a)) + tree.parent_of.T)
        roots = self.node_powers[tree.is_root == 1]
        self.all_nodes = -2 * np.sign(roots @ tree.node_of.sum(axis=0)) @ roots

    def move(
        self, beta: np.ndarray, nodes: np.ndarray, log_density: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return β and the nodes after stretching every class, then one class, then two random nodes."""
        one_class = np.eye(self.n_gates)[:, :, None]
        moves = [(np.ones(1), self.all_nodes)]
        if self.n_gates > 1:
            chosen = one_class[rng.integers(self.n_gates)]
            moves.append((chosen, chosen * self.all_nodes))
        for _ in range(2 * self.n_gates if len(self.node_powers) else 0):
            powers = 2 * one_class[rng.integers(self.n_gates)] * rng.choice(self.node_powers)
            moves.append((-0.5 * powers @ self.tree.node_of.T, powers))

        current = self._log_target(beta, nodes, log_density)
        for beta_powers, node_powers in moves:
            size = np.exp(rng.uniform(np.log(0.05), np.log(2), (len(beta), 1, 1)))
            log_stretch = size * rng.normal(size=size.shape)
            log_beta = np.broadcast_to(log_stretch * beta_powers, beta.shape)
            log_nodes = np.broadcast_to(log_stretch * node_powers, nodes.shape)
            new_beta, new_nodes = beta * np.exp(log_beta), nodes * np.exp(log_nodes)
            proposed = self._log_target(new_beta, new_nodes, log_density)
            log_jacobian = log_beta.sum(axis=(1, 2)) + log_nodes.sum(axis=(1, 2))
            accepted = _accept(proposed - current + log_jacobian, rng)
            beta, nodes = np.where(accepted, new_beta, beta), np.where(accepted, new_nodes, nodes)
            current = np.where(accepted.ravel(), proposed, current)
        return beta, nodes

    def _log_target(self, beta: np.ndarray, nodes: np.ndarray, log_density: np.ndarray) -> np.ndarray:
        log_prior = self.tree.log_density(beta**2, nodes, np.log(nodes)).sum(axis=1)
        return log_prior + log_likelihood(self.x, beta, log_density)[0]


def _accept(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.exponential(size=len(log_ratio)) > -log_ratio)[:, None, None]
