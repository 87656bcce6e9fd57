"""Natural cubic splines."""

import numpy as np
from scipy.interpolate import CubicSpline

from fmvi.design.bases.base import Splines


class NaturalSplines(Splines):
    """Splines that do not bend at the ends. Each coefficient is the function's value at a knot."""

    name = "natural"
    fewest = 2
    extra_functions = 0

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return CubicSpline(self.knots, np.eye(self.size), bc_type="natural")(u)

    @property
    def centres(self) -> np.ndarray:
        return self.knots
