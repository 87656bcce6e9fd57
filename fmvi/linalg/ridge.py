"""Ridge regressions, as a quick stand-in for a fit."""

import numpy as np

from fmvi.linalg.collinear import svd

RIDGES = np.geomspace(1e-9, 100, 23)  # for each row, on columns whose mean square is 1


def left_out_errors(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the mean squared leave-one-out errors, (ridges, m), of targets, (n, m), on columns and a constant."""
    n, deviations, targets = len(columns), columns - columns.mean(axis=0), targets - targets.mean(axis=0)
    axes, sizes, _ = svd(deviations / (deviations.std() or 1.0))
    shrunk = sizes**2 / (sizes**2 + n * RIDGES[:, None])
    residuals = targets - axes @ (shrunk[..., None] * (axes.T @ targets))
    return np.square(residuals / (1 - 1 / n - shrunk @ np.square(axes).T).clip(min=1e-12)[..., None]).mean(axis=1)
