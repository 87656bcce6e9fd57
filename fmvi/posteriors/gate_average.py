"""Class probabilities averaged over normal linear predictors."""

import torch
from torch import Tensor

from fmvi.linalg.dense import double
from fmvi.linalg.quadrature import Rule, dense, gauss_hermite, sign_balanced
from fmvi.model.links import Link

CHUNK_NODE_VALUES = 1 << 20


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
        size = max(CHUNK_NODE_VALUES // nodes.numel(), 1)
        is_own = tiers == tier
        for rows in is_own.nonzero()[:, 0].split(size):
            eta = mean[:, rows, None] + root[rows].transpose(0, 1) @ nodes
            result[:, rows] = (link.predicted(eta) + weights.log()).logsumexp(2)
    return result


def _rule(n_gates: int, tier: int) -> Rule:
    if tier == 2:
        return dense(n_gates)
    if n_gates <= 2:
        return gauss_hermite(n_gates, (4, 16)[tier])
    return sign_balanced(n_gates, (32, 256)[tier])
