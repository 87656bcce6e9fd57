"""A few neighbouring float64 values as one number, which compiled code keeps in vector registers.

The compiler finds such vectors itself in a simple loop. These serve where each row needs many steps with one table.
They add, multiply and divide with each other. `numba_glue` gives them their meaning.
"""

from typing import Any

import numpy as np

N_LANES = 8


def spread(value: float) -> Any:
    """Return a value in every lane."""
    raise TypeError("Only compiled code has lanes.")


def load(array: np.ndarray, place: int) -> Any:
    """Return `N_LANES` values of a contiguous array, from a flat place. Its bounds are not checked."""
    raise TypeError("Only compiled code has lanes.")


def store(array: np.ndarray, place: int, lanes: Any) -> None:
    """Write them there."""
    raise TypeError("Only compiled code has lanes.")
