"""Moves with something summed out: the classes, or the coefficients.

On nearly separable data the classes pin β and β pins the classes, and under a learned prior β and its scales pin
each other. Gibbs steps alone then crawl. Arrays have the chain first: β is (chains, L − 1, P).
"""

import numpy as np

from fmvi.posteriors.base import Draws
from fmvi.reference.gates import Gate
from fmvi.reference.normal import NormalComponents
from fmvi.reference.tree import Tree

# These five were tuned on Study 2 and the EEG's shape. They change how fast the chains mix, and nothing else.
INFORMATION = 0.1  # of a subject, in a linear predictor that varies little
SATURATION = 100.0  # the variance of a predictor at which that has halved
ROUNDS = 4  # along the same directions
STRETCH_ROUNDS = 4
COLUMNS_A_ROUND = 8  # of the components' moves
LOG_VARIANCE_WIDTH, INTERCEPT_WIDTH = 2.0, 10.0  # of the first interval of a slice
NODE_MOVES = 3
NODE_SD = 2.0  # of the log of a stretch


class GateMoves:
    """Slice sampling of β and its prior's scales, with the classes summed out."""

    def __init__(self, x: np.ndarray, gate: Gate, tree: Tree) -> None:
        from fmvi.reference import slices

        self.slices, self.columns, self.gram = slices, np.ascontiguousarray(x.T), x.T @ x
        self.gate, self.is_softmax, self.tree = gate, gate.is_softmax, tree
        n_gates = len(tree.c)
        alone, together = np.eye(n_gates, dtype=bool), np.ones((int(n_gates > 1), n_gates), dtype=bool)
        # Under the softmax, moving all the predictors together moves class 0.
        self.shifted = np.vstack([alone, together]) if gate.is_softmax else alone
        self.stretches = slices.Stretches(*_stretches(tree, np.vstack([alone, together])))
        self._tree = (
            tree.a,
            tree.b,
            (tree.parent_of @ np.arange(1, len(tree.a) + 1)).astype(int) - 1,
            tree.c * tree.has_no_node,
        )
        self._elicited = tuple(
            np.ascontiguousarray(part if tree.is_elicited else part[:, :0]) for part in (tree.linear, tree.quadratic)
        )

    def shift(
        self, beta: np.ndarray, nodes: np.ndarray, density: np.ndarray, rng: np.random.Generator, whitened: bool = True
    ) -> None:
        """Move β in place: if `whitened` along directions in which it is nearly independent, and else one by one."""
        tree, eta, precision = self.tree, beta @ self.columns, self.tree.precision(nodes)
        # The wider the prior, the steeper the gate, and the fewer subjects lie where they tell anything about it.
        variances = (1 / precision) @ (self.gram.diagonal() * (1 - tree.has_no_node)) / self.columns.shape[1]
        information = INFORMATION / (1 + variances.mean(axis=1) / SATURATION)
        for classes in self.shifted:
            own, gradient = (part[:, classes].sum(axis=1) for part in (precision, self._gradient(beta, precision)))
            if whitened or tree.is_elicited:
                prior = _diagonal(own) + tree.quadratic[classes].sum(0)
                steps = np.linalg.inv(np.linalg.cholesky(prior + information[:, None, None] * self.gram))
                along = steps, steps @ self.columns, (steps @ gradient[..., None])[..., 0], steps @ prior @ steps.mT
            else:
                sd = (own + information[:, None] * self.gram.diagonal()) ** -0.5
                along = _diagonal(sd), sd[..., None] * self.columns, sd * gradient, _diagonal(own * sd**2)
            self.slices.shift(beta, eta, classes, *along, density, self.is_softmax, ROUNDS, rng)

    def roam(self, state: Draws, components: NormalComponents, y: np.ndarray, rng: np.random.Generator) -> None:
        """Move the components and the intercepts in place, for about as long as the other moves take.

        In a small sample that is how a chain passes between having all its classes, and having one empty.
        """
        beta, mu, precision = state["beta"], state["mu"], self.tree.precision(state["shrinkage"])
        (n_chains, n_gates, width), variance = beta.shape, state["variance"].reshape(len(beta), -1)
        centre = components.centre.mean()  # taken off, so that the prior's terms keep their digits
        parts = [
            (mu - centre, (components.centre - centre) / components.tau2, 1 / components.tau2, components.tau2**0.5),
            (np.log(variance), components.a, components.b, LOG_VARIANCE_WIDTH),
            (
                np.zeros((n_chains, n_gates)),
                self._gradient(beta, precision)[..., 0],
                precision[..., 0] + self.tree.quadratic[:, 0, 0],
                INTERCEPT_WIDTH,
            ),
        ]
        values, a, b, widths = np.concatenate([np.broadcast_arrays(*part) for part in parts], axis=2)
        self.slices.roam(
            *(values, beta @ self.columns, y - centre, components.allowed, np.stack([a, b], axis=2), widths[0]),
            *(components.ordered, self.is_softmax, 1 + width // COLUMNS_A_ROUND, rng),
        )
        mu[:], variance[:] = centre + values[:, : n_gates + 1], np.exp(values[:, n_gates + 1 : -n_gates])
        beta[..., 0] += values[:, -n_gates:]

    def stretch(self, beta: np.ndarray, nodes: np.ndarray, density: np.ndarray, rng: np.random.Generator) -> None:
        """Multiply parts of β together with their scales, in place."""
        prior = self.stretches, self.columns, self._tree, self._elicited
        self.slices.stretch(beta, beta @ self.columns, nodes, *prior, density, self.is_softmax, STRETCH_ROUNDS, rng)

    def mirror(self, beta: np.ndarray, nodes: np.ndarray, log_density: np.ndarray, rng: np.random.Generator) -> None:
        """Propose that two classes exchange their slopes, with the signs changed, and their scales. It is in place.

        That keeps the difference between their predictors. Where class 0 is nearly empty little else matters, and a
        sparse prior gives that difference to one class or to the other, which makes two modes.
        """
        pair = rng.choice(beta.shape[1], 2, replace=False)
        new_beta, new_nodes = beta.copy(), nodes.copy()
        new_beta[:, pair, 1:], new_nodes[:, pair] = -beta[:, pair[::-1], 1:], nodes[:, pair[::-1]]
        if rng.random() < 0.5:
            new_beta[:, pair, 0] = beta[:, pair[::-1], 0]

        def log_target(b: np.ndarray, g: np.ndarray) -> np.ndarray:
            log_prior = self.tree.log_density(b**2, g, np.log(g)).sum(axis=1) + self.tree.elicited(b)[0]
            return log_prior + self.gate.posterior(b @ self.columns, log_density)[1]

        accepted = rng.exponential(size=len(beta)) > log_target(beta, nodes) - log_target(new_beta, new_nodes)
        beta[accepted], nodes[accepted] = new_beta[accepted], new_nodes[accepted]

    def _gradient(self, beta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return self.tree.elicited(beta)[1] - precision * beta


def _diagonal(values: np.ndarray) -> np.ndarray:
    matrices = np.zeros((*values.shape, values.shape[1]))
    matrices.reshape(len(values), -1)[:, :: values.shape[1] + 1] = values
    return matrices


def _stretches(tree: Tree, class_sets: np.ndarray) -> list[np.ndarray]:
    """Return the parts of `Stretches`: for each set of classes, one for what is below each node, and one for all."""
    reach = tree.stretch_powers @ tree.node_of.T  # the power of each node in each column's precision
    signs = np.sign(reach.sum(axis=1))
    assert (reach * signs[:, None] >= 0).all()  # a node's columns all lie at depths of one parity
    tops = np.vstack([np.eye(len(signs))[signs != 0], tree.is_root * (signs != 0)])
    columns = tops @ np.abs(reach) > 0
    columns[-1] = True
    parts = columns, -2 * (tops * signs) @ tree.stretch_powers, tops > 0
    return [class_sets.repeat(len(tops), axis=0), *(np.tile(part, (len(class_sets), 1)) for part in parts)]


def move_nodes(
    tree: Tree, nodes: np.ndarray, gram: np.ndarray, linear: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return one class's nodes, (chains, G), after Metropolis stretches with its β integrated out.

    β's likelihood is exp(linear'β − β' gram β / 2). β must be drawn next.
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
        accepted = rng.exponential(size=len(nodes)) > current - proposed
        nodes, current = np.where(accepted[:, None], stretched, nodes), np.where(accepted, proposed, current)
    return nodes
