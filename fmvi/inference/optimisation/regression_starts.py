"""First guesses at the classes of a mixture of regressions with many slopes.

Such a class bends to whichever subjects it starts with, so there are many optima. Here each subject is judged by a fit
that leaves it out, which lets it change its class. Many starts of that EM run side by side, on ridge regressions.
"""

import numpy as np
import torch
from torch import Tensor

from fmvi.linalg.collinear import orthonormal_basis
from fmvi.linalg.dense import double, identity_like
from fmvi.linalg.ridge import RIDGES, left_out_errors

FEWEST_SLOPES, MOST_SLOPES = 4, 64
ROWS_A_SLOPE = 40  # with more, a subject hardly bends its class
N_STARTS, N_KEPT = 24, 3
GATE_AXES = 8
EM_STEPS = 20
SETTLED = 0.01  # the most that any responsibility of a start still changes, when it stops
APART = 0.05  # the share of pairs of subjects on which two guesses must disagree


def regression_starts(
    y: np.ndarray, z: np.ndarray, x: np.ndarray, n_classes: int, by_class: bool, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the best few different guesses, each (n,), from y, its regressors and the gate's columns."""
    n, width = z.shape
    if not FEWEST_SLOPES <= width <= MOST_SLOPES or not 4 * n_classes < n < ROWS_A_SLOPE * width * n_classes:
        return []
    y = (y - y.mean()) / (y.std() or 1.0)
    gate = _leading_axes(x)
    z, ridge = _with_ridge(z, y)
    # Half of the starts cut y, with some noise, and the others cut the gate's columns.
    cut = rng.normal(size=(N_STARTS, gate.shape[1])) @ gate.T * np.sqrt(n / gate.shape[1])
    cut[::2] = y + 0.3 * cut[::2]
    shares = rng.dirichlet(np.full(n_classes, 4.0), N_STARTS).cumsum(axis=1)
    classes = (cut.argsort().argsort()[:, None] >= n * shares[:, :-1, None]).sum(axis=1)
    r = 0.9 * (classes[:, None] == np.arange(n_classes)[:, None]) + 0.1 / n_classes
    ends, log_likelihoods = _left_out_em(double(y), double(z), double(ridge), double(gate), double(r), by_class)
    kept: list[np.ndarray] = []
    best_first = log_likelihoods.nan_to_num(-torch.inf).argsort(descending=True, stable=True)
    for guess in ends.argmax(1)[best_first].numpy():
        if len(kept) == N_KEPT:
            break
        if len(np.unique(guess)) == n_classes and all(_disagreement(guess, other) > APART for other in kept):
            kept.append(guess)
    # Each guess's classes are numbered in the order of their mean y.
    return [np.argsort(np.argsort(np.bincount(guess, y) / np.bincount(guess)))[guess] for guess in kept]


def _left_out_em(y: Tensor, z: Tensor, ridge: Tensor, axes: Tensor, r: Tensor, by_class: bool) -> tuple[Tensor, Tensor]:
    """Improve each start's responsibilities, (starts, K, n), and return them with their log likelihoods.

    Args:
        z, ridge: the regressors with their constant, and the penalty matrix.
        axes: orthonormal columns that the gate's logits lie in.
        by_class: whether each class has its own residual variance.
    """
    ends = r.clone()
    log_likelihoods = r.new_zeros(len(r))
    moving = torch.arange(len(r), device=r.device)
    logits = torch.zeros_like(r)
    outer = (z[:, :, None] * z[:, None, :]).flatten(1)
    pooled = -1 if by_class else (-2, -1)
    for _ in range(EM_STEPS):
        root = torch.linalg.cholesky_ex(ridge + (r @ outer).unflatten(-1, ridge.shape)).L
        inverse_root = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        covariance = inverse_root.mT @ inverse_root
        residuals = y - (covariance @ ((r * y) @ z)[..., None])[..., 0] @ z.T
        leverage = (covariance.flatten(-2) @ outer.T).clamp(min=0)
        inflation = 1 / (1 - r * leverage).clamp(min=1e-6)  # of a residual, when its subject is left out
        widening = 1 + leverage * inflation  # and of its variance
        squares = (residuals * inflation).square() / widening
        errors = r * squares
        one_subject = errors.mean((-2, -1), keepdim=True) + 1e-12
        variance = (errors.sum(pooled, keepdim=True) + one_subject) / (r.sum(pooled, keepdim=True) + 1)
        for _ in range(3):  # Böhning's steps, whose curvature is fixed
            logits = logits + 2 * (r - logits.softmax(1)) @ axes @ axes.T
        log_joint = logits.log_softmax(1) - (squares / variance + (variance * widening).log()) / 2
        ends[moving] = new = log_joint.softmax(1)
        log_likelihoods[moving] = log_joint.logsumexp(1).sum(-1)
        goes_on = (new - r).abs().amax((-2, -1)) >= SETTLED
        moving, r, logits = moving[goes_on], new[goes_on], logits[goes_on]
        if not len(moving):
            break
    return ends, log_likelihoods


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
    """Return the share of pairs of subjects that only one of two guesses puts in the same class (1 − Rand's index)."""
    both = np.bincount(first * (second.max() + 1) + second)
    pairs = [float(np.square(counts).sum()) for counts in (np.bincount(first), np.bincount(second), both)]
    return (pairs[0] + pairs[1] - 2 * pairs[2]) / len(first) ** 2
