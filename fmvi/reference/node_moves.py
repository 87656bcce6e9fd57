"""Moves of a prior's scales, which β pins unless it moves with them or is integrated out."""

import numpy as np

from fmvi.kernels.slices import Stretches
from fmvi.reference.tree import Tree

NODE_MOVES = 3
NODE_SD = 2.0  # of the log of a stretch


def stretches_of(tree: Tree) -> Stretches:
    """Return a stretch for what is below each node, and one for all."""
    reach = tree.stretch_powers @ tree.node_of.T  # the power of each node in each column's precision
    signs = np.sign(reach.sum(axis=1))
    assert (reach * signs[:, None] >= 0).all()  # a node's columns all lie at depths of one parity
    tops = np.vstack([np.eye(len(signs))[signs != 0], tree.is_root * (signs != 0)])
    columns = tops @ np.abs(reach) > 0
    columns[-1] = True
    return Stretches(columns, -2 * (tops * signs) @ tree.stretch_powers, tops > 0)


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
