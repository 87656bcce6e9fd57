"""Functions of one number. Unlike the C library's, their compiled forms take vector instructions."""

import math
from typing import Any

import numpy as np
from scipy import special

from fmvi.kernels.compiler import jitable, replaces

LARGEST_EXPONENT = 700.0
ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the lowest bits
LOG_TWO = (0.693147180369123816490, 1.90821492927058770002e-10)  # the first part's multiples are exact
LOG_TWO_PI = math.log(2 * math.pi)
ROOT_HALF_BITS, ROUNDER_BITS = (int(np.float64(value).view(np.int64)) for value in (0.5**0.5, ROUNDER))
EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13))
LOG_SERIES = tuple(2 / (2 * power + 1) for power in range(10))  # of log((1 + t) / (1 − t)) / t, in t²
BERNOULLI = {14: 7 / 6, 12: -691 / 2730, 10: 5 / 66, 8: -1 / 30, 6: 1 / 42, 4: -1 / 30, 2: 1 / 6}
LGAMMA_SERIES = tuple(value / (k * (k - 1)) for k, value in BERNOULLI.items())
DIGAMMA_SERIES = tuple(value / k for k, value in BERNOULLI.items())
STIRLING_FROM = 8  # where those two series are exact to rounding
FAR_TAIL = 30.0  # of the normal, where its asymptotic series takes over
FACTORS = 32  # that are multiplied before a logarithm is taken


def exp(x: Any) -> Any:
    """Return eˣ for x cut to ±700."""
    return np.exp(np.minimum(np.maximum(x, -LARGEST_EXPONENT), LARGEST_EXPONENT))


def log(x: Any) -> Any:
    """Return log x."""
    return np.log(x)


def log1p(x: Any) -> Any:
    """Return log(1 + x)."""
    return np.log1p(x)


def lgamma(x: Any) -> Any:
    """Return log Γ(x), for x > 0."""
    return special.gammaln(x)


def digamma(x: Any) -> Any:
    """Return its derivative."""
    return special.digamma(x)


@replaces(exp, reorders=False)
def _exp(x: float) -> float:
    x = -LARGEST_EXPONENT if x < -LARGEST_EXPONENT else LARGEST_EXPONENT if x > LARGEST_EXPONENT else x
    rounded = x * (1 / math.log(2)) + ROUNDER
    whole = rounded - ROUNDER
    rest, c = x - whole * LOG_TWO[0] - whole * LOG_TWO[1], EXP_SERIES
    # Estrin's scheme has a shorter chain of dependent steps than Horner's.
    square = rest * rest
    low, middle = c[1] + c[2] * rest + (c[3] + c[4] * rest) * square, c[5] + c[6] * rest + (c[7] + c[8] * rest) * square
    high, fourth = c[9] + c[10] * rest + (c[11] + c[12] * rest) * square, square * square
    value = 1 + rest * (low + (middle + high * fourth) * fourth)
    return value * np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)


@replaces(log, reorders=False)
def _log(x: float) -> float:
    # x = 2^power × m, with m between √½ and √2.
    bits = np.float64(x).view(np.int64)
    power = (bits - ROOT_HALF_BITS) >> 52
    m, whole = (
        np.int64(bits - (power << 52)).view(np.float64),
        np.int64(power + ROUNDER_BITS).view(np.float64) - ROUNDER,
    )
    t, c = (m - 1) / (m + 1), LOG_SERIES
    u, square = t * t, t * t * (t * t)
    low, middle = c[0] + c[1] * u + (c[2] + c[3] * u) * square, c[4] + c[5] * u + (c[6] + c[7] * u) * square
    value = low + (middle + (c[8] + c[9] * u) * (square * square)) * (square * square)
    value = whole * LOG_TWO[0] + (value * t + whole * LOG_TWO[1])
    return (value if x < np.inf else x) if x > 0 else (-np.inf if x == 0 else np.nan)


@replaces(log1p, reorders=False)
def _log1p(x: float) -> float:
    whole = 1 + x
    return log(whole) + ((x - (whole - 1)) / whole if abs(x) < 1 else 0.0)


@replaces(lgamma, reorders=False)
def _lgamma(x: float) -> float:
    product, series = 1.0, 0.0
    for k in range(STIRLING_FROM):
        product *= x + k
    z, product = (x + STIRLING_FROM, product) if x < STIRLING_FROM else (x, 1.0)
    for coefficient in LGAMMA_SERIES:
        series = series * (1 / z) ** 2 + coefficient
    return (z - 0.5) * log(z) - z + LOG_TWO_PI / 2 + series * (1 / z) - log(product)


@replaces(digamma, reorders=False)
def _digamma(x: float) -> float:
    product, slope, series = 1.0, 0.0, 0.0
    for k in range(STIRLING_FROM):
        product, slope = product * (x + k), slope * (x + k) + product
    z, skipped = (x + STIRLING_FROM, slope / product) if x < STIRLING_FROM else (x, 0.0)
    for coefficient in DIGAMMA_SERIES:
        series = (series + coefficient) * (1 / z) ** 2
    return log(z) - 0.5 * (1 / z) - series - skipped


@jitable
def normal_log_tails(x: float) -> tuple[float, float, float, float]:
    """Return log Φ(x) and log Φ(−x), and then their derivatives in x."""
    size, log_density = abs(x), -(x**2 + LOG_TWO_PI) / 2
    tail, density = math.erfc(size / math.sqrt(2)) / 2, math.exp(log_density)
    if size > FAR_TAIL:
        t = 1 / x**2
        series = 1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t * (1 - 9 * t * (1 - 11 * t)))))
        far, far_slope = math.log(series / size) + log_density, size / series
    else:
        far, far_slope = math.log(tail), density / tail
    near, near_slope = math.log1p(-tail), density / (1 - tail)
    return (near, far, near_slope, -far_slope) if x > 0 else (far, near, far_slope, -near_slope)


@jitable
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
