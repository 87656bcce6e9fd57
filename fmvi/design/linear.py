"""The linear term of a curve, ∫ w(t) X(t) dt."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.design.bases import BASES, Basis, CubicBSplines
from fmvi.design.gaps import GapFiller, observed_sample
from fmvi.design.term import Reader, State, Term
from fmvi.errors import InputError, whole_number

MAX_BASIS = 1000
GRID_TOLERANCE = 1e-6  # of the span: a grid that went through float32 or text is still the same grid


@dataclass(frozen=True)
class Linear:
    """Let a curve X enter the gate as ∫ w(t) X(t) dt, with w a sum of `n_basis` cubic B-splines."""

    n_basis: int = 16

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_basis", whole_number(self.n_basis, "n_basis", least=4))
        if self.n_basis > MAX_BASIS:
            raise InputError(f"n_basis is {self.n_basis:,}, but at most {MAX_BASIS:,} is supported.")

    def learn(self, name: str, curves: Curves, diagonal_penalty: bool) -> "LinearTerm":
        """Return the term for these training curves, rotated to diagonalise the penalty if asked."""
        sample = observed_sample(curves.values)
        if not len(sample):
            raise InputError(f"Curve {name!r} has no observed value for any subject. Leave it out.")
        basis = CubicBSplines(self.n_basis)
        rotation = np.linalg.eigh(basis.penalty()).eigenvectors if diagonal_penalty else np.eye(basis.size)
        filler = GapFiller.learn(sample, _unit(curves.grid, curves.grid))
        return LinearTerm(name, curves.grid, basis, rotation, filler)


@dataclass(frozen=True)
class LinearTerm(Term):
    """A `Linear` on its training grid. The basis coefficients are `rotation` times the columns' ones."""

    kind = "linear"
    name: str
    grid: np.ndarray
    basis: Basis
    rotation: np.ndarray
    filler: GapFiller

    @property
    def width(self) -> int:
        return self.basis.size

    @property
    def octaves(self) -> np.ndarray:
        # The straight lines, then 2, 4, 8, … ever rougher functions.
        return np.log2(np.arange(self.width).clip(min=1)).astype(int)

    @cached_property
    def _projection(self) -> np.ndarray:
        return np.ptp(self.grid) * self.basis.projection(_unit(self.grid, self.grid)) @ self.rotation

    def reader(self, data: Data) -> Reader:
        values = self._curves(data).values
        return lambda rows, out: self._project(values[rows], out)

    def functions(self, t: np.ndarray) -> np.ndarray:
        """Return the matrix that turns the columns' coefficients into w(t), (points, width)."""
        u = _unit(t, self.grid)
        outside = (u < -GRID_TOLERANCE) | (u > 1 + GRID_TOLERANCE)
        if outside.any():
            raise InputError(
                f"Curve {self.name!r} spans [{self.grid[0]:g}, {self.grid[-1]:g}], "
                f"so it has no weight at t = {t[outside][0]:g}."
            )
        return self.basis(u.clip(0, 1)) @ self.rotation

    def _project(self, values: np.ndarray, columns: np.ndarray) -> None:
        np.matmul(values, self._projection, out=columns)
        gappy = np.flatnonzero(np.isnan(columns[:, 0]))
        if gappy.size:
            columns[gappy] = self.filler.fill(values[gappy]) @ self._projection

    def _curves(self, data: Data) -> Curves:
        if self.name not in data.curves:
            raise InputError(f"The fit needs the curve {self.name!r}, but the data has only {[*data.curves]}. Add it.")
        curves = data.curves[self.name]
        tolerance = GRID_TOLERANCE * np.ptp(self.grid)
        if len(curves.grid) != len(self.grid) or np.abs(curves.grid - self.grid).max() > tolerance:
            raise InputError(
                f"Curve {self.name!r} is not on its training grid of {len(self.grid):,} points from "
                f"{self.grid[0]:g} to {self.grid[-1]:g}. Put it on that grid, with NaN where it was not observed."
            )
        return curves

    def state(self) -> State:
        basis = {"name": self.basis.name, "size": self.basis.size}
        return asdict(self) | {"basis": basis}

    @classmethod
    def from_state(cls, state: State) -> Self:
        basis = BASES[state["basis"]["name"]](state["basis"]["size"])
        return cls(state["name"], state["grid"], basis, state["rotation"], GapFiller(**state["filler"]))


def _unit(t: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return (t - grid[0]) / (grid[-1] - grid[0])
