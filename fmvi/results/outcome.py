"""What a variational engine hands back."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from fmvi.model.factors import Factors

RIVAL_NATS = 3.0  # an optimum this near the best is at most 20 times less probable
EMPTY_SUBJECTS = 0.5
EMPTY_NATS = 10.0


class Outcome(NamedTuple):
    """A fitted mean field, with its classes in order.

    Attributes:
        class_sizes: Σ r, (L,).
        rivals: where other starts ended, if their bound came within `RIVAL_NATS` of the best.
        covariance: of all the sites' locations, from a guide that learns it.
    """

    q: Factors
    elbo: float
    converged: bool
    history: pd.DataFrame
    class_sizes: np.ndarray
    rivals: list[Factors]
    covariance: Tensor | None = None


def count_empty(class_sizes: np.ndarray | Tensor, point_masses: int) -> int:
    """Return the number of components that hold no subject."""
    return int((class_sizes[point_masses:] < EMPTY_SUBJECTS).sum())


def standing(elbo: float, class_sizes: np.ndarray | Tensor, point_masses: int) -> float:
    """Return what starts are ranked by: the bound, less a handicap for each empty component.

    The bound is loose where classes overlap and tight where one is empty, so alone it gives up real classes too soon.
    """
    return elbo - EMPTY_NATS * count_empty(class_sizes, point_masses)


def default_tolerance(n: float) -> float:
    """Return nats: far less than the half that one posterior sd of one parameter costs, and above float32's noise."""
    return float(np.clip(2e-7 * n, 1e-5, 0.05))
