"""The one rule by which two optima are compared, whether they come from restarts or from `lost_classes`."""

from typing import Any

import numpy as np

CLOSE_NATS = 3.0  # an optimum this near the best is at most 20 times less probable
# The charge for an empty component, and the higher one if that leaves a single component. A class that is one too many
# costs the ELBO 7 to 10 nats in a few hundred subjects. A large sample's optima differ by far more.
EMPTY_NATS, LAST_EMPTY_NATS = 5.0, 10.0
EMPTY_SUBJECTS = 0.5
NEARLY_EMPTY_SUBJECTS, NEARLY_EMPTY_SHARE = 5.0, 0.05  # both, so that a large sample may have a rare class


def is_nearly_empty(class_sizes: np.ndarray) -> np.ndarray:
    """Say which classes hold both few subjects and a small share of them, (L,)."""
    return class_sizes < min(NEARLY_EMPTY_SUBJECTS, NEARLY_EMPTY_SHARE * class_sizes.sum())


def count_empty(class_sizes: np.ndarray, point_masses: int) -> Any:
    """Return each fit's number of components that hold no subject."""
    return (class_sizes[..., point_masses:] < EMPTY_SUBJECTS).sum(axis=-1)


def merit(elbo: float | np.ndarray, class_sizes: np.ndarray, point_masses: int) -> np.ndarray:
    """Return each fit's ELBO, less a charge for each empty component.

    The ELBO is loose where classes overlap and tight where one is empty, so alone it gives up real classes too soon.
    """
    n_empty = count_empty(class_sizes, point_masses)
    is_last = (n_empty > 0) & (class_sizes.shape[-1] - point_masses - n_empty < 2)
    return elbo - EMPTY_NATS * (n_empty - is_last) - LAST_EMPTY_NATS * is_last
