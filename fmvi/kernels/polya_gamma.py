"""Exact draws of PG(1, z), by Devroye's alternating series as Polson, Scott and Windle (2013) apply it.

The libraries that have this are compiled for each Python version, and lag behind new ones.
"""

import math

import numpy as np

from fmvi.kernels.compiler import jitable

JOIN = 0.64  # where the proposal changes from an inverse Gaussian to an exponential
SURELY_LEFT = 25.0  # from this tilt on, the exponential's share is below 10⁻⁷⁰


@jitable
def polya_gamma(z: float, rng: np.random.Generator) -> float:
    """Return one draw."""
    return _draw(abs(z) / 2, rng) / 4 if math.isfinite(z) else np.nan


@jitable
def _draw(tilt: float, rng: np.random.Generator) -> float:
    rate, right = math.pi**2 / 8 + tilt**2 / 2, 0.0
    if tilt < SURELY_LEFT:
        width = math.sqrt(2 * JOIN)
        left = math.exp(-tilt) * math.erfc((1 - JOIN * tilt) / width) + math.exp(tilt) * math.erfc(
            (1 + JOIN * tilt) / width
        )
        right = math.pi / (2 * rate) * math.exp(-rate * JOIN)
        right /= right + left
    while True:
        x = JOIN + rng.standard_exponential() / rate if rng.random() < right else _below_the_join(tilt, rng)
        # The series' partial sums, as shares of its first term, close in on the density from both sides.
        height, total, decay = rng.random(), 1.0, math.pi**2 * x / 2 if x > JOIN else 2 / x
        for n in range(1, 100):
            total += (-1) ** n * (2 * n + 1) * math.exp(-n * (n + 1) * decay)
            if n % 2 and height <= total:
                return x
            if not n % 2 and height > total:
                break


@jitable
def _below_the_join(tilt: float, rng: np.random.Generator) -> float:
    """Draw an inverse Gaussian of mean 1 / tilt and shape 1, cut off at `JOIN`."""
    while tilt * JOIN < 1:
        first, second = rng.standard_exponential(), rng.standard_exponential()
        x = JOIN / (1 + JOIN * first) ** 2
        if first**2 <= 2 * second / JOIN and rng.random() <= math.exp(-(tilt**2) * x / 2):
            return x
    while True:
        half = rng.standard_normal() ** 2 / (2 * tilt)
        root = 1 + half + math.sqrt(half * (2 + half))
        x = (1 / root if rng.random() * (1 + root) <= root else root) / tilt
        if x < JOIN:
            return x
