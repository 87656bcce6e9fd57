"""Bring a curve, however it was recorded, whole onto its training grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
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
from fmvi.design.preprocessing import LOGS, Step
from fmvi.design.strangers import Subspace
from fmvi.design.timing import aligned, breaks_in, ends_of, holes_in, is_in_hole, share_beyond, without_holes
from fmvi.storage.migrations import State

SAMPLE_CURVES = 2048  # that the covariance is estimated from
SAMPLE_VALUES = 1 << 23
KNOWN_CURVES, KNOWN_VALUES = (64, 400), 1 << 17  # that new curves are compared with
GRID_POINTS = (64, 256)  # of a grid for subjects that share few times
BATCH_POINTS = 1 << 14
CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class Domain:
    """A curve's training grid, and how curves are completed on it. Images are flattened, so values are (n, T).

    A curve's times are aligned, any log is taken, its gaps are filled, and then come the `steps`.

    Attributes:
        own_span: integrate only from each subject's first time to its last.
        time: one of `TIMES`.
        log: one of `LOGS`, if any is taken.
        holes: (holes, 2) the ends of the grid's cells that are no part of the domain.
        share_filled: how much of the span lies beyond a training subject's own, on average.
        known: a few training curves, which become a `subspace` when that is first needed. Only it is saved.
    """

    name: str
    axes: list[np.ndarray]
    filler: GapFiller
    own_span: bool = False
    time: str = "as_given"
    log: str | None = None
    holes: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    steps: Sequence[Step] = ()
    share_filled: float = 0.0
    known: Curves | Subspace | None = None

    @classmethod
    def learn(
        cls,
        name: str,
        curves: Curves,
        weights: np.ndarray,
        *,
        preprocess: Sequence[str] = (),
        own_span: bool = False,
        time: str = "as_given",
        fill_holes: bool = False,
        most_points: int = GRID_POINTS[1],
    ) -> tuple["Domain", Curves]:
        """Return the domain of training curves, and a sample of those that have any point, as `find` gives them."""
        is_image = not isinstance(curves, RaggedCurves) and len(curves.axes) > 1
        if is_image and (own_span or time != "as_given"):
            option = "span='own'" if own_span else f"time={time!r}"
            raise InputError(f"{name!r} is an image, which has no span of its own. Leave out {option}.")
        log, curves = next((step for step in preprocess if step in LOGS), None), aligned(curves, time)
        _check_positive(name, curves, log)
        sample = _observed_sample(name, curves, weights)
        axes = [_working_grid(curves, most_points)] if isinstance(curves, RaggedCurves) else list(curves.axes)
        if min(len(axis) for axis in axes) < 2:
            raise InputError(f"Curve {name!r} needs at least 2 different times on each axis. Pass one as a scalar.")
        holes = np.zeros((0, 2)) if is_image or fill_holes else holes_in(sample)
        axes[0] = without_holes(axes[0], holes)
        filler, share = _learn_filler(_logged(sample, log), axes), 0.0 if is_image else share_beyond(sample, axes[0])
        domain = cls(name, axes, filler, own_span, time, log, holes, share_filled=share)
        count = int(np.clip(KNOWN_VALUES // math.prod(domain.shape), *KNOWN_CURVES))
        known = sample[spaced_rows(np.ones(len(sample)), count)]
        pieces = None if is_image else np.split(axes[0], breaks_in(axes[0], holes))
        for step in preprocess[log is not None :]:
            learned = Step.learn(step, domain.whole(known), domain.weights, pieces)
            domain = replace(domain, steps=[*domain.steps, learned])
        return replace(domain, known=known), sample

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return tuple(len(axis) for axis in self.axes)

    @cached_property
    def units(self) -> list[np.ndarray]:
        """The axes, scaled to span [0, 1]."""
        return [to_unit(axis, axis) for axis in self.axes]

    @cached_property
    def is_hole(self) -> np.ndarray:
        """Which cells of the first axis are holes, (T − 1,)."""
        return is_in_hole((self.axes[0][1:] + self.axes[0][:-1]) / 2, self.holes)

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights that average a function over the domain, (T,)."""
        return reduce(np.kron, map(trapezoid_weights, self.axes[1:]), trapezoid_weights(self.axes[0], self.is_hole))

    @property
    def preprocess(self) -> list[str]:
        """The names of the log and the steps."""
        return [*filter(None, [self.log]), *(step.name for step in self.steps)]

    @cached_property
    def subspace(self) -> Subspace | None:
        """Where the training curves lie. Very few curves have none, and nor has a fit in a format before 5."""
        return Subspace.learn(self.whole(self.known), self.weights) if isinstance(self.known, Curves) else self.known

    def covers(self, t: np.ndarray) -> np.ndarray:
        """Say which of the times t lie in a plain curve's domain."""
        return is_inside(t, self.axes[0]) & ~is_in_hole(t, self.holes)

    def even_times(self, count: int) -> np.ndarray:
        """Return about so many times on the first axis, which leave out the holes but have their ends."""
        return without_holes(np.linspace(self.axes[0][0], self.axes[0][-1], count), self.holes)

    def find(self, data: Data) -> Curves:
        """Return this curve from `data` with its times aligned, if it can be used."""
        if self.name not in data.curves:
            raise InputError(f"The fit needs the curve {self.name!r}, but the data has only {[*data.curves]}. Add it.")
        curves = data.curves[self.name].unshared()
        _check_positive(self.name, curves, self.log)
        curves = aligned(curves, self.time) if isinstance(curves, RaggedCurves) or len(curves.axes) == 1 else curves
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
        if self.holds(curves := _logged(curves, self.log)):
            values = self.filler.fill(_flat(curves.values))
        elif len(self.axes) > 1:
            values = self.filler.fill(_flat(self._resampled(curves)))
        elif isinstance(curves, RaggedCurves) or np.isnan(curves.values).any():
            values = self._from_points(curves.points())
        else:
            inside = self.covers(curves.grid)
            values = self.filler.from_other_times(curves.grid[None, inside], curves.values[:, inside], self.axes[0])
        return reduce(lambda done, step: step(done), self.steps, values)

    def coverage(self, curves: Curves) -> np.ndarray | None:
        """Return the share of each cell that each subject's integral takes in, (n, T − 1), or None for all."""
        if not self.own_span:
            return None
        (first, last), (grid,) = (end[:, None] for end in ends_of(curves.points())), self.axes
        return ((np.minimum(last, grid[1:]) - np.maximum(first, grid[:-1])) / np.diff(grid)).clip(0, 1)

    def chunks(self, curves: Curves, values_a_point: int = 1) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
        """Yield spans of a few subjects with their `whole` curves and their `coverage`."""
        size = max(CHUNK_VALUES // (math.prod(self.shape) * values_a_point), 1)
        for start in range(0, len(curves), size):
            chunk = curves[start : start + size]
            yield slice(start, start + size), self.whole(chunk), self.coverage(chunk)

    def state(self) -> State:
        """Return all that `from_state` needs."""
        subspace = None if self.subspace is None else asdict(self.subspace)
        return asdict(replace(self, known=None)) | {"known": subspace, "steps": [*map(asdict, self.steps)]}

    @classmethod
    def from_state(cls, state: State) -> "Domain":
        """Rebuild a saved domain."""
        own: State = dict(state, filler=GapFiller(**state["filler"]), steps=[Step(**step) for step in state["steps"]])
        own["known"] = state["known"] and Subspace(**state["known"])
        return cls(**own)

    def _from_points(self, points: Points) -> np.ndarray:
        (grid,) = self.axes
        points = points.where(self.covers(points.times))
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


def _learn_filler(sample: Curves, axes: list[np.ndarray]) -> GapFiller:
    units = [to_unit(axis, axis) for axis in axes]
    is_on_grid = not isinstance(sample, RaggedCurves) and len(sample.axes[0]) == len(axes[0])
    values = _flat(sample.values) if is_on_grid else _on_grid(sample.points(), axes[0])
    if values is not None and (len(axes) > 1 or covariance.has_few_gaps(values)):
        return covariance.from_filled(values.astype(np.float64), units)
    points = sample.points()
    return covariance.from_points(replace(points, times=to_unit(points.times, axes[0])), units[0])


def _check_positive(name: str, curves: Curves, log: str | None) -> None:
    if log is None:
        return
    if isinstance(curves, RaggedCurves):
        rows = curves.points().subjects[curves.points().values <= 0]
    else:
        rows = np.flatnonzero(np.fmin.reduce(_flat(curves.values), axis=1) <= 0)
    if len(rows):
        raise InputError(
            f"Curve {name!r} is zero or less somewhere in row {rows[0]}, so it has no log. Add a constant to it, or "
            f"leave {log!r} out of preprocess."
        )


def _logged(curves: Curves, log: str | None) -> Curves:
    if log is None:
        return curves
    if isinstance(curves, RaggedCurves):
        return RaggedCurves(replace(curves.points(), values=LOGS[log] * np.log(curves.points().values)))
    return Curves(LOGS[log] * np.log(curves.values, dtype=np.float64), curves.grid)


def _observed_sample(name: str, curves: Curves, weights: np.ndarray) -> Curves:
    n_points = 1 if isinstance(curves, RaggedCurves) else math.prod(curves.values.shape[1:])
    size = int(np.clip(SAMPLE_VALUES // n_points, 64, SAMPLE_CURVES))
    sample = curves[spaced_rows(weights, size)]
    if not sample.is_observed().all():
        sample = curves[spaced_rows(weights * curves.is_observed(), size)]
    if not len(sample):
        raise InputError(f"Curve {name!r} has no observed value for any subject. Leave it out.")
    return sample


def _working_grid(curves: RaggedCurves, most_points: int) -> np.ndarray:
    """Return every time that occurs if subjects mostly share them, and otherwise an even grid."""
    longest = int(curves.points().counts.max())
    if len(curves.grid) <= max(2 * longest, GRID_POINTS[1]):
        return curves.grid
    count = max(int(np.clip(2 * longest, *GRID_POINTS)), min(longest, most_points))
    return np.linspace(curves.grid[0], curves.grid[-1], count)


def _on_grid(points: Points, grid: np.ndarray) -> np.ndarray | None:
    """Return the points as an array with gaps, (n, T), if each has a place of its own on the grid."""
    cell, along = find_cells(points.times, grid)
    if (along % 1).any():
        return None
    values = points.on_grid(cell + along.astype(int), len(grid))
    return values if np.count_nonzero(~np.isnan(values)) == len(cell) else None


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), math.prod(values.shape[1:]))
