"""The matrix products that a step spends its time on.

BLAS shares one tall, thin product badly between threads. A batch of shorter panels is up to twice as fast.
"""

import torch
from torch import Tensor

PANELS = 8
FEWEST_ROWS = 1024
MOST_COLUMNS = 256
CACHED_VALUES = 1 << 21


def row_norms(x: Tensor, matrices: Tensor) -> Tensor:
    """Return the length of each row of x M, (k, n), for x (n, P) and k matrices (k, P, P)."""
    if not _is_tall(x) or not len(matrices):
        return torch.linalg.vector_norm(x @ matrices, dim=-1)
    panels, split = _panels(x)
    norms = [
        torch.linalg.vector_norm(torch.bmm(panels, matrix.expand(PANELS, -1, -1)), dim=-1).flatten()
        for matrix in matrices.contiguous()
    ]
    head = torch.stack(norms)
    return head if split == len(x) else torch.cat([head, row_norms(x[split:], matrices)], dim=1)


def weighted_grams(x: Tensor, weights: Tensor) -> Tensor:
    """Return X' diag(w) X in float64, (k, P, P), for x (n, P) and k rows of weights (k, n)."""
    if not _is_tall(x) or not len(weights):
        return (x.T @ (weights.unsqueeze(-1) * x)).double()
    panels, split = _panels(x)
    grams = [torch.bmm((panels * w[:split].reshape(PANELS, -1, 1)).mT, panels).double().sum(0) for w in weights]
    head = torch.stack(grams)
    return head if split == len(x) else head + weighted_grams(x[split:], weights[:, split:])


def times_grams(x: Tensor, weights: Tensor, vectors: Tensor) -> Tensor:
    """Return Σ_j X' diag(w_kj) X v_j, (S, k, P), for x (n, P), weights (n, k, k) and S sets of vectors (S, k, P).

    The products are in the dtype and on the device of the weights, and no P × P matrix is formed.
    """
    size, flat = max(CACHED_VALUES // x.shape[1], 256), vectors.flatten(0, 1).to(weights.dtype)
    total = torch.zeros_like(vectors)
    for rows, w in zip(x.split(size), weights.split(size), strict=True):
        rows = rows.to(weights)
        eta = (flat @ rows.T).unflatten(0, vectors.shape[:2])
        total += ((w.permute(1, 2, 0) * eta[:, None]).sum(2).flatten(0, 1) @ rows).view_as(total)
    return total


def _is_tall(x: Tensor) -> bool:
    return x.shape[0] >= FEWEST_ROWS and x.shape[1] <= MOST_COLUMNS


def _panels(x: Tensor) -> tuple[Tensor, int]:
    """Return as many rows as fill equal panels, (panels, rows, P), and their number."""
    split = len(x) - len(x) % PANELS
    return x[:split].reshape(PANELS, -1, x.shape[1]), split
