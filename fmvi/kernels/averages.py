"""The softmax averaged over correlated normal predictors, for predictions."""

import numpy as np

from fmvi.kernels.compiler import kernel
from fmvi.kernels.elementary import exp


@kernel
def log_mean_softmax(mean: np.ndarray, root: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return log E p, (n, L), for η = mean + root z, with mean (n, L − 1) and root (n, L − 1, L − 1)."""
    (n, n_gates), count = mean.shape, len(weights)
    result, factors, total = np.empty((n, n_gates + 1)), np.full((n_gates + 1, count), 1.0), np.empty(count)
    for i in range(n):
        top = 0.0
        for gate in range(n_gates):
            top = max(top, mean[i, gate])
        result[i, 0], odds = -top, exp(-top)
        for k in range(count):
            total[k] = odds
        for gate in range(n_gates):
            result[i, gate + 1], odds = mean[i, gate] - top, exp(mean[i, gate] - top)
            for other in range(n_gates):
                loading = root[i, gate, other]
                for k in range(count):
                    factors[gate + 1, k] = loading * nodes[other, k] + (factors[gate + 1, k] if other else 0.0)
            for k in range(count):
                factors[gate + 1, k] = factor = exp(factors[gate + 1, k])
                total[k] += odds * factor
        for k in range(count):
            total[k] = weights[k] / total[k]
        for cls in range(n_gates + 1):
            average = 0.0
            for k in range(count):
                average += factors[cls, k] * total[k]
            result[i, cls] += np.log(average)
    return result
