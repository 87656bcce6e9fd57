"""Moves of the gate with something summed out: the classes, or β.

On nearly separable data the classes pin β and β pins the classes, and under a learned prior β and its scales pin
each other. Gibbs steps alone then crawl. Arrays have the chain first: β is (chains, L − 1, P).
"""

import numpy as np
from scipy import linalg

from fmvi.reference.gates import Gate
from fmvi.reference.tree import Tree

LEAPFROG_STEPS = 8
TARGET_ACCEPTANCE = 0.7
RESCALINGS = 8
NODE_MOVES = 3
NODE_SD = 2.0  # of the log of a stretch


class Hamiltonian:
    """Hamiltonian Monte Carlo on β with the classes summed out.

    The mass is the prior precision plus an information that is learned in warm-up.
    """

    def __init__(self, x: np.ndarray, gate: Gate, tree: Tree) -> None:
        self.x, self.gate, self.tree = x, gate, tree
        self.step = 0.3
        self.information = np.zeros((tree.c.size,) * 2)
        self._elicited = linalg.block_diag(*tree.quadratic) if tree.is_elicited else 0.0
        self._n_adaptations = 0

    def move(
        self, beta: np.ndarray, prior: np.ndarray, log_density: np.ndarray, rng: np.random.Generator, adapt: bool
    ) -> np.ndarray:
        """Return β after one trajectory. `prior` is each coefficient's precision."""
        n_chains, size = len(beta), len(self.information)

        def energy(position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            _, value, scores = self.gate.posterior(position @ self.x.T, log_density)
            elicited, pull = self.tree.elicited(position)
            force = (scores @ self.x - prior * position + pull).reshape(n_chains, size, 1)
            return np.sum(prior * position**2, axis=(1, 2)) / 2 - value - elicited, force, scores

        potential, force, scores = energy(beta)
        if adapt:
            self._learn_information(scores[self._n_adaptations % n_chains])
        mass = self.information * (1 + 1e-9 * np.eye(size)) + prior.reshape(n_chains, size, 1) * np.eye(size)
        whiten = np.linalg.inv(np.linalg.cholesky(mass + self._elicited))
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
    """Metropolis moves along the ridge of separable data: they stretch β and the scales of its prior together."""

    def __init__(self, x: np.ndarray, gate: Gate, tree: Tree) -> None:
        self.x, self.gate, self.tree = x, gate, tree
        roots = tree.stretch_powers[tree.is_root == 1]
        self.node_powers = -2 * np.sign(roots @ tree.node_of.sum(axis=0)) @ roots

    def move(
        self, beta: np.ndarray, nodes: np.ndarray, log_density: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return β and the nodes after some stretches of all classes, and some of one."""
        n_chains, n_gates, width = beta.shape
        current = self._log_target(beta, nodes, log_density)
        for turn in range(RESCALINGS):
            classes = np.eye(n_gates)[rng.integers(n_gates, size=n_chains)] if turn % 2 else np.ones(n_gates)
            size = np.exp(rng.uniform(np.log(0.1), np.log(2), (n_chains, 1)))
            log_stretch = (size * rng.normal(size=size.shape) * classes)[..., None]
            new_beta, new_nodes = beta * np.exp(log_stretch), nodes * np.exp(log_stretch * self.node_powers)
            proposed = self._log_target(new_beta, new_nodes, log_density)
            log_jacobian = (width + self.node_powers.sum()) * log_stretch.sum(axis=(1, 2))
            accepted = _accept(proposed - current + log_jacobian, rng)
            beta, nodes = np.where(accepted, new_beta, beta), np.where(accepted, new_nodes, nodes)
            current = np.where(accepted.ravel(), proposed, current)
        return beta, nodes

    def _log_target(self, beta: np.ndarray, nodes: np.ndarray, log_density: np.ndarray) -> np.ndarray:
        log_prior = self.tree.log_density(beta**2, nodes, np.log(nodes)).sum(axis=1)
        return log_prior + self.tree.elicited(beta)[0] + self.gate.posterior(beta @ self.x.T, log_density)[1]


def move_nodes(
    tree: Tree, nodes: np.ndarray, gram: np.ndarray, linear: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return one class's nodes, (chains, G), after Metropolis stretches with its β integrated out.

    Given the link's auxiliary variables, β's likelihood is exp(linear'β − β' gram β / 2). β must be drawn next.
    """

    def log_target(values: np.ndarray) -> np.ndarray:
        precision = gram + tree.precision(values)[:, None] * np.eye(linear.shape[1])
        mean = np.linalg.solve(precision, linear[..., None])[..., 0]
        evidence = (np.sum(linear * mean, axis=1) - np.linalg.slogdet(precision)[1]) / 2
        return evidence + tree.log_density(np.zeros(1), values, np.log(values)) + np.log(values).sum(axis=1)

    current = log_target(nodes)
    for _ in range(NODE_MOVES if nodes.size else 0):
        powers = tree.stretch_powers[rng.integers(nodes.shape[1], size=len(nodes))]
        stretched = nodes * np.exp(NODE_SD * rng.normal(size=(len(nodes), 1)) * powers)
        proposed = log_target(stretched)
        accepted = _accept(proposed - current, rng).ravel()
        nodes, current = np.where(accepted[:, None], stretched, nodes), np.where(accepted, proposed, current)
    return nodes


def _accept(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.exponential(size=len(log_ratio)) > -log_ratio)[:, None, None]
