"""Notice that a response was rounded."""

import numpy as np

MOST_VALUES = 1 << 14
MOST_DISTINCT = 0.5  # of the values. With fewer ties than that, rounding does not matter.
SLACK = 0.01  # of a step


def rounding_step(y: np.ndarray) -> float | None:
    """Return the step that separates all the values of y, if many of them are tied."""
    y = y[:: len(y) // MOST_VALUES + 1]
    values = np.unique(y)
    if not 2 <= len(values) <= MOST_DISTINCT * len(y):
        return None
    gaps = np.diff(values)
    steps = np.round(gaps / gaps.min())
    step = float(f"{gaps.sum() / steps.sum():.6g}")
    return step if np.abs(gaps / step - steps).max() < SLACK and np.median(steps) <= 2 else None
