"""Where points fall among those of a grid."""

import numpy as np

TOLERANCE = 1e-6  # of the span: a time that went through float32 or text is still the same time


def to_unit(t: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return t on the scale where the grid spans [0, 1]."""
    return (t - grid[0]) / (grid[-1] - grid[0])


def is_inside(t: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Say which of the points t lie within the grid's span."""
    return np.abs(to_unit(t, grid) - 0.5) <= 0.5 + TOLERANCE


def find_cells(t: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid point to the left of each t, and the share of the way to the next, from 0 to 1."""
    cell = (np.searchsorted(grid, t, side="right") - 1).clip(0, len(grid) - 2)
    width = grid[cell + 1] - grid[cell]
    along = ((t - grid[cell]) / width).clip(0, 1)
    nearest = along.round()
    return cell, np.where(np.abs(along - nearest) < np.minimum(TOLERANCE * np.ptp(grid) / width, 0.01), nearest, along)


def interpolate(table: np.ndarray, cell: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Return the rows of `table`, (T, …), interpolated. A point of the grid ignores a NaN beside it."""
    share = along.reshape(along.shape + (1,) * (table.ndim - 1))
    return (1 - share) * table[cell + (along == 1)] + share * table[cell + (along > 0)]


def spread(values: np.ndarray, cell: np.ndarray, along: np.ndarray, size: int) -> np.ndarray:
    """Share each value between the two ends of its cell, and sum, (size,): the transpose of `interpolate`."""
    left = np.bincount(cell.ravel(), (values * (1 - along)).ravel(), size)
    return left + np.bincount(cell.ravel() + 1, (values * along).ravel(), size)


def trapezoid_weights(grid: np.ndarray, is_hole: np.ndarray | bool = False) -> np.ndarray:
    """Return the weights that average a function over the grid's span, (T,), but for any cells that are holes."""
    widths = np.where(is_hole, 0.0, np.diff(grid))
    return (np.append(widths, 0.0) + np.append(0.0, widths)) / (2 * widths.sum())
