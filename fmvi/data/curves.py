"""One functional covariate."""

from typing import Any

import numpy as np

from fmvi.data.arrays import as_numbers, as_vector, positions, refuse_infinite
from fmvi.errors import InputError


class Curves:
    """One curve for each subject, all on the same grid.

    Args:
        values: (n, T). NaN means "not observed". A float array is kept, not copied.
        grid: (T,) distinct points, with any spacing and in any order. The default is 0, 1, …, T − 1.

    Attributes:
        values: (n, T), with the columns in the order of `grid`.
        grid: (T,), increasing.
    """

    def __init__(self, values: Any, grid: Any = None) -> None:
        values = as_numbers(values, "The curves' array")
        if values.ndim != 2:
            raise InputError(
                f"Curves need an array of shape (subjects, points), not {values.shape}. For one subject, pass [values]."
            )
        n_points = values.shape[1]
        if n_points < 2:
            raise InputError("A curve needs a grid of at least 2 points. Pass a single value as a scalar.")
        refuse_infinite(values, "A curve")
        grid = np.arange(n_points, dtype=np.float64) if grid is None else as_vector(grid, "The grid")
        if len(grid) != n_points:
            raise InputError(
                f"The grid has {len(grid):,} points, but each curve has {n_points:,} values. "
                "Give one row for each subject and one column for each point."
            )
        if (np.diff(grid) <= 0).any():
            order = np.argsort(grid)
            grid, values = grid[order], values[:, order]
            repeated = grid[1:][np.diff(grid) == 0]
            if repeated.size:
                raise InputError(f"The grid repeats the point {repeated[0]:g}. Average those columns.")
        self.values: np.ndarray = values
        self.grid: np.ndarray = grid

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Curves":
        return Curves(self.values[positions(rows, len(self))], self.grid)

    def __repr__(self) -> str:
        span = f"[{self.grid[0]:g}, {self.grid[-1]:g}]"
        return f"Curves({len(self):,} subjects, {len(self.grid):,} points on {span})"
