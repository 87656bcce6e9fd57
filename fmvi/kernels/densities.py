"""A component's E log f for a block of rows, with its derivatives in four moments (a, v, b, w) of its factors.

| Kind | E log f | Columns |
|---|---|---|
| `NORMAL` | b − w ((y − a)² + v) / 2 | y |
| `POISSON` | y (a + log exposure) − v exposure − log y! | y, and any exposure |
| `TAPED` | that of a `Tape`, for u ~ N(a, v) and s ~ N(b, w) | the tape's |
| `GIVEN` | whatever the caller has worked out | one for each class |

A regression adds to a and v. For `NORMAL`, the derivative in w leaves v out, so that it keeps the residuals' digits.
"""

import numpy as np

from fmvi.kernels.compiler import replaces
from fmvi.kernels.elementary import lgamma, log

NORMAL, POISSON, TAPED, GIVEN = range(4)


def expect_normal(columns: np.ndarray, a: np.ndarray, v: np.ndarray, b: float, w: float) -> np.ndarray:
    """Return the five rows, (5, B)."""
    residuals, ones = columns[:, 0] - a, np.ones(len(a))
    return np.stack([b - w * (residuals**2 + v) / 2, w * residuals, -w / 2 * ones, ones, -(residuals**2) / 2])


def poisson_levels(columns: np.ndarray) -> np.ndarray:
    """Return what all the components' E log f share, (B,)."""
    return columns[:, 0] * np.log(columns[:, 1:]).sum(axis=1) - lgamma(columns[:, 0] + 1)


def expect_poisson(columns: np.ndarray, levels: np.ndarray, a: float, v: float) -> np.ndarray:
    """Return the first three rows, (3, B)."""
    y, exposure = columns[:, 0], columns[:, 1:].prod(axis=1)
    return np.stack([levels + y * a - v * exposure, y, -exposure])


@replaces(expect_normal)
def _expect_normal(columns: np.ndarray, a: np.ndarray, v: np.ndarray, b: float, w: float) -> np.ndarray:
    result, y = np.empty((5, len(a))), columns.flat
    for i in range(len(a)):
        result[1, i] = y[i] - a[i]
    for i in range(len(a)):
        residual = result[1, i]
        result[0, i], result[1, i] = b - w * (residual**2 + v[i]) / 2, w * residual
        result[2, i], result[3, i], result[4, i] = -w / 2, 1.0, -(residual**2) / 2
    return result


@replaces(poisson_levels)
def _poisson_levels(columns: np.ndarray) -> np.ndarray:
    levels = np.empty(len(columns))
    for i in range(len(levels)):
        levels[i] = columns[i, 0] + 1
    for i in range(len(levels)):
        levels[i] = -lgamma(levels[i])
    for i in range(len(levels) if columns.shape[1] > 1 else 0):
        levels[i] += columns[i, 0] * log(columns[i, 1])
    return levels


@replaces(expect_poisson)
def _expect_poisson(columns: np.ndarray, levels: np.ndarray, a: float, v: float) -> np.ndarray:
    result = np.empty((3, len(levels)))
    for i in range(len(levels)):
        y, exposure = columns[i, 0], columns[i, 1] if columns.shape[1] > 1 else 1.0
        result[0, i], result[1, i], result[2, i] = levels[i] + y * a - v * exposure, y, -exposure
    return result
