"""Products with the design x, (n, P), beyond those of the fused pass.

Many narrow blocks of columns have loops of their own, since a call to BLAS would cost more than its work. `count` of
them, of one `width`, lie side by side from the column `first`.
"""

import numpy as np

from fmvi.kernels.compiler import jitable, kernel
from fmvi.kernels.dense import add_gram, add_to, mirror, times, transposed_times

TILE_ROWS = 256
CACHED_VALUES = 1 << 16


@kernel
def block_variances(x: np.ndarray, first: int, scales: np.ndarray) -> np.ndarray:
    """Return each row's Σ ‖x_b S_b‖² over the blocks, (outputs, n), for upper triangles (outputs, count, w, w)."""
    (n_outputs, count, width, _), variances = scales.shape, np.zeros((len(scales), len(x)), x.dtype)
    tile, image = np.zeros((width + 3, TILE_ROWS), x.dtype), np.empty(TILE_ROWS, x.dtype)
    zero = tile[width, 0]  # in the rows' precision
    for start in range(0, len(x), TILE_ROWS):
        rows = x[start : start + TILE_ROWS]
        n = len(rows)
        for block in range(count):
            _transpose(rows, first + block * width, width, tile)
            for k in range(n_outputs):
                scale, own = scales[k, block], variances[k, start:]
                for j in range(width):
                    for i in range(n):
                        image[i] = 0
                    for m in range(0, j + 1, 4):  # four at a time. Beyond the diagonal, the triangle's zeros stand in.
                        a, b = scale[m, j], scale[m + 1, j] if m + 1 <= j else zero
                        c, d = scale[m + 2, j] if m + 2 <= j else zero, scale[m + 3, j] if m + 3 <= j else zero
                        for i in range(n):
                            image[i] += a * tile[m, i] + b * tile[m + 1, i] + c * tile[m + 2, i] + d * tile[m + 3, i]
                    for i in range(n):
                        own[i] += image[i] * image[i]
    return variances


@kernel
def block_grams(x: np.ndarray, first: int, count: int, width: int, weights: np.ndarray) -> np.ndarray:
    """Return each block's X' diag(w) X, (outputs, count, width, width), for weights (outputs, n)."""
    grams = np.zeros((len(weights), count, width, width))
    tile, scaled = np.zeros((width + 3, TILE_ROWS), x.dtype), np.empty(TILE_ROWS, x.dtype)
    for start in range(0, len(x), TILE_ROWS):
        rows = x[start : start + TILE_ROWS]
        n = len(rows)
        for block in range(count):
            _transpose(rows, first + block * width, width, tile)
            for k in range(len(weights)):
                own = weights[k, start:]
                for j in range(width):
                    for i in range(n):
                        scaled[i] = own[i] * tile[j, i]
                    for m in range(0, j + 1, 4):
                        a = b = c = d = tile[width, 0]  # a zero in the rows' precision
                        for i in range(n):
                            a, b = a + scaled[i] * tile[m, i], b + scaled[i] * tile[m + 1, i]
                            c, d = c + scaled[i] * tile[m + 2, i], d + scaled[i] * tile[m + 3, i]
                        for offset, value in enumerate((a, b, c, d)):
                            if m + offset <= j:
                                grams[k, block, m + offset, j] += value
                                grams[k, block, j, m + offset] = grams[k, block, m + offset, j]
    return grams


@kernel
def grams_of(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the whole X' diag(w) X for each row of weights."""
    grams, size = np.zeros((len(weights), x.shape[1], x.shape[1])), 4 * TILE_ROWS
    for start in range(0, len(x), size):
        for k in range(len(weights)):
            add_gram(grams[k], x[start : start + size], weights[k, start : start + size])
    for k in range(len(weights)):
        mirror(grams[k])
    return grams


@kernel
def gram_times(x: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return X' diag(w) X v for each row of weights and of vectors. A few rows of x serve both products at once."""
    products, size = np.zeros(vectors.shape), max(CACHED_VALUES // x.shape[1], 16)
    for start in range(0, len(x), size):
        rows = x[start : start + size]
        for k in range(len(vectors)):
            images = times(rows, vectors[k])
            for i in range(len(rows)):
                images[i] *= weights[k, start + i]
            add_to(products[k], 1.0, transposed_times(rows, images))
    return products


@jitable
def _transpose(rows: np.ndarray, first: int, width: int, tile: np.ndarray) -> None:
    for i in range(len(rows)):
        for j in range(width):
            tile[j, i] = rows[i, np.uint64(first + j)]
