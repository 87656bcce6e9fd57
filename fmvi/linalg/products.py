"""The matrix products that a step spends its time on.

Torch has no triangular or symmetric product. Taking the columns in bands skips most of the half that those would.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi.linalg.indexed import IndexedMatrix, Matrix, dense_part

PANELS = 8  # BLAS shares one tall, thin product badly between threads, and a batch of shorter ones well
PANEL_COLUMNS = 256
MANY_ROWS = 1024  # with fewer, one call is faster than panels or bands
BAND_COLUMNS, MOST_BANDS = 40, 8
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
    return vectors @ x.T


def weighted_sums(x: Matrix, weights: Tensor) -> Tensor:
    """Return X'w in float64, (…, P), for x (n, P) and some rows of weights (…, n)."""
    if isinstance(x, IndexedMatrix):
        return torch.cat([weighted_sums(x.dense, weights), x.level_sums(weights)], dim=-1)
    return (weights @ x).double()


def squared_norms(x: Tensor, triangles: Tensor) -> Tensor:
    """Return the squared length of each row of x S, (k, n), for x (n, P) and k upper triangular S, (k, P, P)."""
    squares = []
    for band in _bands(x):
        products = x[:, : band.stop] @ triangles[:, : band.stop, band].transpose(0, 1).flatten(1)
        products = products.view(len(x), len(triangles), band.stop - band.start)
        squares.append(torch.linalg.vector_norm(products, dim=-1).square())
    return reduce(torch.add, squares).T.contiguous()


def weighted_grams(x: Tensor, weights: Tensor) -> Tensor:
    """Return X' diag(w) X in float64, (k, P, P), for x (n, P) and k rows of weights (k, n)."""
    n, width = x.shape
    if len(weights) > width:  # the rows' outer products are then the smaller thing to form
        return (weights @ (x.unsqueeze(2) * x.unsqueeze(1)).flatten(1)).view(len(weights), width, width).double()
    if n < MANY_ROWS:
        return (x.T @ (weights.unsqueeze(-1) * x)).double()
    count = PANELS if width <= PANEL_COLUMNS else 1
    split = n - n % count
    panels = x[:split].reshape(count, split // count, width)
    grams = weighted_grams(x[split:], weights[:, split:])
    for number, row_weights in enumerate(weights[:, :split]):
        weighted = panels * row_weights.reshape(count, -1, 1)
        for band in _bands(x):
            grams[number, band, : band.stop] += (weighted[..., band].mT @ panels[..., : band.stop]).double().sum(0)
    return grams.tril() + grams.tril(-1).mT


def _bands(x: Tensor) -> list[slice]:
    n, width = x.shape
    count = 1 if n < MANY_ROWS else min(max(width // BAND_COLUMNS, 1), MOST_BANDS)
    return [slice(width * number // count, width * (number + 1) // count) for number in range(count)]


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
