"""The one rule by which two optima are compared, whether they come from restarts or from `lost_classes`."""

import numpy as np

CLOSE_NATS = 3.0  # an optimum this near the best is at most 20 times less probable
EMPTY_NATS = 10.0  # that an empty component is charged. A large sample's optima differ by far more.
EMPTY_SUBJECTS = 0.5


def count_empty(class_sizes: np.ndarray, point_masses: int) -> int:
    """Return the number of components that hold no subject."""
    return int((class_sizes[point_masses:] < EMPTY_SUBJECTS).sum())


def merit(elbo: float, class_sizes: np.ndarray, point_masses: int) -> float:
    """Return the ELBO, less a charge for each empty component.

    The ELBO is loose where classes overlap and tight where one is empty, so alone it gives up real classes too soon.
    """
    return elbo - EMPTY_NATS * count_empty(class_sizes, point_masses)
