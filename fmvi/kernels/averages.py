"""The softmax averaged over correlated normal predictors, for predictions."""

import numpy as np

from fmvi.kernels.compiler import kernel
from fmvi.kernels.dense import add_to, dot
from fmvi.kernels.elementary import exp


@kernel
def log_mean_softmax(mean: np.ndarray, root: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return log E p, (n, L), for η = mean + root z, with mean (n, L − 1) and root (n, L − 1, L − 1).

    Each node stands for its mirror image too, with the same weight, so that the two share their exponentials.
    """
    (n, n_gates), count = mean.shape, len(weights)
    result, factors, total = np.empty((n, n_gates + 1)), np.full((n_gates + 1, 2, count), 1.0), np.empty((2, count))
    for i in range(n):
        top = 0.0
        for gate in range(n_gates):
            top = max(top, mean[i, gate])
        result[i, 0], odds = -top, exp(-top)
        for k in range(count):
            total[0, k] = total[1, k] = odds
        for gate in range(n_gates):
            result[i, gate + 1], odds = mean[i, gate] - top, exp(mean[i, gate] - top)
            own, mirrored = factors[gate + 1, 0], factors[gate + 1, 1]
            for other in range(n_gates):
                loading = root[i, gate, other]
                for k in range(count if loading or not other else 0):
                    own[k] = loading * nodes[other, k] + (own[k] if other else 0.0)
            for k in range(count):
                own[k] = exp(own[k])
            for k in range(count):
                mirrored[k] = 1 / own[k]
            add_to(total[0], odds, own)
            add_to(total[1], odds, mirrored)
        for side in range(2):
            for k in range(count):
                total[side, k] = weights[k] / total[side, k]
        for cls in range(n_gates + 1):
            result[i, cls] += np.log(dot(factors[cls].ravel(), total.ravel()))
    return result
