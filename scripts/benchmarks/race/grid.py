"""The settings that Pyro and NumPyro are tried with."""

from itertools import product
from typing import Any

GUIDES = ("AutoDelta", "AutoNormal", "AutoMultivariateNormal")
RATES = (0.02, 0.1, 0.3)  # Adam's first
DECAY = 0.01  # the rate falls geometrically, to this share of the first
BATCHES = (4096, 16384)
STEPS = {100: 18, 400: 18, 1600: 8, 6400: 3}  # each length of run, and how many of the best settings so far it tries
INITIAL_SD = 0.001


def grid(n_rows: int) -> list[dict[str, Any]]:
    """Return all combinations but for the length of the run."""
    batches = sorted({min(batch, n_rows) for batch in BATCHES})
    return [{"guide": guide, "batch": batch, "rate": rate} for guide, batch, rate in product(GUIDES, batches, RATES)]
