"""What the uncertainty in the priors' scales takes from the information in the coefficients, in sparse matrices."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from fmvi.inference.covariance.information import Information
from fmvi.inference.objective.shrinkage import best_scales
from fmvi.model.sites import n_locations

COLUMNS_A_SOLVE = 512


class ScaleResponse:
    """B N⁻¹ B', where N and B are the parts of each `tree_information` that involve its nodes.

    Attributes:
        is_sound: whether N is positive definite.
    """

    def __init__(self, information: Information) -> None:
        q = information.q
        total = n_locations(q)  # this position stands for no node

        def placed(values: Tensor, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
            entries, *places = map(np.ravel, np.broadcast_arrays(values.numpy(), rows, columns))
            return sparse.csr_array((entries, places), shape=(total + 1, total + 1))

        among = between = sparse.csr_array((total + 1, total + 1))
        for predictor in information.predictors.values():
            tree = predictor.tree
            beta = q[predictor.site]
            scales = q[predictor.scale_site]
            columns = information.positions[predictor.site]
            nodes = information.positions[predictor.scale_site]
            or_none = np.pad(nodes, [(0, 0), (0, 1)], constant_values=total)
            weights = placed(tree.column_precision(scales.mean), columns, or_none[:, tree.node_of_column.numpy()])
            edges = placed(tree.node_rate(scales.mean) * scales.mean, nodes, or_none[:, tree.parent.numpy()])
            between = between + placed(beta.mean, columns, columns) @ weights
            among = among + placed(scales.mean * best_scales(tree, beta, scales).rate, nodes, nodes) + edges + edges.T
            for part, run in zip(beta.parts, beta.blocks.vectors(torch.from_numpy(columns)), strict=True):
                squares = placed((part.scale @ part.scale.mT).square(), run[..., None], run[..., None, :])
                among = among - weights.T @ squares @ weights / 2  # as β's covariance follows the nodes
        of_nodes = slice(information.size, total)
        self._between = between[: information.size, of_nodes]
        try:
            # With pivots on the diagonal, their signs are those of the eigenvalues.
            among = sparse.csc_array(among[of_nodes, of_nodes])
            self._factors = splu(among, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            self.is_sound = bool((self._factors.U.diagonal() > 0).all())
        except RuntimeError:
            self.is_sound = False

    def times(self, vectors: Tensor) -> Tensor:
        """Return its product with long vectors, (S, size)."""
        return torch.from_numpy(self._between @ self._factors.solve(self._between.T @ vectors.numpy().T)).T

    def diagonal_blocks(self, positions: Tensor) -> Tensor:
        """Return its diagonal blocks, (count, K, K), at some positions, (count, K)."""
        blocks = []
        for some in positions.split(max(COLUMNS_A_SOLVE // positions.shape[1], 1)):
            between = self._between[some.numpy().ravel()]
            used = np.unique(between.indices)
            units = 1.0 * (np.arange(between.shape[1])[:, None] == used)
            loadings = between[:, used].toarray().reshape(*some.shape, len(used))
            blocks.append(loadings @ self._factors.solve(units)[used] @ loadings.mT)
        return torch.from_numpy(np.concatenate(blocks))
