"""The nonlinear term of a curve, ∫ F(X(t), t) dt."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, whole_number
from fmvi.data.data import Data, weights_of
from fmvi.design.cells import find_cells, interpolate
from fmvi.design.integral import MAX_BASIS, CurveRecipe, CurveTerm, Default, Integral, cross_octaves, row_kronecker
from fmvi.design.shapes import Shapes
from fmvi.storage.migrations import State

MESH_POINTS = 41
SAMPLE_VALUES = 1 << 17


@dataclass(frozen=True)
class Surface(CurveRecipe):
    """Let a curve X enter as ∫ F(X(t), t) dt, with F a tensor product of splines.

    At each t, F(X(t), t) averages zero over the training subjects. Values outside the training range are clamped.

    Args:
        n_basis, basis, knots, standardise, span, by, preprocess, time, fill_holes: as for `Linear`.
        n_basis_x: the number of cubic B-splines along the curve's value.
    """

    n_basis: int | Sequence[int] = Default(16)
    n_basis_x: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "n_basis_x", whole_number(self.n_basis_x, "n_basis_x", least=4))

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> "SurfaceTerm":
        integral, sample = self._learn_integral(name, data, diagonal_penalty)
        domain, curves = integral.domain, integral.domain.find(data)
        if len(domain.axes) > 1:
            raise InputError(
                f"{name!r} is an image, but Surface is for plain curves. Use {Remedy('terms', {name: 'linear'})}."
            )
        if integral.size * self.n_basis_x > MAX_BASIS:
            raise InputError(f"n_basis × n_basis_x of {name!r} is above {MAX_BASIS:,}. Use fewer.")
        ends = np.array([(values.min(), values.max()) for _, values, _ in domain.chunks(curves)])
        levels, weights = np.sort(domain.whole(sample), axis=None), weights_of(data)
        shapes = Shapes.learn(levels[:: -(-len(levels) // SAMPLE_VALUES)], ends.min(), ends.max(), self.n_basis_x)
        sums = (
            np.tensordot(weights[rows], shapes(values), 1) for rows, values, _ in domain.chunks(curves, shapes.size)
        )
        return SurfaceTerm(integral, shapes, sum(sums) / weights.sum())


@dataclass(frozen=True)
class SurfaceTerm(CurveTerm):
    """F(x, t) = Σ φ_ab (g_a(x) − means_a(t)) B_b(t), where g are the shapes, and `means` is (T, shapes)."""

    kind = "surface"
    shown_by = "surface"
    symbol = "F"
    shapes: Shapes
    means: np.ndarray

    @property
    def width(self) -> int:
        return self.shapes.size * self.integral.size

    @property
    def octaves(self) -> np.ndarray:
        return cross_octaves(self.shapes.octaves, self.integral.octaves)

    @property
    def parts(self) -> list[slice]:
        # What is linear in x, and the rest.
        return [slice(0, self.integral.size), slice(self.integral.size, self.width)]

    def mesh(self) -> dict[str, np.ndarray]:
        return {
            "x": np.linspace(self.shapes.low, self.shapes.high, MESH_POINTS),
            "t": self.domain.even_times(MESH_POINTS),
        }

    def functions(self, points: np.ndarray) -> np.ndarray:
        (x, t), (grid,) = points.T, self.integral.domain.axes
        along_t = self.integral.functions(t[:, None])
        return row_kronecker(self.shapes(x) - interpolate(self.means, *find_cells(t, grid)), along_t)

    def range_warning(self, data: Data) -> str | None:
        domain = self.integral.domain
        ends = [(values.min(axis=1), values.max(axis=1)) for _, values, _ in domain.chunks(domain.find(data))]
        return self.shapes.range_warning(self.name, *np.hstack(ends)) if len(data) else None

    def sensitivity(self, data: Data, points: np.ndarray) -> np.ndarray:
        domain = self.integral.domain
        values = interpolate(domain.whole(domain.find(data)).T, *find_cells(points[:, 0], domain.axes[0])).T
        return row_kronecker(self.shapes.slopes(values), self.integral.functions(points))

    def state(self) -> State:
        return {"integral": self.integral.state(), "shapes": asdict(self.shapes), "means": self.means}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(Integral.from_state(state["integral"]), Shapes(**state["shapes"]), state["means"])

    def _integrands(self, values: np.ndarray) -> np.ndarray:
        return (self.shapes(values) - self.means).mT

    def _integrand_slopes(self, values: np.ndarray) -> np.ndarray:
        return self.shapes.slopes(values).mT
