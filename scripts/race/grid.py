"""The settings that Pyro and NumPyro are tried with."""

from itertools import product
from typing import Any

GUIDES = ("AutoDelta", "AutoNormal", "AutoMultivariateNormal")
RATES = (0.02, 0.1, 0.3)  # Adam's first
DECAY = 0.01  # the rate falls geometrically, to this share of the first
BATCHES = (4096, 16384)
STEPS = (100, 400, 1600, 6400)
INITIAL_SD = 0.001


def grid(n_rows: int) -> list[dict[str, Any]]:
    """Return all combinations, the shortest runs first."""
    batches = sorted({min(batch, n_rows) for batch in BATCHES})
    return [dict(zip(("steps", "guide", "batch", "rate"), s, strict=True)) for s in product(STEPS, GUIDES, batches, RATES)]
