"""What a family's distribution gives: its density, its tails and its mean. A family need define only `component`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from fmvi._utils.imports import pyro_distributions

SMALLEST_TAIL = 1e-300
MEAN_DRAWS = 64  # for each posterior draw, of which a prediction averages hundreds

_LOCK = threading.RLock()


@contextmanager
def unvalidated() -> Iterator[None]:
    """Make and use distributions without torch's checks.

    A line search may try parameters that overflow. It needs a NaN there, and no error. The checks would also wait for
    the device. The switch is global, so threads take turns.
    """
    with _LOCK, pyro_distributions().validation_enabled(False):
        yield


def log_tails_of(distribution: Any, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return log P(Y ≤ y) and log P(Y > y) from the CDF. The second has no digits left below about 10⁻¹⁶."""
    below = distribution.cdf(y)
    return below.clamp(min=SMALLEST_TAIL).log(), (1 - below).clamp(min=SMALLEST_TAIL).log()


def mean_of(distribution: Any) -> Tensor:
    """Return a distribution's mean. One that has no formula for it, such as a transformed one, is sampled."""
    try:
        return distribution.mean
    except NotImplementedError:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            total = distribution.sample()
            for _ in range(MEAN_DRAWS - 1):
                total += distribution.sample()
        return total / MEAN_DRAWS


def largest_disagreement(
    log_density: Callable[[Tensor, Tensor, Tensor], Tensor], component: Callable[[Tensor, Tensor], Any], y: list[float]
) -> float:
    """Return how far a log density is from a distribution's, at some values of y, u and s where that is finite."""
    values = (torch.tensor(axis, dtype=torch.float64, device="cpu") for axis in (y, [-0.4, 0.7], [-0.3, 0.5]))
    at, u, s = torch.meshgrid(*values, indexing="ij")
    with unvalidated():
        expected = component(u, s).log_prob(at)
    gaps = (log_density(at, u, s) - expected).nan_to_num(torch.inf).abs()
    return float(gaps.where(expected.isfinite(), 0.0).max())
