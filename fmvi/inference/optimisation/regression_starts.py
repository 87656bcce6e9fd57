"""First guesses at the classes of a mixture of regressions with many slopes.

Such a class bends to whichever subjects it starts with, so there are many optima. Here each subject is judged by a fit
that leaves it out, which lets it change its class. Many starts of that EM run side by side, on ridge regressions.
"""

import numpy as np

from fmvi._utils.workers import in_parallel
from fmvi.kernels.ridge_mixture import left_out_em
from fmvi.linalg.collinear import orthonormal_basis
from fmvi.linalg.ridge import RIDGES, left_out_errors

FEWEST_SLOPES, MOST_SLOPES = 4, 64
ROWS_A_SLOPE = 40  # with more, a subject hardly bends its class
N_STARTS, N_KEPT = 24, 3
GATE_AXES = 8
APART = 0.05  # the share of pairs of subjects on which two guesses must disagree


def regression_starts(
    y: np.ndarray, z: np.ndarray, x: np.ndarray, n_classes: int, by_class: bool, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the best few different guesses, each (n,), from y, its regressors and the gate's columns."""
    n, width = z.shape
    if not FEWEST_SLOPES <= width <= MOST_SLOPES or not 4 * n_classes < n < ROWS_A_SLOPE * width * n_classes:
        return []
    y, gate = (y - y.mean()) / (y.std() or 1.0), _leading_axes(x)
    z, ridge = _with_ridge(z, y)
    # Half of the starts cut y, with some noise, and the others cut the gate's columns.
    cut = rng.normal(size=(N_STARTS, gate.shape[1])) @ gate.T * np.sqrt(n / gate.shape[1])
    cut[::2] = y + 0.3 * cut[::2]
    shares = rng.dirichlet(np.full(n_classes, 4.0), N_STARTS).cumsum(axis=1)
    classes = (cut.argsort().argsort()[:, None] >= n * shares[:, :-1, None]).sum(axis=1)
    r = 0.9 * (classes[:, None] == np.arange(n_classes)[:, None]) + 0.1 / n_classes
    y, z, gate = map(np.ascontiguousarray, (y, z, gate))
    ends = in_parallel(lambda start: left_out_em(y, z, ridge, gate, start, by_class), [*r])
    kept: list[np.ndarray] = []
    for own in (end.argmax(axis=0) for end, _ in sorted(ends, key=lambda end: -np.nan_to_num(end[1], nan=-np.inf))):
        if len(kept) == N_KEPT:
            break
        if len(np.unique(own)) == n_classes and all(_disagreement(own, other) > APART for other in kept):
            kept.append(own)
    return [np.argsort(np.argsort(np.bincount(own, y) / np.bincount(own)))[own] for own in kept]


def _leading_axes(x: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the constant and most of the gate's columns."""
    axes = orthonormal_basis(x - x.mean(axis=0), 1e-6)
    return np.column_stack([np.full(len(x), len(x) ** -0.5), axes[:, :GATE_AXES]])


def _with_ridge(z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the regressors after a constant, and the penalty that is best for one regression."""
    z = z - z.mean(axis=0)
    penalty = len(z) * (z.var() or 1.0) * max(RIDGES[left_out_errors(z, y[:, None]).argmin()], 1e-7)
    return np.column_stack([np.ones(len(z)), z]), np.diag([1e-3, *[penalty] * z.shape[1]])


def _disagreement(first: np.ndarray, second: np.ndarray) -> float:
    both = np.bincount(first * (second.max() + 1) + second)
    pairs = [float(np.square(counts).sum()) for counts in (np.bincount(first), np.bincount(second), both)]
    return (pairs[0] + pairs[1] - 2 * pairs[2]) / len(first) ** 2
