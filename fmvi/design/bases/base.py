"""What every basis can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)  # exact for a cubic times a line

Fibres = Callable[[], np.ndarray]  # gives a sample of the training curves with their gaps filled, (curves, T)


def summed_at_points(cell_projections: np.ndarray) -> np.ndarray:
    """Return what each point adds to an integral, (T, size), through the cells on its two sides."""
    left, right = cell_projections
    return np.pad(left, [(0, 1), (0, 0)]) + np.pad(right, [(1, 0), (0, 0)])


class Basis(ABC):
    """`size` functions on [0, 1]. Its attributes are its constructor's arguments, and are saved with a fit."""

    name: ClassVar[str]
    fewest: ClassVar[int] = 1

    def __init__(self, size: int) -> None:
        self.size = size

    @classmethod
    def learn(cls, size: int, grid: np.ndarray, fibres: Fibres) -> Self:
        """Return the basis for training curves on this grid, which spans [0, 1]."""
        return cls(size)

    @abstractmethod
    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return each function at each point, (points, size)."""

    @property
    def breaks(self) -> np.ndarray:
        """Points between which a low-order polynomial matches each function."""
        return np.linspace(0.0, 1.0, 8 * self.size + 1)

    def smooth_to_rough(self) -> np.ndarray:
        """Return the orthogonal matrix whose columns combine the functions, smoothest first, (size, size)."""
        return np.eye(self.size)

    @property
    def octaves(self) -> np.ndarray:
        """Each of those combinations' band of frequencies: the first two, then 2, 4, 8, … ever rougher ones."""
        return np.log2(np.arange(self.size).clip(min=1)).astype(int)

    def projection(self, grid: np.ndarray) -> np.ndarray:
        """Return A, (T, size), for which `values @ A` is ∫ B(u) X(u) du, with X linear between grid points."""
        return summed_at_points(self.cell_projections(grid))

    def cell_projections(self, grid: np.ndarray) -> np.ndarray:
        """Return what the left and the right end of each cell add to the integral over it, (2, T − 1, size)."""
        edges = np.union1d(grid, self.breaks)
        half = np.diff(edges)[:, None] / 2
        u = edges[:-1, None] + half * (1 + GAUSS_NODES)
        weighted = self(u.ravel()).reshape(*u.shape, self.size) * (half * GAUSS_WEIGHTS)[..., None]

        cell = np.searchsorted(grid, edges[:-1], side="right") - 1
        along = (u - grid[cell, None]) / np.diff(grid)[cell, None]
        pieces = np.einsum("epq,pqk->epk", np.stack([1 - along, along]), weighted)
        return np.add.reduceat(pieces, np.searchsorted(edges, grid[:-1]), axis=1)

    def state(self) -> dict[str, Any]:
        """Return the basis's name and its constructor's arguments."""
        return {"name": self.name, "arguments": vars(self)}


class Splines(Basis):
    """Piecewise cubics, with a second-difference penalty. `knots` run from 0 to 1, and are even by default."""

    extra_functions: ClassVar[int]  # beyond the number of knots

    def __init__(self, size: int, knots: np.ndarray | None = None) -> None:
        super().__init__(size)
        self.knots = np.linspace(0.0, 1.0, size - self.extra_functions) if knots is None else knots

    @classmethod
    def on_knots(cls, knots: np.ndarray) -> Self:
        """Return the splines with these knots, which include 0 and 1."""
        return cls(len(knots) + cls.extra_functions, knots)

    @property
    def breaks(self) -> np.ndarray:
        return self.knots

    @property
    @abstractmethod
    def centres(self) -> np.ndarray:
        """The coefficients of the function u itself, (size,)."""

    def penalty(self) -> np.ndarray:
        """Return the coefficients' roughness as a quadratic form, (size, size). It is zero for a straight line."""
        bends = np.diff(np.diff(np.eye(self.size), axis=0) / np.diff(self.centres)[:, None], axis=0)
        return bends.T @ bends

    def smooth_to_rough(self) -> np.ndarray:
        return np.linalg.eigh(self.penalty()).eigenvectors


class Tabulated(Basis):
    """Functions that are straight between given points. `table` is (points, size)."""

    def __init__(self, size: int, points: np.ndarray, table: np.ndarray) -> None:
        super().__init__(size)
        self.points, self.table = points, table

    @property
    def breaks(self) -> np.ndarray:
        return self.points

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(u, self.points, column) for column in self.table.T])
