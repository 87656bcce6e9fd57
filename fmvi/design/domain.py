"""Bring a curve, however it was recorded, whole onto its training grid."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, reduce

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.data import Data
from fmvi.data.points import Points
from fmvi.data.sampling import spaced_rows
from fmvi.design import covariance
from fmvi.design.cells import TOLERANCE, find_cells, interpolate, is_inside, to_unit, trapezoid_weights
from fmvi.design.gaps import GapFiller
from fmvi.storage.migrations import State

SAMPLE_CURVES = 2048  # that the covariance is estimated from
SAMPLE_VALUES = 1 << 23
GRID_POINTS = (64, 256)  # of a grid for subjects that share few times
BATCH_POINTS = 1 << 14
CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class Domain:
    """A curve's training grid, and how curves are completed on it. Images are flattened, so values are (n, T).

    Attributes:
        standardise: give each completed curve a mean of 0 and an sd of 1 over the domain.
        own_span: integrate only from each subject's first time to its last.
    """

    name: str
    axes: list[np.ndarray]
    filler: GapFiller
    standardise: bool = False
    own_span: bool = False

    @classmethod
    def learn(
        cls, name: str, curves: Curves, weights: np.ndarray, standardise: bool, own_span: bool
    ) -> tuple["Domain", Curves]:
        """Return the domain of training curves, and a sample of those that have any point."""
        sample = _observed_sample(name, curves, weights)
        axes = [_working_grid(curves)] if isinstance(curves, RaggedCurves) else list(curves.axes)
        if min(len(axis) for axis in axes) < 2:
            raise InputError(f"Curve {name!r} needs at least 2 different times on each axis. Pass one as a scalar.")
        if own_span and len(axes) > 1:
            raise InputError(f"{name!r} is an image, which has no span of its own. Leave out span='own'.")
        units = [to_unit(axis, axis) for axis in axes]
        values = _on_grid(sample.points(), axes[0]) if isinstance(sample, RaggedCurves) else _flat(sample.values)
        if values is not None and (len(axes) > 1 or covariance.has_few_gaps(values)):
            filler = covariance.from_filled(values.astype(np.float64), units)
        else:
            points = sample.points()
            filler = covariance.from_points(replace(points, times=to_unit(points.times, axes[0])), units[0])
        return cls(name, axes, filler, standardise, own_span), sample

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return tuple(len(axis) for axis in self.axes)

    @cached_property
    def units(self) -> list[np.ndarray]:
        """The axes, scaled to span [0, 1]."""
        return [to_unit(axis, axis) for axis in self.axes]

    def find(self, data: Data) -> Curves:
        """Return this curve from `data`, if it can be used."""
        if self.name not in data.curves:
            raise InputError(f"The fit needs the curve {self.name!r}, but the data has only {[*data.curves]}. Add it.")
        curves = data.curves[self.name].unshared()
        times = (curves.points().times,) if isinstance(curves, RaggedCurves) else curves.axes
        if len(times) != len(self.axes):
            raise InputError(f"Curve {self.name!r} had {len(self.axes)} axes in training, but has {len(times)} here.")
        for points, axis in zip(times, self.axes, strict=True):
            if 2 * is_inside(points, axis).sum() < len(points):
                raise InputError(
                    f"Most times of curve {self.name!r}, which run from {points.min():g} to {points.max():g}, lie "
                    f"outside its training span, [{axis[0]:g}, {axis[-1]:g}]. Check their units, or cut them to it."
                )
        return curves

    def holds(self, curves: Curves) -> bool:
        """Say whether the curves are an array on the training grid."""
        return not isinstance(curves, RaggedCurves) and all(
            len(theirs) == len(ours) and np.abs(theirs - ours).max() <= TOLERANCE * np.ptp(ours)
            for theirs, ours in zip(curves.axes, self.axes, strict=True)
        )

    def whole(self, curves: Curves) -> np.ndarray:
        """Return the curves on the training grid with nothing missing, (n, T)."""
        if self.holds(curves):
            values = self.filler.fill(_flat(curves.values))
        elif len(self.axes) > 1:
            values = self.filler.fill(_flat(self._resampled(curves)))
        elif isinstance(curves, RaggedCurves) or np.isnan(curves.values).any():
            values = self._from_points(curves.points())
        else:
            inside = is_inside(curves.grid, self.axes[0])
            values = self.filler.from_other_times(curves.grid[None, inside], curves.values[:, inside], self.axes[0])
        return self._standardised(values) if self.standardise else values

    def coverage(self, curves: Curves) -> np.ndarray | None:
        """Return the share of each cell that each subject's integral takes in, (n, T − 1), or None for all."""
        if not self.own_span:
            return None
        points, (grid,) = curves.points(), self.axes
        times, seen = np.append(points.times, 0.0), points.counts > 0
        first, last = (times[index, None] for index in (points.starts, points.starts + points.counts - 1))
        return seen[:, None] * ((np.minimum(last, grid[1:]) - np.maximum(first, grid[:-1])) / np.diff(grid)).clip(0, 1)

    def chunks(self, curves: Curves, values_a_point: int = 1) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
        """Yield spans of a few subjects with their `whole` curves and their `coverage`."""
        size = max(CHUNK_VALUES // (math.prod(self.shape) * values_a_point), 1)
        for start in range(0, len(curves), size):
            chunk = curves[start : start + size]
            yield slice(start, start + size), self.whole(chunk), self.coverage(chunk)

    def state(self) -> State:
        """Return all that `from_state` needs."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: State) -> "Domain":
        """Rebuild a saved domain."""
        rest = {name: value for name, value in state.items() if name != "filler"}
        return cls(filler=GapFiller(**state["filler"]), **rest)

    def _from_points(self, points: Points) -> np.ndarray:
        (grid,) = self.axes
        points = points.where(is_inside(points.times, grid))
        if (values := _on_grid(points, grid)) is not None:
            return self.filler.fill(values)
        values = np.tile(self.filler.mean, (len(points.counts), 1))
        for rows, index in points.batches(BATCH_POINTS):
            values[rows] = self.filler.from_other_times(points.times[index], points.values[index], grid)
        return values

    def _resampled(self, curves: Curves) -> np.ndarray:
        """Interpolate images along each axis. What they do not reach becomes a gap."""
        values = curves.values
        for position, (theirs, ours) in enumerate(zip(curves.axes, self.axes, strict=True), start=1):
            if len(theirs) < 2:
                raise InputError(f"{self.name!r} has one point on axis {position}. Give it the training grid and NaN.")
            moved = interpolate(np.moveaxis(values, position, 0), *find_cells(ours, theirs))
            moved[~is_inside(ours, theirs)] = np.nan
            values = np.moveaxis(moved, 0, position)
        return values

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        weights = reduce(np.kron, map(trapezoid_weights, self.axes))
        mean = (values @ weights)[:, None]
        sd = np.sqrt(np.square(values - mean) @ weights)[:, None]
        # A flat curve stays flat: its rounding errors are no shape.
        return (values - mean) / np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)


def _observed_sample(name: str, curves: Curves, weights: np.ndarray) -> Curves:
    n_points = 1 if isinstance(curves, RaggedCurves) else math.prod(curves.values.shape[1:])
    size = int(np.clip(SAMPLE_VALUES // n_points, 64, SAMPLE_CURVES))
    sample = curves[spaced_rows(weights, size)]
    if not sample.is_observed().all():
        sample = curves[spaced_rows(weights * curves.is_observed(), size)]
    if not len(sample):
        raise InputError(f"Curve {name!r} has no observed value for any subject. Leave it out.")
    return sample


def _working_grid(curves: RaggedCurves) -> np.ndarray:
    """Return every time that occurs if subjects mostly share them, and otherwise an even grid."""
    longest = int(curves.points().counts.max())
    if len(curves.grid) <= max(2 * longest, GRID_POINTS[1]):
        return curves.grid
    return np.linspace(curves.grid[0], curves.grid[-1], int(np.clip(2 * longest, *GRID_POINTS)))


def _on_grid(points: Points, grid: np.ndarray) -> np.ndarray | None:
    """Return the points as an array with gaps, (n, T), if each has a place of its own on the grid."""
    cell, along = find_cells(points.times, grid)
    if (along % 1).any():
        return None
    values = points.on_grid(cell + along.astype(int), len(grid))
    return values if np.count_nonzero(~np.isnan(values)) == len(cell) else None


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), math.prod(values.shape[1:]))
