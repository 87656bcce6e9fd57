"""What the terms that integrate over a curve's domain share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache, cached_property, partial, reduce
from typing import Any, Self

import numpy as np

from fmvi._utils.errors import InputError, look_up, registered, whole_number
from fmvi.data.arrays import as_vector
from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.design.bases import BASES, Basis
from fmvi.design.bases.base import Splines, summed_at_points
from fmvi.design.cells import is_inside, to_unit
from fmvi.design.curve_options import CurveOptions
from fmvi.design.domain import Domain
from fmvi.design.term import FunctionTerm, Reader
from fmvi.design.timing import is_in_hole
from fmvi.storage.migrations import State

MAX_BASIS = 1000
IMAGE_BASIS = {2: 8, 3: 4}  # functions on each axis, by default
MESH_POINTS = {1: 101, 2: 41, 3: 15}  # on each axis


class Default(int):
    """A number of basis functions that the user did not choose, and that knots or an image may overrule."""


@dataclass(frozen=True)
class CurveRecipe(CurveOptions):
    """The options of `Linear` and `Surface`."""

    n_basis: int | Sequence[int]
    _: KW_ONLY
    basis: str | Sequence[str] = "bspline"
    knots: Any = None
    by: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = [look_up(BASES, name, "basis") for name in _as_tuple(self.basis)]
        if not isinstance(self.basis, str):
            object.__setattr__(self, "basis", tuple(self.basis))
        if not isinstance(self.n_basis, Default):
            least = min((kind.fewest for kind in kinds), default=1)
            sizes = tuple(whole_number(size, "n_basis", least) for size in _as_tuple(self.n_basis))
            _check_size(math.prod(sizes))
            object.__setattr__(self, "n_basis", sizes if np.ndim(self.n_basis) else sizes[0])
        if self.knots is not None:
            if not isinstance(self.n_basis, Default):
                raise InputError("knots settle the number of basis functions. Give knots or n_basis, not both.")
            lists = _as_tuple(self.knots)
            lists = lists if any(np.ndim(knots) for knots in lists) else (lists,)
            knots = tuple(tuple(np.unique(as_vector(knots, "knots")).tolist()) for knots in lists)
            object.__setattr__(self, "knots", knots if len(knots) > 1 else knots[0])

    def _learn_integral(self, name: str, data: Data, diagonal_penalty: bool) -> tuple["Integral", Curves]:
        """Return the integral for the training curves, and a sample of them."""
        domain, sample = self._learn_domain(name, data)
        n_axes, whole = len(domain.axes), cache(lambda: domain.whole(sample).reshape(-1, *domain.shape))
        size = IMAGE_BASIS.get(n_axes, int(self.n_basis)) if isinstance(self.n_basis, Default) else self.n_basis
        has_lists = self.knots and np.ndim(self.knots[0])
        each_axis = self.knots if has_lists else (self.knots,) * n_axes
        settings: dict[str, Any] = {"basis": self.basis, "n_basis": size, "knots": each_axis}
        for option, value in settings.items():
            if isinstance(value, tuple) and len(value) != n_axes:
                raise InputError(f"{option} has {len(value)} entries, but curve {name!r} has {n_axes} axes.")

        def fibres(axis: int) -> np.ndarray:
            return np.moveaxis(whole() - whole().mean(axis=0), axis + 1, -1).reshape(-1, domain.shape[axis])

        bases: list[Basis] = []
        for axis in range(n_axes):
            kind, count, knots = (value[axis] if isinstance(value, tuple) else value for value in settings.values())
            if knots is None:
                count = whole_number(count, f"n_basis of {kind}", BASES[kind].fewest)
                bases.append(BASES[kind].learn(count, domain.units[axis], partial(fibres, axis)))
            else:
                bases.append(_on_knots(name, BASES[kind], np.array(knots), domain.axes[axis]))
        _check_size(math.prod(basis.size for basis in bases))
        rotations = [basis.smooth_to_rough() if diagonal_penalty else np.eye(basis.size) for basis in bases]
        return Integral(domain, bases, rotations), sample


@dataclass(frozen=True)
class Integral:
    """∫ B(t) f(t) dt over a domain, where B is the product of a basis for each axis, times its rotation.

    Attributes:
        fineness: "refined" or "too coarse" if y followed details that the default basis could not show.
    """

    domain: Domain
    bases: list[Basis]
    rotations: list[np.ndarray]
    fineness: str | None = None

    @property
    def size(self) -> int:
        """The number of functions."""
        return math.prod(basis.size for basis in self.bases)

    @property
    def octaves(self) -> np.ndarray:
        """A number for each combination of the axes' octaves, so that each axis learns its own smoothness."""
        return reduce(cross_octaves, (basis.octaves for basis in self.bases))

    @cached_property
    def projections(self) -> list[np.ndarray]:
        """For each axis, the matrix that integrates along it, (points, functions)."""
        if len(self.domain.holes):
            return [summed_at_points(self.cell_projections)]
        parts = zip(self.domain.axes, self.domain.units, self.bases, self.rotations, strict=True)
        return [np.ptp(axis) * basis.projection(unit) @ rotation for axis, unit, basis, rotation in parts]

    def __call__(self, values: np.ndarray, coverage: np.ndarray | None) -> np.ndarray:
        """Integrate k functions of each subject, (n, k, T), over the covered share of each cell: (n, k × size)."""
        if coverage is not None:
            left, right = self.cell_projections
            result = (values[..., :-1] * coverage[:, None]) @ left + (values[..., 1:] * coverage[:, None]) @ right
        else:
            result = values.reshape(-1, *self.domain.shape)
            for projection in self.projections:
                result = np.tensordot(result, projection, axes=(1, 0))
        return result.reshape(len(values), values.shape[1] * self.size)

    def mesh(self) -> dict[str, np.ndarray]:
        """Return even points on each axis, named t, or t1, t2, …."""
        axes = self.domain.axes
        names = ["t"] if len(axes) == 1 else [f"t{number}" for number in range(1, len(axes) + 1)]
        count = max(MESH_POINTS[len(axes)], 4 * self.size + 1 if self.fineness and len(axes) == 1 else 0)
        points = [self.domain.even_times(count), *(np.linspace(axis[0], axis[-1], count) for axis in axes[1:])]
        return dict(zip(names, points, strict=True))

    def functions(self, points: np.ndarray) -> np.ndarray:
        """Return B at m points, (m, axes), as (m, size)."""
        factors = []
        if (unmeasured := is_in_hole(points[:, 0], self.domain.holes)).any():
            raise InputError(
                f"Curve {self.domain.name!r} was not measured around t = {points[unmeasured, 0][0]:g}, so it has no "
                "weight there."
            )
        for t, axis, basis, rotation in zip(points.T, self.domain.axes, self.bases, self.rotations, strict=True):
            if (outside := ~is_inside(t, axis)).any():
                raise InputError(
                    f"Curve {self.domain.name!r} spans [{axis[0]:g}, {axis[-1]:g}], "
                    f"so it has no weight at t = {t[outside][0]:g}."
                )
            factors.append(basis(to_unit(t, axis).clip(0, 1)) @ rotation)
        return reduce(row_kronecker, factors)

    def state(self) -> State:
        """Return all that `from_state` needs."""
        state = {"domain": self.domain.state(), "bases": [b.state() for b in self.bases], "rotations": self.rotations}
        return state | ({"fineness": self.fineness} if self.fineness else {})

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a saved integral."""
        bases = [registered(BASES, basis["name"], "basis")(**basis["arguments"]) for basis in state["bases"]]
        return cls(Domain.from_state(state["domain"]), bases, state["rotations"], state.get("fineness"))

    @cached_property
    def cell_projections(self) -> np.ndarray:
        """What the left and the right end of each cell add to the integral, (2, T − 1, functions)."""
        widths = np.ptp(self.domain.axes[0]) * ~self.domain.is_hole[:, None]
        return widths * self.bases[0].cell_projections(self.domain.units[0]) @ self.rotations[0]


@dataclass(frozen=True)
class CurveTerm(FunctionTerm):
    """The term of a curve."""

    integral: Integral

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.integral.domain.name

    @property
    def domain(self) -> Domain:
        return self.integral.domain

    def reader(self, data: Data) -> Reader:
        curves = self.integral.domain.find(data)
        return lambda rows, out: self._integrate(curves[rows], self._integrands, out)

    def slopes(self, data: Data) -> np.ndarray:
        domain, slopes = self.integral.domain, np.zeros((len(data), self.width))
        if all(step.keeps_level for step in domain.steps):
            self._integrate(domain.find(data), self._integrand_slopes, slopes)
        return slopes

    def _integrate(self, curves: Curves, integrands: Callable[[np.ndarray], np.ndarray], out: np.ndarray) -> None:
        for rows, values, coverage in self.integral.domain.chunks(curves, self.width // self.integral.size):
            out[rows] = self.integral(integrands(values), coverage)

    @abstractmethod
    def _integrands(self, values: np.ndarray) -> np.ndarray:
        """Return the k functions of whole curves, (n, T), that are integrated against the basis, (n, k, T)."""

    @abstractmethod
    def _integrand_slopes(self, values: np.ndarray) -> np.ndarray:
        """Return their derivatives in the curves' values."""

    @abstractmethod
    def sensitivity(self, data: Data, points: np.ndarray) -> np.ndarray:
        """Return the columns' derivatives in the curve's value at m points: (n, m, width), or (1, m, width)."""


