"""When curves were measured: each subject's own span, ways to align those, and the holes that all share."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.points import Points

TIMES = dict.fromkeys(["as_given", "rescaled", "from_start", "from_end"])
HOLE_STEPS = 8  # a hole is this many times as wide as the steps on both sides of it, and as most of a subject's steps
HOLE_SHARE = 0.02  # and takes this much of the span
BESIDE = 3  # steps on each side


def ends_of(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's first time and its last, (n,). With no point, they are ∞ and −∞."""
    times, seen = np.append(points.times, 0.0), points.counts > 0
    first, last = times[points.starts], times[points.starts + points.counts - 1]
    return np.where(seen, first, np.inf), np.where(seen, last, -np.inf)


def aligned(curves: Curves, time: str) -> Curves:
    """Return plain curves with their times measured in one of the `TIMES`. A lone point is rescaled to the middle."""
    if time == "as_given":
        return curves
    points = curves.points()
    first, last = (end.repeat(points.counts) for end in ends_of(points))
    times = points.times - (last if time == "from_end" else first)
    if time == "rescaled":
        times = np.divide(times, last - first, out=np.full_like(times, 0.5), where=last > first)
    return RaggedCurves(Points(times, points.values, points.counts))


def holes_in(curves: Curves) -> np.ndarray:
    """Return the ends of each wide stretch in which none of some plain curves has a point, (holes, 2)."""
    if isinstance(curves, RaggedCurves):
        times = curves.grid
    else:
        times = curves.grid[~np.isnan(np.fmax.reduce(curves.values, axis=0))]
    if len(steps := np.diff(times)) <= 2 * BESIDE:
        return np.zeros((0, 2))
    around = np.delete(sliding_window_view(steps, 2 * BESIDE + 1), BESIDE, axis=1).max(axis=1)
    cells = BESIDE + np.flatnonzero(steps[BESIDE:-BESIDE] >= (HOLE_STEPS * around).clip(min=HOLE_SHARE * np.ptp(times)))
    if len(cells):  # visits that cluster around a few days leave no hole
        points = curves.points()
        own = np.diff(points.times)[np.diff(points.subjects) == 0]
        cells = cells[steps[cells] >= HOLE_STEPS * (np.quantile(own, 0.75) if len(own) else np.inf)]
    return np.column_stack([times[cells], times[cells + 1]])


def share_beyond(curves: Curves, grid: np.ndarray) -> float:
    """Return the mean share of the span that lies more than one of a subject's steps outside its own."""
    if not isinstance(curves, RaggedCurves) and not np.isnan(curves.values[:, [0, -1]]).any():
        return 0.0
    points = curves.points()
    first, last = ends_of(points)
    step = np.where(points.counts > 1, (last - first) / (points.counts - 1).clip(min=1), np.median(np.diff(grid)))
    return float(np.mean((first - step - grid[0]).clip(min=0) + (grid[-1] - last - step).clip(min=0)) / np.ptp(grid))


def is_in_hole(t: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Say which of the times t lie within a hole. Its ends, and what is a rounding error from them, do not."""
    margins = 1e-4 * np.diff(holes) * [1, -1]
    return np.searchsorted((holes + margins).ravel(), t) % 2 == 1


def without_holes(t: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Return increasing times, with those in each hole replaced by its two ends."""
    piece = np.searchsorted(holes.ravel(), t)
    return np.union1d(t[piece % 2 == 0], holes)


def breaks_in(t: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Return the position of the first of some increasing times after each hole, (holes,)."""
    return np.searchsorted(t, holes.mean(axis=1))


def broken(t: np.ndarray, values: np.ndarray, holes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return times and their values, (m, …), with NaN in each hole, so that no line is drawn across it."""
    places = breaks_in(t, holes)
    return np.insert(t, places, holes.mean(axis=1)), np.insert(values.astype(float), places, np.nan, axis=0)
