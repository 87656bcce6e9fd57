"""The matrix products that a step spends its time on.

BLAS shares one tall, thin product badly between threads. A batch of shorter panels is up to twice as fast.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi.linalg.indexed import IndexedMatrix, Matrix, dense_part

PANELS = 8
FEWEST_ROWS = 1024
MOST_COLUMNS = 256
CACHED_VALUES = 1 << 21  # 8 MB of float32


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep float32 products from being rounded to TF32 or bfloat16, whatever the user allows elsewhere."""
    backends: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    name, exact = ("fp32_precision", "ieee") if hasattr(backends[1], "fp32_precision") else ("allow_tf32", False)
    coarse = [(each, value) for each in backends if (value := getattr(each, name, exact)) not in (exact, "none")]
    try:
        for backend, _ in coarse:
            setattr(backend, name, exact)
        yield
    finally:
        for backend, value in coarse:
            setattr(backend, name, value)


def row_products(x: Matrix, vectors: Tensor) -> Tensor:
    """Return x'v for each row of x, (n, P), and each of some vectors, (…, P), as (…, n)."""
    if isinstance(x, IndexedMatrix):
        of_levels, width = x.level_products(vectors), x.dense.shape[1]
        return of_levels + row_products(x.dense, vectors[..., :width]) if width else of_levels
    if len(x) < FEWEST_ROWS or not vectors.numel() or vectors.ndim != 2:
        return vectors @ x.T
    panels, split = _panels(x)
    head = torch.bmm(vectors.expand(PANELS, -1, -1), panels.mT).transpose(0, 1).flatten(1)
    return head if split == len(x) else torch.cat([head, vectors @ x[split:].T], dim=1)


def weighted_sums(x: Matrix, weights: Tensor) -> Tensor:
    """Return X'w in float64, (…, P), for x (n, P) and some rows of weights (…, n)."""
    if isinstance(x, IndexedMatrix):
        return torch.cat([weighted_sums(x.dense, weights), x.level_sums(weights)], dim=-1)
    if len(x) < FEWEST_ROWS or not weights.numel() * x.numel() or weights.ndim != 2:
        return (weights @ x).double()
    panels, split = _panels(x)
    head = torch.bmm(weights[:, :split].unflatten(1, (PANELS, -1)).transpose(0, 1), panels).double().sum(0)
    return head if split == len(x) else head + weights[:, split:] @ x[split:]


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


def paired_grams(xs: Sequence[Tensor], counts: Sequence[int], weights: Tensor) -> Tensor:
    """Return Σ J'WJ over the rows, in float64, where J maps all the coefficients to a row's m linear functions.

    Each x, (n, P), has `count` functions with coefficients of their own. `weights` is each row's W, (m, m, n).
    """
    owners = [x for x, count in zip(xs, counts, strict=True) for _ in range(count)]
    edges = np.cumsum([0, *(x.shape[1] for x in owners)])
    spans, total = [*map(slice, edges, edges[1:])], weights.new_zeros((edges[-1],) * 2, dtype=torch.float64)
    pairs = list(itertools.combinations_with_replacement(range(len(owners)), 2))
    for left, right in itertools.combinations_with_replacement(xs, 2):
        own = [(i, j) for i, j in pairs if owners[i] is left and owners[j] is right]
        if not own:
            continue
        w = torch.stack([weights[pair] for pair in own]).to(right.dtype)
        grams = weighted_grams(left, w) if left is right else (left.T.to(w) * w[:, None]) @ right
        for (i, j), gram in zip(own, grams, strict=True):
            total[spans[i], spans[j]], total[spans[j], spans[i]] = gram, gram.T
    return total


@full_precision()
def times_grams(xs: Sequence[Matrix], weights: Tensor, vectors: Sequence[Tensor]) -> list[Tensor]:
    """Return `paired_grams` times S vectors without forming it, for weights (n, m, m).

    The vectors and their images are (S, count, P) for each x. Products are in the weights' dtype, on their device.
    """
    # A chunk stays in the cache, unless an indexed term's levels would then cost more than its rows.
    n_dense, counts = sum(dense_part(x).shape[1] for x in xs), [each.shape[1] for each in vectors]
    size = max(CACHED_VALUES // max(n_dense, len(vectors[0]) * sum(counts)), sum(x.shape[1] for x in xs) - n_dense, 256)
    flats, totals = [each.flatten(0, 1).to(weights.dtype) for each in vectors], [*map(torch.zeros_like, vectors)]
    for start in range(0, len(weights), size):
        chunks, w = [x[start : start + size].to(weights) for x in xs], weights[start : start + size].permute(1, 2, 0)
        etas = [
            row_products(x, flat).unflatten(0, v.shape[:2]) for x, flat, v in zip(chunks, flats, vectors, strict=True)
        ]
        pulls = w.new_zeros((len(vectors[0]), *w.shape[1:]))
        for own, output in zip(w.contiguous(), [one for eta in etas for one in eta.unbind(1)], strict=True):
            pulls.addcmul_(own, output[:, None])
        for total, x, pull in zip(totals, chunks, pulls.split(counts, dim=1), strict=True):
            total += weighted_sums(x, pull.flatten(0, 1)).view_as(total)
    return totals


def _is_tall(x: Tensor) -> bool:
    return x.shape[0] >= FEWEST_ROWS and 0 < x.shape[1] <= MOST_COLUMNS


def _panels(x: Tensor) -> tuple[Tensor, int]:
    """Return as many rows as fill equal panels, (panels, rows, P), and their number."""
    split = len(x) - len(x) % PANELS
    return x[:split].reshape(PANELS, -1, x.shape[1]), split
