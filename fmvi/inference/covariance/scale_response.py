"""What the uncertainty in the prior's scales takes from the information in β, in sparse matrices."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from fmvi.guides.factorisation import Coefficients
from fmvi.guides.factors import GammaFactor
from fmvi.inference.objective.shrinkage import best_scales
from fmvi.model.priors.tree import PrecisionTree

COLUMNS_A_SOLVE = 512


class ScaleResponse:
    """B N⁻¹ B' for one class, where N and B are the parts of `tree_information` that involve the nodes.

    Attributes:
        is_sound: whether N is positive definite.
    """

    def __init__(self, tree: PrecisionTree, beta: Coefficients, nodes: GammaFactor, cls: int) -> None:
        mean, size, width = nodes.mean[cls], tree.n_nodes, beta.mean.shape[1]

        def into_nodes(values: Tensor, index: Tensor) -> sparse.csr_array:
            entries = values.numpy(), (np.arange(len(index)), index.numpy())
            return sparse.csr_array(entries, shape=(len(index), size + 1))[:, :size]

        weights = into_nodes(tree.column_precision(nodes.mean)[cls], tree.node_of_column)
        edges = into_nodes(tree.node_rate(mean) * mean, tree.parent)
        squares = [(part.scale[cls] @ part.scale[cls].mT).square().numpy() for part in beta.parts]
        runs = [sparse.bsr_array((run, np.arange(len(run)), np.arange(len(run) + 1))) for run in squares]
        following = weights.T @ sparse.block_diag(runs, "csr") @ weights / 2
        own = sparse.diags_array((mean * best_scales(tree, beta, nodes).rate[cls]).numpy())
        self._between = sparse.csr_array(weights.multiply(beta.mean[cls].numpy().reshape(width, 1)))
        try:
            # With pivots on the diagonal, their signs are those of the eigenvalues.
            among = sparse.csc_array(own + edges + edges.T - following)
            self._factors = splu(among, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            self.is_sound = bool((self._factors.U.diagonal() > 0).all())
        except RuntimeError:
            self.is_sound = False

    def times(self, vectors: Tensor) -> Tensor:
        """Return its product with vectors, (S, P)."""
        return torch.from_numpy(self._between @ self._factors.solve(self._between.T @ vectors.numpy().T)).T

    def diagonal_blocks(self, start: int, count: int, width: int) -> Tensor:
        """Return a run of its diagonal blocks, (count, width, width), that begins at the column `start`."""
        blocks, most = [], max(COLUMNS_A_SOLVE // width, 1)
        for first in range(0, count, most):
            n_blocks = min(most, count - first)
            between = self._between[start + first * width : start + (first + n_blocks) * width]
            used = np.unique(between.indices)
            units = np.zeros((between.shape[1], len(used)))
            units[used, np.arange(len(used))] = 1.0
            loadings = between[:, used].toarray().reshape(n_blocks, width, len(used))
            blocks.append(loadings @ self._factors.solve(units)[used] @ loadings.mT)
        return torch.from_numpy(np.concatenate(blocks))
