"""One functional covariate: on a common grid, at times of each subject's own, or shared between subjects."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.data.arrays import as_array, as_numbers, as_vector, locate, positions, refuse_infinite
from fmvi.data.foreign import functional_parts, is_functional, is_irregular
from fmvi.data.points import Points
from fmvi.data.ragged import read_lists, read_long

MAX_DIMENSIONS = 3


class Curves:
    """One curve, image or volume for each subject, all on the same grid.

    For subjects with times of their own, use `from_ragged` or `from_long`.

    Args:
        values: (n, T), or (n, T₁, T₂) or (n, T₁, T₂, T₃). NaN means "not observed". A float or
            memory-mapped array is not copied. A sample of scikit-fda's brings its own grid.
        grid: (T,) distinct points, with any spacing and in any order, or one such list for each axis of an image.
            The default is 0, 1, …, T − 1.

    New subjects may be measured on another grid. Their points outside the range of the training grid are not used, and
    it is an error if most of them lie there.

    >>> len(fmvi.Curves([[30.1, 31.0, np.nan], [28.4, 27.9, 25.0]], grid=[1, 2, 7]))
    2
    """

    def __init__(self, values: Any, grid: Any = None) -> None:
        if is_functional(values):
            values, own_grid = functional_parts(values.to_grid() if is_irregular(values) else values)
            grid = own_grid if grid is None else grid
        values = as_numbers(values, "The curves' array")
        if not 2 <= values.ndim <= 1 + MAX_DIMENSIONS or 0 in values.shape[1:]:
            raise InputError(
                f"Curves need an array of shape (subjects, points), or with up to {MAX_DIMENSIONS} axes of points, "
                f"not {values.shape}. For one subject, pass [values]."
            )
        refuse_infinite(values, "A curve")
        axes = []
        for axis, points in enumerate(_one_for_each_axis(grid, values.shape), start=1):
            if (np.diff(points) <= 0).any():
                order = np.argsort(points)
                points, values = points[order], values.take(order, axis)
                repeated = points[1:][np.diff(points) == 0]
                if repeated.size:
                    raise InputError(
                        f"The grid repeats the point {repeated[0]:g}. Correct it, or average those columns, "
                        "as Curves.from_ragged does."
                    )
            axes.append(points)
        self._axes = tuple(axes)
        self.values: np.ndarray = values
        self.grid: Any = axes[0] if len(axes) == 1 else self._axes

    @staticmethod
    def from_ragged(values: Any, grids: Any) -> "Curves":
        """Return curves whose subjects each have their own times.

        Args:
            values, grids: for each subject, a list of values and a list of their times, in any order. Either may be
                empty. NaN values are gaps, and the values at a repeated time are averaged.

        >>> len(fmvi.Curves.from_ragged(values=[[30.1, 31.0], [28.4]], grids=[[1, 2], [1.5]]))
        2
        """
        return RaggedCurves(read_lists(values, grids))

    @staticmethod
    def from_long(table: Any, id: str = "id", t: str = "t", value: str = "value", ids: Any = None) -> "Curves":
        """Return curves from a table with one row for each measurement.

        Args:
            id, t, value: the names of the columns that hold the subject, the time and the measurement.
            ids: the subjects, in the order of the other data's rows. One that the table lacks gets an empty curve.
                The default is the order in which they first appear.
        """
        return RaggedCurves(read_long(table, id, t, value, ids))

    def shared_by(self, index: Any) -> "Curves":
        """Return curves for subjects that share these, as flights share the weather. Each is stored and projected once.

        Args:
            index: (n,) the position of each subject's curve among these.
        """
        index = as_array(index, "index")
        if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
            raise InputError("index must be a list of whole-number positions, one for each subject.")
        if (outside := (index < 0) | (index >= len(self))).any():
            raise InputError(
                f"index holds {index[outside][0]} at {locate(outside)}, but there are {len(self):,} curves."
            )
        return SharedCurves(self, index.astype(np.intp))

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The increasing points of each axis of `values` but the first. A plain curve has one, its `grid`."""
        return self._axes

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Curves":
        subset = copy(self)
        subset.values = self.values[positions(rows, len(self))]
        return subset

    def __repr__(self) -> str:
        shape = " × ".join(f"{len(axis):,}" for axis in self.axes)
        span = " × ".join(f"[{axis[0]:g}, {axis[-1]:g}]" for axis in self.axes)
        return f"Curves({len(self):,} subjects, {shape} points on {span})"

    def unshared(self) -> "Curves":
        """Return the curves with a row for each subject."""
        return self

    def is_observed(self) -> np.ndarray:
        """Say which subjects have any point, (n,)."""
        return ~np.isnan(np.fmax.reduce(self.values, axis=tuple(range(1, self.values.ndim))))

    def points(self) -> Points:
        """Return the observed points of plain curves."""
        seen = ~np.isnan(self.values)
        return Points(np.broadcast_to(self.grid, seen.shape)[seen], self.values[seen].astype(float), seen.sum(axis=1))


