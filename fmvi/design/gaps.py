"""Predict the unobserved points of a curve from the training curves' mean and covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmvi.design.cells import find_cells, interpolate, spread

CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class GapFiller:
    """The best linear predictor under a covariance of low rank plus noise.

    Attributes:
        mean: (T,).
        loadings: U, (T, rank), with orthogonal columns. The precision of a curve is proportional to I − UU'.
    """

    mean: np.ndarray
    loadings: np.ndarray

    @classmethod
    def from_covariance(cls, mean: np.ndarray, axes: np.ndarray, covariance: np.ndarray, noise: float) -> "GapFiller":
        """Return the filler of curves with the covariance `axes @ covariance @ axes.T + noise I`, axes orthonormal."""
        variances, vectors = np.linalg.eigh(covariance)
        variances = variances.clip(min=0)
        return cls(mean, axes @ vectors * np.sqrt(variances / (variances + noise)))

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of `values`, (n, T), with each NaN predicted from its row's observed points."""
        filled = values.astype(np.float64)
        missing = np.isnan(filled)
        n_missing = missing.sum(axis=1)
        n_points, rank = self.loadings.shape
        # Rows that lack equally many points are solved together.
        for count in np.unique(n_missing[n_missing > 0]):
            group = np.flatnonzero(n_missing == count)
            size = max(CHUNK_VALUES // max(count * rank, n_points), 1)
            for rows in np.split(group, range(size, len(group), size)):
                points = np.nonzero(missing[rows])[1].reshape(len(rows), count)
                scores = np.where(missing[rows], 0.0, filled[rows] - self.mean) @ self.loadings
                filled[rows[:, None], points] = self.mean[points] + _solve(self.loadings[points], scores)
        return filled

    def from_other_times(self, times: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Return curves on the grid, (B, T), from values, (B, m), at times of their own, (B, m), or shared, (1, m).

        On the grid's own points it agrees with `fill`.
        """
        cell, along = find_cells(times, grid)
        factors, deviations = interpolate(self._factors, cell, along), values - interpolate(self.mean, cell, along)
        # Between two grid points a curve strays from the straight line, the more so the rougher it is.
        weighted = factors / (1 + 4 * self._roughness * along * (1 - along))[..., None]
        covariance = np.linalg.inv(np.eye(factors.shape[-1]) + weighted.mT @ factors)
        scores = deviations[:, None] @ weighted @ covariance
        residuals = deviations - (scores @ factors.mT)[:, 0]
        # What the smooth part leaves is averaged onto the nearest grid points.
        shape, flat = (len(values), len(grid)), cell + len(grid) * np.arange(len(values))[:, None]
        sums, counts = (spread(v, flat, along, shape[0] * shape[1]) for v in (residuals, np.ones_like(residuals)))
        return self.mean + scores[:, 0] @ self._factors.T + (sums / counts.clip(min=1)).reshape(shape)

    @cached_property
    def _factors(self) -> np.ndarray:
        """W, for which the covariance is proportional to I + WW'."""
        return self.loadings / np.sqrt((1 - np.square(self.loadings).sum(axis=0)).clip(min=1e-14))

    @cached_property
    def _roughness(self) -> float:
        """The variance of a point about the mean of its neighbours, in units of the noise."""
        bends = np.diff(self._factors, n=min(2, len(self.mean) - 1), axis=0) / 2
        return float(np.square(bends).sum(axis=1).mean())


def _solve(loadings: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return (I − UU')⁻¹ U s for each row's U, (missing, rank), through the smaller of two systems."""
    _, count, rank = loadings.shape
    if count <= rank:
        return np.linalg.solve(np.eye(count) - loadings @ loadings.mT, loadings @ scores[..., None])[..., 0]
    return (loadings @ np.linalg.solve(np.eye(rank) - loadings.mT @ loadings, scores[..., None]))[..., 0]
