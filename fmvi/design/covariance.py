"""Estimate the mean and the covariance of curves that have gaps. Grids span [0, 1]."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from fmvi.data.points import Points
from fmvi.design.bases import CubicBSplines
from fmvi.design.cells import find_cells, interpolate, spread
from fmvi.design.gaps import GapFiller

MAX_RANK = {1: 48, 2: 10, 3: 5}  # on each axis. On a longer one, the covariance is that of projections on splines.
REFILLS = 2
LEAST_NOISE = 1e-6  # of the curves' variance
FEW_GAPS, FEW_GAPS_AT_A_POINT = 0.15, 0.3  # shares of the values
EM_STEPS = 40
EM_CURVES = 1024
BATCH_POINTS = 1 << 15


def has_few_gaps(values: np.ndarray) -> bool:
    """Say whether curves, (n, T), are so nearly whole that filling them roughly does not bias their covariance."""
    shares = np.isnan(values).mean(axis=0)
    return bool(shares.mean() <= FEW_GAPS and shares.max() <= FEW_GAPS_AT_A_POINT)


def from_filled(values: np.ndarray, grids: Sequence[np.ndarray]) -> GapFiller:
    """Estimate from flattened curves, (n, T), by filling their gaps in turns."""
    spaces = [_spline_space(grid.astype(float).tobytes(), MAX_RANK[len(grids)]) for grid in grids]
    axes, fallback = (reduce(np.kron, parts) for parts in zip(*spaces, strict=True))
    has_gaps = bool(np.isnan(values).any())
    filler = _from_complete(_fill_roughly(values, grids) if has_gaps else values, axes, fallback)
    for _ in range(REFILLS if has_gaps else 0):
        filler = _from_complete(filler.fill(values), axes, fallback)
    return filler


def from_points(points: Points, grid: np.ndarray) -> GapFiller:
    """Estimate by EM, with each curve a random spline plus noise (James, Hastie and Sugar, 2000).

    It suits any pattern of gaps. The fewer the pairs of points that are seen together, the fewer the splines.
    """
    points = points.of(slice(None, None, -(-len(points.counts) // EM_CURVES)))
    n, subjects, (cell, along) = len(points.counts), points.subjects, find_cells(points.times, grid)
    rank = int(np.clip(1.2 * np.sum(points.counts**2.0) ** 0.25, 5, MAX_RANK[1]))
    axes, fallback = _spline_space(grid.astype(float).tobytes(), rank)
    level, unit = points.values.mean(), points.values.std() or 1.0
    values, seen = (points.values - level) / unit, spread(np.ones(len(cell)), cell, along, len(grid))

    grams = np.zeros((n, *fallback.shape))
    for rows, index in points.batches(BATCH_POINTS):
        at_points = interpolate(axes, cell[index], along[index])
        grams[rows] = at_points.mT @ at_points
    flat = cell + len(grid) * subjects
    mean = _rough_mean(values, cell, along, seen, axes)
    size = max(float(np.mean((values - interpolate(mean, cell, along)) ** 2)), 1e-20)
    covariance, noise = size * fallback, size / 10
    for _ in range(EM_STEPS):
        deviations = values - interpolate(mean, cell, along)
        sums = spread(deviations, flat, along, n * len(grid)).reshape(n, -1) @ axes
        uncertainty = np.linalg.inv(np.linalg.inv(covariance) + grams / noise)
        scores = (uncertainty @ sums[..., None])[..., 0] / noise
        residuals = deviations - interpolate((scores @ axes.T).ravel(), flat, along)
        noise = max((residuals @ residuals + np.vdot(grams, uncertainty)) / len(values), LEAST_NOISE * size)
        centre = scores.mean(axis=0)
        scatter = (scores - centre).T @ (scores - centre) + uncertainty.sum(axis=0)
        covariance = (scatter + size * fallback) / (n + 1)
        mean = mean + axes @ centre + _shared_wiggles(residuals, cell, along, seen, noise)
    return GapFiller.from_covariance(level + unit * mean, axes, covariance, noise)


@lru_cache(8)  # many curves, and all folds, share a grid
def _spline_space(points: bytes, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal axes for splines on the grid, (T, rank), and an exponential covariance on those.

    That covariance counts as one imaginary curve, so that a small sample falls back on interpolation.
    """
    if len(grid := np.frombuffer(points)) <= rank:
        centres, axes, triangle = grid, np.eye(len(grid)), np.eye(len(grid))
    else:
        splines = CubicBSplines.on_knots(np.quantile(grid, np.linspace(0, 1, rank - 2)))(grid)
        centres = grid @ splines / splines.sum(axis=0)
        axes, triangle = np.linalg.qr(splines)
    return axes, triangle @ np.exp(-np.abs(centres[:, None] - centres)) @ triangle.T


def _from_complete(values: np.ndarray, axes: np.ndarray, fallback: np.ndarray) -> GapFiller:
    (n, n_points), mean = values.shape, values.mean(axis=0)
    deviations = values - mean
    deviations /= np.sqrt(np.vdot(deviations, deviations) / deviations.size) or 1.0
    scores = deviations if len(axes) == len(fallback) and np.array_equal(axes, np.eye(len(axes))) else deviations @ axes
    products = scores.T @ scores
    left_over = (np.vdot(deviations, deviations) - products.trace()) / n / max(n_points - len(fallback), 1)
    return GapFiller.from_covariance(mean, axes, (products + fallback) / (n + 1), max(left_over, LEAST_NOISE))


def _fill_roughly(values: np.ndarray, grids: Sequence[np.ndarray]) -> np.ndarray:
    """Interpolate each curve's deviation from the mean. An image's gaps get its average deviation."""
    seen = ~np.isnan(values)
    counts = seen.sum(axis=0)
    mean = np.where(counts > 0, np.nansum(values, axis=0) / counts.clip(min=1), np.nanmean(values))
    if len(grids) > 1:
        return np.where(seen, values, mean + np.nanmean(values - mean, axis=1, keepdims=True))
    filled, (grid,) = values.copy(), grids
    for row in np.flatnonzero(~seen.all(axis=1)):
        filled[row] = mean + np.interp(grid, grid[seen[row]], (values[row] - mean)[seen[row]])
    return filled


def _rough_mean(
    values: np.ndarray, cell: np.ndarray, along: np.ndarray, seen: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Return the spline nearest to the mean at each point, held flat across points that nobody has."""
    index = np.arange(len(seen))
    means = np.interp(index, index[seen > 0], spread(values, cell, along, len(seen))[seen > 0] / seen[seen > 0])
    weighted = axes.T * (seen + seen.mean() / 100)
    return axes @ np.linalg.solve(weighted @ axes, weighted @ means)


def _shared_wiggles(
    residuals: np.ndarray, cell: np.ndarray, along: np.ndarray, seen: np.ndarray, noise: float
) -> np.ndarray:
    """Return the mean residual at each point, shrunk as far as noise explains it: a mean curve may be rough."""
    sums = spread(residuals, cell, along, len(seen))
    excess = (np.sum(sums**2 / seen.clip(min=1)) - noise * np.count_nonzero(seen)) / seen.sum()
    return sums / (seen + noise / excess) if excess > 0 else np.zeros_like(sums)