def row_kronecker(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return every product of a column of `first`, (…, a), with one of `second`, (…, b), as (…, a × b)."""
    products = first[..., :, None] * second[..., None, :]
    return products.reshape(*products.shape[:-2], first.shape[-1] * second.shape[-1])


def cross_octaves(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the octaves of `row_kronecker` of two sets of functions."""
    return (first[:, None] * (second.max() + 1) + second).ravel()


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if hasattr(value, "__iter__") and not isinstance(value, str) else (value,)


def _check_size(size: int) -> None:
    if size > MAX_BASIS:
        raise InputError(f"n_basis is {size:,} in all, but at most {MAX_BASIS:,} is supported.")


def _on_knots(name: str, kind: type[Basis], knots: np.ndarray, axis: np.ndarray) -> Basis:
    if not issubclass(kind, Splines):
        raise InputError(f"The {kind.name} basis has no knots. Give n_basis, or use basis='bspline' or 'natural'.")
    if (outside := ~is_inside(knots, axis)).any():
        raise InputError(
            f"The knot {knots[outside][0]:g} is outside curve {name!r}'s span, [{axis[0]:g}, {axis[-1]:g}]."
        )
    units = to_unit(knots, axis)
    return kind.on_knots(np.concatenate([[0.0], units[(units > 1e-6) & (units < 1 - 1e-6)], [1.0]]))
