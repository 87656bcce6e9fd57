"""EM for a mixture of ridge regressions, in which each subject is judged by fits that leave it out."""

import numpy as np

from fmvi.kernels.compiler import jitable, kernel, replaces
from fmvi.kernels.dense import (
    add_gram,
    add_to,
    assign,
    cholesky,
    dot,
    inverse_of,
    largest_size,
    squared_lengths,
    times,
    transposed_times,
)
from fmvi.kernels.elementary import log
from fmvi.kernels.fused import responsibilities

N_STEPS = 20
SETTLED = 0.01  # the most that any responsibility still changes


@kernel
def left_out_em(
    y: np.ndarray, z: np.ndarray, ridge: np.ndarray, axes: np.ndarray, r: np.ndarray, by_class: bool
) -> tuple[np.ndarray, float]:
    """Improve responsibilities, (K, n), and return them with their log likelihood.

    Args:
        z, ridge: the regressors with their constant, and the penalty matrix.
        axes: orthonormal columns that the gate's logits lie in.
    """
    logits, squares, widening, height = np.zeros(r.shape), np.empty(r.shape), np.empty(r.shape), 0.0
    for _ in range(N_STEPS):
        for k in range(len(r)):
            precision = ridge.copy()
            add_gram(precision, z, r[k])
            inverse = inverse_of(cholesky(precision))
            fitted = times(z, transposed_times(inverse, times(inverse, transposed_times(z, r[k] * y))))
            left_out(y - fitted, squared_lengths(z, inverse), r[k], squares[k], widening[k])
        for _ in range(3):  # Böhning's steps, whose curvature is fixed
            shares = softmax(logits)[0]
            for k in range(len(r)):
                add_to(logits[k], 2.0, times(axes, transposed_times(axes, r[k] - shares[k])))
        new, total = softmax(log_joint(logits, r, squares, widening, by_class))
        height, change, r = total - softmax(logits)[1], largest_size((new - r).ravel()), new
        if change < SETTLED:
            break
    return r, height


@jitable
def left_out(
    residuals: np.ndarray, leverage: np.ndarray, r: np.ndarray, squares: np.ndarray, widening: np.ndarray
) -> None:
    """Write each subject's squared error if it is left out, over the widening of its variance, and that widening."""
    factor = 1 / np.maximum(1 - r * leverage, 1e-6)
    assign(widening, 1 + leverage * factor)
    assign(squares, (residuals * factor) ** 2 / widening)


def log_joint(
    logits: np.ndarray, r: np.ndarray, squares: np.ndarray, widening: np.ndarray, by_class: bool
) -> np.ndarray:
    """Return the logits plus each class's log density."""
    axis = 1 if by_class else None
    variance = ((r * squares).sum(axis, keepdims=True) + np.mean(r * squares) + 1e-12) / (
        r.sum(axis, keepdims=True) + 1
    )
    return logits - (squares / variance + np.log(variance * widening)) / 2


@jitable
def softmax(logits: np.ndarray) -> tuple[np.ndarray, float]:
    """Return it over the first axis, and the sum of the logs of its normalisers."""
    parts = np.zeros(3)
    r = responsibilities(logits, np.zeros(logits.shape), np.zeros(0), parts, np.zeros(len(logits)))
    return r, parts[1] + parts[2]


@replaces(log_joint)
def _log_joint(
    logits: np.ndarray, r: np.ndarray, squares: np.ndarray, widening: np.ndarray, by_class: bool
) -> np.ndarray:
    joint, whole, n = np.empty(r.shape), dot(r.ravel(), squares.ravel()), r.shape[1]
    for k in range(len(r)):
        variance = ((dot(r[k], squares[k]) if by_class else whole) + whole / r.size + 1e-12) / (
            (r[k].sum() if by_class else n) + 1
        )
        for i in range(n):
            joint[k, i] = logits[k, i] - (squares[k, i] / variance + log(variance * widening[k, i])) / 2
    return joint
