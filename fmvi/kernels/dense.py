"""Products and factors of contiguous matrices, by BLAS. Rows may be in float32, and all else is in float64.

Fortran sees each matrix transposed, so its upper triangle is our lower one.
"""

import numpy as np
from scipy.linalg import lapack

from fmvi.kernels.compiler import jitable, replaces, routine

LEFT, RIGHT, UPPER, PLAIN, TRANSPOSED = map(ord, "LRUNT")
gemv, syrk, trmm = (routine(name, "blas") for name in ("gemv", "syrk", "trmm"))
potrf, trtri = (routine(name, "lapack") for name in ("potrf", "trtri"))


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return matrix @ vector."""
    return (matrix @ vector.astype(matrix.dtype)).astype(np.float64)


def transposed_times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return vector @ matrix."""
    return (vector.astype(matrix.dtype) @ matrix).astype(np.float64)


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product of two vectors."""
    return first @ second


def largest_size(vector: np.ndarray) -> float:
    """Return the largest absolute value."""
    return np.abs(vector).max(initial=0.0)


def add_to(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    """Add a multiple of a vector to another."""
    target += factor * values


def assign(target: np.ndarray, values: np.ndarray) -> None:
    """Copy between arrays of one size. Numba takes seconds to compile `target[:] = values`."""
    target[...] = values.reshape(target.shape)


def squared_lengths(x: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Return ‖lower × row‖² for each row of x, where `lower` is triangular."""
    return np.square(x @ lower.T.astype(x.dtype)).sum(axis=1).astype(np.float64)


def lower_times(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return lower @ matrix, where `lower` is triangular."""
    return lower @ matrix


def column_squares(matrix: np.ndarray) -> np.ndarray:
    """Return each column's sum of squares."""
    return np.square(matrix).sum(axis=0)


def add_gram(total: np.ndarray, x: np.ndarray, weights: np.ndarray) -> None:
    """Add X' diag(weights) X to at least the lower triangle of `total`."""
    total += (x.T * weights.astype(x.dtype)) @ x


def mirror(matrix: np.ndarray) -> None:
    """Copy the lower triangle to the upper."""
    matrix[...] = np.tril(matrix) + np.tril(matrix, -1).T


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower root of a symmetric matrix, from its lower triangle. It is NaN if there is none."""
    root, failed = lapack.dpotrf(matrix.T) if len(matrix) else (matrix, 0)
    return root.T + (np.nan if failed else 0.0)


def inverse_of(lower: np.ndarray) -> np.ndarray:
    """Return the inverse of a lower triangular matrix."""
    inverse, failed = lapack.dtrtri(lower.T) if len(lower) else (lower, 0)
    return inverse.T + (np.nan if failed else 0.0)


@replaces(assign)
def _assign(target: np.ndarray, values: np.ndarray) -> None:
    into, source = target.flat, values.flat
    for i in range(target.size):
        into[i] = source[i]


@replaces(times)
def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return _gemv(TRANSPOSED, matrix, vector, matrix.shape[0])


@replaces(transposed_times)
def _transposed_times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return _gemv(PLAIN, matrix, vector, matrix.shape[1])


@jitable
def _gemv(way: int, matrix: np.ndarray, vector: np.ndarray, size: int) -> np.ndarray:
    (n, width), own, result = matrix.shape, np.empty(len(vector), matrix.dtype), np.zeros(size, matrix.dtype)
    assign(own, vector)
    if matrix.size:
        gemv(way, width, n, 1.0, matrix, width, own, 1, 0.0, result, 1)
    doubles = np.empty(size)
    assign(doubles, result)
    return doubles


@replaces(dot)
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@replaces(largest_size)
def _largest_size(vector: np.ndarray) -> float:
    largest = 0.0
    for value in vector:
        largest = max(largest, abs(value))
    return largest


@replaces(add_to)
def _add_to(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * values[i]


@replaces(squared_lengths)
def _squared_lengths(x: np.ndarray, lower: np.ndarray) -> np.ndarray:
    (n, width), lengths = x.shape, np.zeros(len(x))
    images, own = np.empty((n, width), x.dtype), np.empty((width, width), x.dtype)
    assign(images, x)
    assign(own, lower)
    if x.size:
        trmm(LEFT, UPPER, TRANSPOSED, PLAIN, width, n, 1.0, own, width, images, width)
        for i in range(n):
            total = images[i, 0] - images[i, 0]  # a zero in the rows' precision
            for j in range(width):
                total += images[i, j] * images[i, j]
            lengths[i] = total
    return lengths


@replaces(lower_times)
def _lower_times(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    (size, n), product = matrix.shape, matrix.copy()
    trmm(RIGHT, UPPER, PLAIN, PLAIN, n, size, 1.0, lower, size, product, n)
    return product


@replaces(column_squares)
def _column_squares(matrix: np.ndarray) -> np.ndarray:
    squares = np.zeros(matrix.shape[1])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            squares[j] += matrix[i, j] * matrix[i, j]
    return squares


@replaces(add_gram)
def _add_gram(total: np.ndarray, x: np.ndarray, weights: np.ndarray) -> None:
    # The symmetric product takes half of the work. It needs the rows times √|weight|, so each sign has its turn.
    (n, width), roots = x.shape, np.empty(len(x), x.dtype)
    scaled, gram = np.empty((n, width), x.dtype), np.zeros((width, width), x.dtype)
    for i in range(n):
        roots[i] = np.sqrt(abs(weights[i]))
    for sign in (1.0, -1.0):
        count = 0
        for i in range(n if width else 0):
            if sign * weights[i] > 0:
                root = roots[i]
                for j in range(width):
                    scaled[count, j] = root * x[i, j]
                count += 1
        if count:
            syrk(UPPER, PLAIN, width, count, sign, scaled, width, 1.0, gram, width)
    for j in range(width):
        for k in range(j + 1):
            total[j, k] += gram[j, k]


@replaces(mirror)
def _mirror(matrix: np.ndarray) -> None:
    for j in range(len(matrix)):
        for k in range(j):
            matrix[k, j] = matrix[j, k]


@replaces(cholesky)
def _cholesky(matrix: np.ndarray) -> np.ndarray:
    size, root, failed = len(matrix), np.zeros(matrix.shape), np.zeros(1, np.int32)
    for j in range(size):
        for k in range(j + 1):
            root[j, k] = matrix[j, k]
    if size:
        potrf(UPPER, size, root, size, failed)
    return np.full(matrix.shape, np.nan) if failed[0] else root


@replaces(inverse_of)
def _inverse_of(lower: np.ndarray) -> np.ndarray:
    size, inverse, failed = len(lower), np.empty(lower.shape), np.zeros(1, np.int32)
    assign(inverse, lower)
    if size:
        trtri(UPPER, PLAIN, size, inverse, size, failed)
    return np.full(lower.shape, np.nan) if failed[0] else inverse
