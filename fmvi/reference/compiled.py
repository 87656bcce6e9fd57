"""The kernels' decorator, and the softmax's quadrature. Numba is slow to import, so wait until needed."""

import math
from typing import Any

import numba
import numpy as np

LARGEST_EXPONENT = 700.0
ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the lowest bits
LOG_TWO = (0.693147180369123816490, 1.90821492927058770002e-10)  # the first part's multiples are exact
TAYLOR = tuple(1 / math.factorial(power) for power in reversed(range(13)))
FACTORS = 32  # that are multiplied before a logarithm is taken


def kernel(function: Any, reorder: bool = True) -> Any:
    """Compile on the first call, and keep the result beside Python's bytecode if some folder can hold it."""
    flags = {"contract", "nsz", "reassoc"} if reorder else {"contract"}
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": flags}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


def _exp(x: float) -> float:
    x = -LARGEST_EXPONENT if x < -LARGEST_EXPONENT else LARGEST_EXPONENT if x > LARGEST_EXPONENT else x
    rounded = x * (1 / math.log(2)) + ROUNDER
    whole = rounded - ROUNDER
    rest, value = x - whole * LOG_TWO[0] - whole * LOG_TWO[1], 0.0
    for coefficient in TAYLOR:
        value = value * rest + coefficient
    return value * np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)


# eˣ for x cut to ±700. Unlike the C library's it compiles to vector instructions, which are several times as fast.
exp = kernel(_exp, reorder=False)


@kernel
def softmax_moments(a: np.ndarray, sd: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means of log(1 + Σ eᵑ), of p and of z p, for η = a + z sd, (L − 1, n), at nodes z, (L − 1, Q)."""
    (n_gates, n), n_nodes = a.shape, nodes.shape[1]
    log_normaliser, mean_p, by_sd = np.empty(n), np.empty((n_gates, n)), np.empty((n_gates, n))
    odds, top, total = np.empty((n_gates, n_nodes)), np.empty(n_nodes), np.empty(n_nodes)
    for i in range(n):
        top[:] = 0.0
        for gate in range(n_gates):
            mean, spread = a[gate, i], sd[gate, i]
            for k in range(n_nodes):
                odds[gate, k] = eta = mean + spread * nodes[gate, k]
                top[k] = eta if eta > top[k] else top[k]
        for k in range(n_nodes):
            total[k] = exp(-top[k])
        for gate in range(n_gates):
            for k in range(n_nodes):
                odds[gate, k] = exp(odds[gate, k] - top[k])
                total[k] += odds[gate, k]
        log_normaliser[i] = (top.sum() + sum_of_logs(total)) / n_nodes
        for k in range(n_nodes):
            total[k] = 1 / (n_nodes * total[k])
        for gate in range(n_gates):
            first = second = 0.0
            for k in range(n_nodes):
                p = odds[gate, k] * total[k]
                first, second = first + p, second + p * nodes[gate, k]
            mean_p[gate, i], by_sd[gate, i] = first, second
    return log_normaliser, mean_p, by_sd


@kernel
def sum_of_logs(values: np.ndarray) -> float:
    """Return Σ log of values that are at most about 1,000, with one logarithm for many of them."""
    total = 0.0
    for start in range(0, len(values), FACTORS):
        some, product = values[start : start + FACTORS], 1.0
        for k in range(len(some)):
            product *= some[k]
        if product > 1e-200:
            total += math.log(product)
        else:
            for value in some:
                total += math.log(value)
    return total
