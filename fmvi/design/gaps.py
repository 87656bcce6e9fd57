"""Predict the unobserved points of a curve from the training curves' mean and covariance."""

from dataclasses import dataclass

import numpy as np

from fmvi.design.bases import cubic_bsplines

SAMPLE_SIZE = 2048  # curves that the covariance is estimated from
MAX_RANK = 48  # on a longer grid, the covariance is that of the curves' projections on splines
REFILLS = 2
CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class GapFiller:
    """The best linear predictor under a covariance of low rank plus noise.

    Attributes:
        mean: (T,).
        loadings: U, (T, rank). The precision of a curve is proportional to I − UU'.
    """

    mean: np.ndarray
    loadings: np.ndarray

    @classmethod
    def learn(cls, sample: np.ndarray, grid: np.ndarray) -> "GapFiller":
        """Estimate from an `observed_sample` of the training curves. The grid spans [0, 1]."""
        filled = _interpolate(sample, grid)
        filler = cls._from_complete(filled, grid)
        if filled is not sample:
            for _ in range(REFILLS):
                filler = cls._from_complete(filler.fill(sample), grid)
        return filler

    @classmethod
    def _from_complete(cls, values: np.ndarray, grid: np.ndarray) -> "GapFiller":
        n, n_points = values.shape
        mean = values.mean(axis=0)
        deviations = values - mean
        deviations /= np.sqrt(np.mean(deviations**2)) or 1.0
        if n_points <= MAX_RANK:
            centres, axes, triangle = grid, np.eye(n_points), np.eye(n_points)
        else:
            splines = cubic_bsplines(grid, np.quantile(grid, np.linspace(0, 1, MAX_RANK - 2)))
            centres = grid @ splines / splines.sum(axis=0)
            axes, triangle = np.linalg.qr(splines)
        scores = deviations @ axes
        # One imaginary curve with an exponential covariance: a small sample falls back on interpolation.
        fallback = triangle @ np.exp(-np.abs(centres[:, None] - centres)) @ triangle.T
        variances, vectors = np.linalg.eigh((scores.T @ scores + fallback) / (n + 1))
        variances = variances.clip(min=0)
        noise = max((n_points - np.sum(scores**2) / n) / max(n_points - MAX_RANK, 1), 1e-6)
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


def observed_sample(values: np.ndarray) -> np.ndarray:
    """Return evenly spaced curves from among those observed at one point or more, in float64."""

    def spaced(rows: np.ndarray) -> np.ndarray:
        return rows[np.linspace(0, len(rows) - 1, min(len(rows), SAMPLE_SIZE)).astype(int)]

    sample = spaced(values)
    if np.isnan(sample).all(axis=1).any():
        sample = values[spaced(np.flatnonzero(~np.isnan(values).all(axis=1)))]
    return sample.astype(np.float64)


def _solve(loadings: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return (I − UU')⁻¹ U s for each row's U, (missing, rank), through the smaller of two systems."""
    _, count, rank = loadings.shape
    if count <= rank:
        return np.linalg.solve(np.eye(count) - loadings @ loadings.mT, loadings @ scores[..., None])[..., 0]
    return (loadings @ np.linalg.solve(np.eye(rank) - loadings.mT @ loadings, scores[..., None]))[..., 0]


def _interpolate(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Fill gaps by interpolating each curve's deviation from the mean. Complete curves come back as they are."""
    seen = ~np.isnan(values)
    if seen.all():
        return values
    counts = seen.sum(axis=0)
    mean = np.interp(grid, grid[counts > 0], np.nansum(values, axis=0)[counts > 0] / counts[counts > 0])
    filled = values.copy()
    for row in np.flatnonzero(~seen.all(axis=1)):
        filled[row] = mean + np.interp(grid, grid[seen[row]], (values[row] - mean)[seen[row]])
    return filled
