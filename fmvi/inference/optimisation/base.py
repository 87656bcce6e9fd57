"""What an optimisation ends with, and when it may end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from fmvi.guides.factors import Factors


class Optimum(NamedTuple):
    """A fitted mean field, with its classes in order.

    Attributes:
        class_sizes: Σ r, (L,).
        alternatives: the other optima that restarts found, if their ELBO came close.
        covariance: of all the sites' locations, from a guide that learns it.
        restarts: each restart's ELBO at each of its steps.
    """

    q: Factors
    elbo: float
    converged: bool
    class_sizes: np.ndarray
    alternatives: Sequence[Factors] = ()
    covariance: Tensor | None = None
    restarts: Sequence[list[float]] = ()


def default_tolerance(n: float) -> float:
    """Return how many nats may be left to gain with n subjects.

    An error of one posterior sd in one parameter costs half a nat. This is far less, but is above float32's noise.
    """
    return float(np.clip(2e-7 * n, 1e-5, 0.05))


def noisy_tolerance(n: float) -> float:
    """Return how many nats may be left to gain by an optimiser whose steps are noisy."""
    return max(0.5, 1e-4 * n)
