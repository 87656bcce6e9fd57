"""Cubic B-splines."""

import numpy as np
from scipy.interpolate import BSpline

from fmvi.design.bases.base import Splines


class CubicBSplines(Splines):
    """Local bumps that sum to one."""

    name = "bspline"
    fewest = 4
    extra_functions = 2

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.combination(np.eye(self.size))(u)

    def combination(self, coefficients: np.ndarray) -> BSpline:
        """Return the splines with these coefficients, (size, functions)."""
        return BSpline(np.pad(self.knots, 3, mode="edge"), coefficients, 3)

    @property
    def centres(self) -> np.ndarray:
        # The Greville points.
        knots = np.pad(self.knots, 3, mode="edge")
        return (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
