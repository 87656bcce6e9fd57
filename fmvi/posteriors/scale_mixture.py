"""One function's coefficients, with the prior's scales sampled and not held.

Linear response is local, so it misses the heavy tails that uncertain scales give. Here the likelihood is replaced by a
Gaussian one in the function's coefficients. Sampling the scales under that never touches the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from fmvi.linalg.dense import cholesky, double
from fmvi.model.priors.tree import PrecisionTree
from fmvi.storage.migrations import State

N_DRAWS = 4096  # which give the end of a 95% band to 0.04 sd, if they are independent
CHAINS = (2, 64)  # between these, as many as `SWEEP_WORK` allows
SWEEP_WORK = 1 << 22  # chains × coefficients³
WARMUP_SWEEPS = 20
KEPT_SWEEPS = 16
STRETCH_SD = 1.5  # of a log precision


class Scales(NamedTuple):
    """The G nodes of a `PrecisionTree` that lie above w columns. The other nodes are held, and folded into these.

    Attributes:
        precision, node_of_column: (L − 1, w) and (w,), as in the tree.
        shape, rate, parent, depth: (G,). A shape includes those of the node's children.
        held_rate, start: (L − 1, G) what the held children add to a node's rate, and its mean under the fit.
    """

    precision: np.ndarray
    node_of_column: np.ndarray
    shape: np.ndarray
    rate: np.ndarray
    parent: np.ndarray
    depth: np.ndarray
    held_rate: np.ndarray
    start: np.ndarray

    @classmethod
    def above(cls, tree: PrecisionTree, nodes: Tensor, columns: slice) -> "Scales":
        """Return the part of a tree, whose nodes have these means, that lies above some columns."""
        parent = np.append(tree.parent.numpy(), tree.n_nodes)
        lowest = tree.node_of_column[columns].numpy()
        is_kept = np.zeros(len(parent), dtype=bool)
        reached = lowest
        while not is_kept[reached].all():
            is_kept[reached], reached = True, parent[reached]
        kept = np.flatnonzero(is_kept[:-1])
        from_held = tree.rate_from_nodes(nodes * double(~is_kept[:-1]))[:, kept].numpy()
        own_rate = tree.rate[kept].numpy()
        return cls(
            precision=tree.precision.expand(len(nodes), -1)[:, columns].numpy().copy(),
            node_of_column=np.searchsorted(kept, lowest),
            shape=tree.shape_from_nodes[kept].numpy(),
            rate=own_rate,
            parent=np.searchsorted(kept, parent[kept]),
            depth=tree.depth[kept].numpy(),
            held_rate=(from_held - own_rate * (parent[kept] == tree.n_nodes)).clip(min=0),
            start=nodes[:, kept].numpy(),
        )

    def column_precision(self, nodes: np.ndarray) -> np.ndarray:
        """Return the coefficients' prior precision, (chains, (L − 1) w), from the nodes, (chains, L − 1, G)."""
        return (self.precision * _values(nodes, self.node_of_column)).reshape(len(nodes), -1)

    def log_density(self, nodes: np.ndarray) -> np.ndarray:
        """Return the log prior of the nodes' logarithms, (chains,), less a constant."""
        rate = self.rate * _values(nodes, self.parent) + self.held_rate
        return (self.shape * np.log(nodes) - rate * nodes).sum(axis=(1, 2))

    def draw(self, nodes: np.ndarray, beta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the nodes from their gamma conditionals, given the coefficients."""
        one_hot = np.eye(len(self.shape) + 1)[:, :-1]
        columns = one_hot[self.node_of_column]
        parents = one_hot[self.parent]
        squares = (self.precision * beta.reshape(len(beta), *self.precision.shape) ** 2 / 2) @ columns
        gammas = rng.standard_gamma(self.shape + columns.sum(axis=0) / 2, nodes.shape).clip(min=1e-30)
        for parity in (0, 1):
            rate = squares + self.held_rate + self.rate * _values(nodes, self.parent) + (self.rate * nodes) @ parents
            nodes = np.where(self.depth % 2 == parity, gammas / rate, nodes)
        return nodes

    def stretch(self, nodes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Propose another size for one class's function. Below a random depth, the nodes keep their densities."""
        n_chains, n_gates, _ = nodes.shape
        powers = (-1.0) ** self.depth * (self.depth >= rng.integers(max(self.depth.max(), 1), size=(n_chains, 1, 1)))
        classes = np.eye(n_gates)[rng.integers(n_gates, size=n_chains), :, None]
        return nodes * np.exp(STRETCH_SD * rng.normal(size=(n_chains, 1, 1)) * classes * powers)


@dataclass(frozen=True)
class ScaleMixture:
    """Coefficients β, class by class, whose log likelihood is (score'β − β' information β / 2) / design_effect.

    Attributes:
        variance: of the score. It is the information, unless there are groups or sampling weights.
    """

    score: np.ndarray
    information: np.ndarray
    variance: np.ndarray
    design_effect: float
    scales: Scales

    @cached_property
    def draws(self) -> np.ndarray:
        """(S, L − 1, w), which are the same each time."""
        rng = np.random.default_rng(0)
        size = len(self.score)
        n_chains = 1 << int(np.log2(np.clip(SWEEP_WORK / size**3, *CHAINS)))
        nodes = np.tile(self.scales.start, (n_chains, 1, 1))
        kept = []
        values, axes = np.linalg.eigh(self.variance)
        noise = (axes * np.sqrt(values.clip(min=0))) @ axes.T / self.design_effect
        for sweep in range(WARMUP_SWEEPS + KEPT_SWEEPS):
            # A Metropolis step with β integrated out, then β given the scales, and the scales given β.
            proposal = self.scales.stretch(nodes, rng)
            (root, mean, height), (new_root, new_mean, new_height) = map(self._given, (nodes, proposal))
            accepted = torch.from_numpy(rng.exponential(size=n_chains) > height - new_height)[:, None, None]
            root = torch.where(accepted, new_root, root)
            mean = torch.where(accepted, new_mean, mean)
            nodes = np.where(accepted.numpy(), proposal, nodes)
            if sweep >= WARMUP_SWEEPS:
                # Perturbing the score and the prior, and solving, gives the sandwich's covariance.
                own, prior = rng.normal(size=(2, n_chains, size, N_DRAWS // (2 * KEPT_SWEEPS * n_chains)))
                pushes = noise @ own + np.sqrt(self.scales.column_precision(nodes))[..., None] * prior
                offsets = torch.cholesky_solve(double(pushes), root)
                kept.append(torch.cat([mean + offsets, mean - offsets], dim=2).mT.flatten(0, 1))
            beta = mean + torch.linalg.solve_triangular(root.mT, double(rng.normal(size=mean.shape)), upper=True)
            nodes = self.scales.draw(nodes, beta.numpy(), rng)
        return torch.cat(kept).numpy().reshape(-1, *self.scales.precision.shape)

    def state(self) -> State:
        """Return all that `from_state` needs."""
        arrays = {name: getattr(self, name) for name in ("score", "information", "variance", "design_effect")}
        return arrays | {"scales": self.scales._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a saved mixture."""
        return replace(cls(**state), scales=Scales(**state["scales"]))

    def _given(self, nodes: np.ndarray) -> tuple[Tensor, Tensor, np.ndarray]:
        """Return the root of β's precision, its mean, and the log posterior of the nodes with β integrated out."""
        prior = double(self.scales.column_precision(nodes))
        score = double(self.score / self.design_effect)[:, None]
        root = cholesky(double(self.information / self.design_effect) + prior.diag_embed())
        mean = torch.cholesky_solve(score.expand(len(root), -1, -1), root)
        evidence = ((mean * score).sum((1, 2)) + prior.log().sum(1)) / 2 - root.diagonal(0, 1, 2).log().sum(1)
        return root, mean, evidence.numpy() + self.scales.log_density(nodes)


def _values(nodes: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The index G stands for no node, whose value is 1."""
    return np.concatenate([nodes, np.ones((*nodes.shape[:-1], 1))], axis=-1)[..., index]
