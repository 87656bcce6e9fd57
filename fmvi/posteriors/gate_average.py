"""Class probabilities averaged over normal linear predictors."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.workers import in_parallel
from fmvi.kernels.averages import log_mean_softmax
from fmvi.kernels.links import FARTHEST
from fmvi.linalg.dense import double
from fmvi.linalg.products import suits_kernels
from fmvi.linalg.quadrature import Rule, dense, gauss_hermite, sign_balanced
from fmvi.model.links import Link
from fmvi.model.links.logit import Logit

CHUNK_NODE_VALUES = 1 << 20
COMPILED_ROWS = 2048  # fewer do not repay loading Numba


def log_mean_probabilities(link: Link, mean: Tensor, root: Tensor) -> Tensor:
    """Return log E p, (L, n), for η = mean + root z, with mean (L − 1, n) and root (n, L − 1, L − 1).

    The wider a row's η, the more nodes it gets. The choice never depends on the other rows.
    """
    n_gates, n = mean.shape
    result = mean.new_zeros((n_gates + 1, n))
    if not n_gates:
        return result
    width = root.norm(dim=2).amax(1)
    limits = double([0.15, 1.5] if n_gates <= 2 else [0.05, 0.4])
    tiers = torch.bucketize(width, limits)
    for tier in tiers.unique().tolist():
        nodes, weights = map(double, _rule(n_gates, tier))
        size, is_own = max(CHUNK_NODE_VALUES // nodes.numel(), 1), tiers == tier
        if n >= COMPILED_ROWS and type(link) is Logit and not link.ruled_out and suits_kernels(mean.contiguous(), root):
            is_safe = is_own & (width * nodes.norm(dim=0).max() < FARTHEST)
            result[:, is_safe] = _by_kernel(mean.T[is_safe], root[is_safe], _half_rule(n_gates, tier), size // 8 + 1)
            is_own &= ~is_safe
        for rows in is_own.nonzero()[:, 0].split(size) if is_own.any() else ():
            eta = mean[:, rows, None] + root[rows].transpose(0, 1) @ nodes
            result[:, rows] = (link.predicted(eta) + weights.log()).logsumexp(2)
    return result


def _by_kernel(mean: Tensor, root: Tensor, half: Rule, size: int) -> Tensor:
    means, roots, nodes, weights = (
        np.ascontiguousarray(own, np.float64) for own in (mean.numpy(), root.numpy(), *half)
    )
    spans = [slice(start, start + size) for start in range(0, max(len(means), 1), size)]
    parts = in_parallel(lambda rows: log_mean_softmax(means[rows], roots[rows], nodes, weights), spans, fewest=2)
    return torch.from_numpy(np.concatenate(parts).T).to(mean.dtype)


@cache
def _half_rule(n_gates: int, tier: int) -> Rule:
    return _rule(n_gates, tier).halved()


def _rule(n_gates: int, tier: int) -> Rule:
    if tier == 2:
        return dense(n_gates)
    if n_gates <= 2:
        return gauss_hermite(n_gates, (4, 16)[tier])
    return sign_balanced(n_gates, (32, 256)[tier])
