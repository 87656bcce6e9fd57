"""The linear term of a curve, ∫ w(t) X(t) dt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fmvi.data.data import Data
from fmvi.design.integral import CurveRecipe, CurveTerm, Default, Integral
from fmvi.design.term import Reader
from fmvi.storage.migrations import State


@dataclass(frozen=True)
class Linear(CurveRecipe):
    """Let a curve X enter as ∫ w(t) X(t) dt, with w a sum of basis functions.

    For an image, `n_basis`, `basis` and `knots` apply to each axis, or may be a list with an entry for each.

    Args:
        n_basis: how many functions. By default an image has 8 on each axis, and a volume 4.
        basis: "bspline", "natural", "fourier", "wavelet", "haar" or "pca".
        knots: the splines' inner knots, in the units of t, instead of `n_basis`.
        standardise: give each subject's curve a mean of 0 and an sd of 1 first.
        span: "whole" predicts what was not observed. "own" integrates from each subject's first time to its last.
        by: a scalar, such as the treatment arm, each of whose categories gets a weight function of its own.
        preprocess: steps that are done in order, in training and at prediction. w is then that of the result. They are
            "log", "absorbance" (−log₁₀), "snv", "msc", "baseline" (less a quadratic), and Savitzky and Golay's
            "smooth", "d1" and "d2" (over 11 points). A number changes the degree or the points: "baseline:1", "d1:15".
        time: "rescaled" runs from 0 to 1 over each subject's own span. "from_start" and "from_end" are 0 at its first
            point or its last.
        fill_holes: integrate across wide stretches that no subject has a point in. By default they are left out.
    """

    n_basis: int | Sequence[int] = Default(16)

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> "LinearTerm":
        return LinearTerm(self._learn_integral(name, data, diagonal_penalty)[0])


@dataclass(frozen=True)
class LinearTerm(CurveTerm):
    """A `Linear` on its training grid."""

    kind = "linear"
    shown_by = "weight_function"
    symbol = "w"

    @property
    def width(self) -> int:
        return self.integral.size

    @property
    def octaves(self) -> np.ndarray:
        return self.integral.octaves

    def reader(self, data: Data) -> Reader:
        domain = self.integral.domain
        curves = domain.find(data)
        if len(domain.axes) == 1 and domain.holds(curves) and not (domain.preprocess or domain.own_span):
            return lambda rows, out: self._project(curves.values[rows], out)
        return super().reader(data)

    def mesh(self) -> dict[str, np.ndarray]:
        return self.integral.mesh()

    def functions(self, points: np.ndarray) -> np.ndarray:
        return self.integral.functions(points)

    def sensitivity(self, data: Data, points: np.ndarray) -> np.ndarray:
        return self.functions(points)[None]

    def state(self) -> State:
        return self.integral.state()

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(Integral.from_state(state))

    def _integrands(self, values: np.ndarray) -> np.ndarray:
        return values[:, None]

    def _integrand_slopes(self, values: np.ndarray) -> np.ndarray:
        return np.ones_like(values[:, None])

    def _project(self, values: np.ndarray, columns: np.ndarray) -> None:
        """One matrix product serves every curve that has no gap."""
        (projection,) = self.integral.projections
        np.matmul(values, projection, out=columns)
        gappy = np.flatnonzero(np.isnan(columns[:, 0]))
        if gappy.size:
            columns[gappy] = self.integral.domain.filler.fill(values[gappy]) @ projection
