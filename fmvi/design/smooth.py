"""The smooth term of a scalar, f(z)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fmvi._utils.errors import InputError, positive_number, whole_number
from fmvi.data.data import Data
from fmvi.data.sampling import spaced_rows
from fmvi.design.integral import MAX_BASIS, MESH_POINTS
from fmvi.design.scalars import numeric_column, observed_weights
from fmvi.design.shapes import Harmonics, Shapes
from fmvi.design.term import FunctionTerm, Reader, Recipe
from fmvi.storage.migrations import State

SAMPLE_SIZE = 1 << 14


@dataclass(frozen=True)
class Smooth(Recipe):
    """Let a numeric scalar z enter as f(z), a sum of `n_basis` cubic B-splines.

    f averages zero over the training subjects. Values outside the training range are clamped. `by` is as for `Linear`.
    With a `period`, such as 24 hours, f repeats, and is a sum of `n_basis` sines and cosines.
    """

    n_basis: int = 10
    by: str | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_basis", whole_number(self.n_basis, "n_basis", least=4))
        if self.period is not None:
            object.__setattr__(self, "period", positive_number(self.period, "period"))
        if self.n_basis > MAX_BASIS:
            raise InputError(f"n_basis is {self.n_basis:,}, but at most {MAX_BASIS:,} is supported.")

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> "SmoothTerm":
        if not isinstance(column := data.scalars.get(name), np.ndarray):
            raise InputError(
                f"Smooth is for numeric scalars, and {name!r} is not one. For a curve, use fmvi.Surface()."
            )
        weights = observed_weights(data, name)
        values, weights = column[weights > 0], weights[weights > 0]
        shapes: Shapes | Harmonics
        if self.period is None:
            shapes = Shapes.learn(values[spaced_rows(weights, SAMPLE_SIZE)], values.min(), values.max(), self.n_basis)
        else:
            shapes = Harmonics(0.0, self.period, self.n_basis + self.n_basis % 2)
        first = shapes(values[0])
        return SmoothTerm(name, shapes, first + weights @ (shapes(values) - first) / weights.sum())


@dataclass(frozen=True)
class SmoothTerm(FunctionTerm):
    """The shapes of a scalar, less their training `means`."""

    kind = "smooth"
    shown_by = "smooth"
    symbol = "f"
    name: str
    shapes: Shapes | Harmonics
    means: np.ndarray

    @property
    def width(self) -> int:
        return self.shapes.size

    @property
    def octaves(self) -> np.ndarray:
        return self.shapes.octaves

    @property
    def parts(self) -> list[slice]:
        # The straight line or the slowest wave, and the rest.
        first = int(np.sum(self.octaves == 0))
        return [slice(0, first), slice(first, self.width)]

    def reader(self, data: Data) -> Reader:
        column = numeric_column(data, self.name)
        return lambda rows, out: np.copyto(out, np.nan_to_num(self.functions(column[rows, None])))

    def slopes(self, data: Data) -> np.ndarray:
        return np.nan_to_num(self.shapes.slopes(numeric_column(data, self.name)))

    def range_warning(self, data: Data) -> str | None:
        column = numeric_column(data, self.name)
        return self.shapes.range_warning(self.name, column, column)

    def mesh(self) -> dict[str, np.ndarray]:
        return {"x": np.linspace(self.shapes.low, self.shapes.high, MESH_POINTS[1])}

    def functions(self, points: np.ndarray) -> np.ndarray:
        return self.shapes(points[:, 0]) - self.means

    @classmethod
    def from_state(cls, state: State) -> Self:
        kind = Shapes if "knots" in state["shapes"] else Harmonics
        return cls(state["name"], kind(**state["shapes"]), state["means"])