class RaggedCurves(Curves):
    """Keeps only the observed points. `grid` is every time that occurs, and `values` is built from it on demand."""

    def __init__(self, points: Points) -> None:
        self._kept = points

    @cached_property
    def grid(self) -> np.ndarray:
        return np.unique(self._kept.times)

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self._kept.on_grid(np.searchsorted(self.grid, self._kept.times), len(self.grid))

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        return (self.grid,)

    def __len__(self) -> int:
        return len(self._kept.counts)

    def __getitem__(self, rows: Any) -> Curves:
        return RaggedCurves(self._kept.of(positions(rows, len(self))))

    def __repr__(self) -> str:
        times = self._kept.times
        span = f" on [{times.min():g}, {times.max():g}]" if times.size else ""
        return f"Curves({len(self):,} subjects, {len(times):,} points in all{span})"

    def is_observed(self) -> np.ndarray:
        return self._kept.counts > 0

    def points(self) -> Points:
        return self._kept


class SharedCurves(Curves):
    """Subject i has the curve `distinct[index[i]]`. `values` is built from those on demand, and is read-only."""

    def __init__(self, distinct: Curves, index: np.ndarray) -> None:
        self.distinct, self.index = distinct, index

    @property
    def grid(self) -> Any:  # type: ignore[override]
        return self.distinct.grid

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        values = self.distinct.values[self.index]
        values.flags.writeable = False
        return values

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        return self.distinct.axes

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Any) -> Curves:
        return SharedCurves(self.distinct, self.index[positions(rows, len(self))])

    def __repr__(self) -> str:
        return f"{self.distinct!r}.shared_by({len(self):,} subjects)"

    def shared_by(self, index: Any) -> Curves:
        return self[index]

    def in_use(self) -> tuple[Curves, np.ndarray]:
        """Return the curves that some subject has, and each subject's position among them."""
        is_used = np.bincount(self.index, minlength=len(self.distinct)) > 0
        return (
            (self.distinct, self.index) if is_used.all() else (self.distinct[is_used], is_used.cumsum()[self.index] - 1)
        )

    def unshared(self) -> Curves:
        return self.distinct[self.index]

    def is_observed(self) -> np.ndarray:
        return self.distinct.is_observed()[self.index]

    def points(self) -> Points:
        return self.unshared().points()


def _one_for_each_axis(grid: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    lengths = shape[1:]
    if grid is None:
        return [np.arange(length, dtype=np.float64) for length in lengths]
    if len(lengths) == 1:
        if getattr(grid, "shape", None) == shape and shape[1] > 1:
            raise InputError("The grid has a row for each subject. Use Curves.from_ragged(values, grids).")
        grid = [grid]
    elif not hasattr(grid, "__len__") or len(grid) != len(lengths):
        raise InputError(f"Values of shape {shape} need a grid for each of {len(lengths)} axes: grid=(first, second).")
    axes = [as_vector(points, "The grid") for points in grid]
    for points, length in zip(axes, lengths, strict=True):
        if len(points) != length:
            raise InputError(
                f"The grid has {len(points):,} points, but each curve has {length:,} values. "
                "Give one row for each subject and one column for each point."
            )
    return axes
