"""Smooth functions of a covariate's value: a straight line and ever rougher bends, or waves of a period."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from fmvi.design.bases import CubicBSplines

EVEN_SHARE = 0.1  # of the measure under which the shapes are orthogonal: it keeps them tame where data are few
WELL_OUTSIDE = 0.1  # of the range. New subjects from the same population often lie a little outside it.


@dataclass(frozen=True)
class Shapes:
    """Cubic splines on the training range, less the constant. Values outside that range are clamped to it.

    They are uncorrelated in the training sample, so a straight effect needs the first alone, and they diagonalise
    the roughness penalty (Demmler and Reinsch, 1975). The k-th has an sd of 1 / k.

    Attributes:
        knots: from 0 to 1, which stand for `low` and `high`.
        coefficients: of the B-splines, (splines, shapes).
    """

    low: float
    high: float
    knots: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def learn(cls, sample: np.ndarray, low: float, high: float, n_splines: int) -> "Shapes":
        """Return the shapes for a sample of values that lie between `low` and `high`."""
        high = high if high > low else low + max(abs(low), 1.0)
        u, even = (sample - low) / (high - low), np.linspace(0, 1, n_splines - 2)
        # Knots follow the data, but never meet.
        basis = CubicBSplines.on_knots(0.2 * even + 0.8 * np.concatenate([[0], np.quantile(u, even[1:-1]), [1]]))
        spread = np.interp(np.linspace(0, 1, 8 * n_splines), even, basis.knots)
        at_data, at_even = basis(u), basis(spread)
        gram = (1 - EVEN_SHARE) * at_data.T @ at_data / len(u) + EVEN_SHARE * at_even.T @ at_even / len(spread)
        ones = np.ones(n_splines)
        line = basis.centres - ones @ gram @ basis.centres
        bends = linalg.eigh(basis.penalty(), gram)[1][:, 2:]
        coefficients = np.column_stack([line / np.sqrt(line @ gram @ line), bends]) / np.arange(1, n_splines)
        return cls(float(low), float(high), basis.knots, coefficients)

    @property
    def size(self) -> int:
        """The number of shapes."""
        return self.coefficients.shape[1]

    @property
    def octaves(self) -> np.ndarray:
        """The line, then 2, 4, 8, … ever rougher shapes."""
        return np.log2(np.arange(1, self.size + 1)).astype(int)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return each shape at each value, (…, size)."""
        return self._splines((values.clip(self.low, self.high) - self.low) / (self.high - self.low))

    def range_warning(self, name: str, least: np.ndarray, most: np.ndarray) -> str | None:
        """Count the subjects whose least or most value lies outside the range, if any lies well outside."""
        beyond = np.fmax(self.low - least, most - self.high)
        if not (beyond > WELL_OUTSIDE * (self.high - self.low)).any():
            return None
        return (
            f"{name!r} lies outside its training range, {self.low:.4g} to {self.high:.4g}, for "
            f"{(beyond > 0).sum():,} of the subjects. They get the effect at the nearer end of it. Do not rely on "
            "that, or train on a wider range."
        )

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return each shape's derivative, (…, size), which is zero beyond the training range."""
        u = (values - self.low) / (self.high - self.low)
        return self._splines(u.clip(0, 1), nu=1) * ((np.abs(u - 0.5) <= 0.5) / (self.high - self.low))[..., None]

    @cached_property
    def _splines(self) -> BSpline:
        return CubicBSplines.on_knots(self.knots).combination(self.coefficients)


@dataclass(frozen=True)
class Harmonics:
    """Sines and cosines of a period that runs from `low` to `high`. The k-th pair has an amplitude of 1 / k."""

    low: float
    high: float
    size: int

    @property
    def octaves(self) -> np.ndarray:
        """The first pair, then 2, 4, … ever faster ones."""
        return np.log2(self._orders).astype(int)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return each shape at each value, (…, size)."""
        return np.sin(self._angles(values)) / self._orders

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return each shape's derivative, (…, size)."""
        return np.cos(self._angles(values)) * 2 * np.pi / (self.high - self.low)

    def range_warning(self, name: str, least: np.ndarray, most: np.ndarray) -> None:
        """Every value is in range."""

    @property
    def _orders(self) -> np.ndarray:
        return 1 + np.arange(self.size) // 2

    def _angles(self, values: np.ndarray) -> np.ndarray:
        turns = ((values - self.low) / (self.high - self.low))[..., None] % 1
        return 2 * np.pi * turns * self._orders + np.arange(self.size) % 2 * np.pi / 2
