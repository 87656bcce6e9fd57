"""Bases for a weight function, on the unit interval."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.interpolate import BSpline


class Basis(ABC):
    """`size` functions on [0, 1]."""

    name: str

    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return each function at each point, (points, size)."""

    @property
    @abstractmethod
    def breaks(self) -> np.ndarray:
        """Points between which a low-order polynomial matches each function."""

    @abstractmethod
    def penalty(self) -> np.ndarray:
        """Return the quadratic form that measures the roughness of coefficients, (size, size)."""

    def projection(self, grid: np.ndarray) -> np.ndarray:
        """Return A, (T, size), for which `values @ A` is ∫ B(u) X(u) du, with X linear between grid points."""
        edges = np.union1d(grid, self.breaks)
        # Three Gauss points integrate a cubic times a line exactly.
        nodes, weights = np.array([-(0.6**0.5), 0.0, 0.6**0.5]), np.array([5.0, 8.0, 5.0]) / 9
        half = np.diff(edges)[:, None] / 2
        u = edges[:-1, None] + half * (1 + nodes)
        weighted = self(u.ravel()).reshape(*u.shape, self.size) * (half * weights)[..., None]

        left = np.searchsorted(grid, edges[:-1], side="right") - 1
        along = (u - grid[left, None]) / np.diff(grid)[left, None]
        matrix = np.zeros((len(grid), self.size))
        np.add.at(matrix, left, np.einsum("pq,pqk->pk", 1 - along, weighted))
        np.add.at(matrix, left + 1, np.einsum("pq,pqk->pk", along, weighted))
        return matrix


class CubicBSplines(Basis):
    """Cubic B-splines on evenly spaced knots."""

    name = "bspline"

    @property
    def breaks(self) -> np.ndarray:
        return np.linspace(0.0, 1.0, self.size - 2)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return cubic_bsplines(u, self.breaks)

    def penalty(self) -> np.ndarray:
        # Second divided differences at the Greville points: zero exactly for a straight line.
        knots = np.pad(self.breaks, 3, mode="edge")
        greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        slopes = np.diff(np.eye(self.size), axis=0) / np.diff(greville)[:, None]
        bends = np.diff(slopes, axis=0)
        return bends.T @ bends


def cubic_bsplines(u: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return the len(breaks) + 2 cubic B-splines at the points u, (points, functions)."""
    return BSpline(np.pad(breaks, 3, mode="edge"), np.eye(len(breaks) + 2), 3)(u)


BASES: dict[str, type[Basis]] = {basis.name: basis for basis in (CubicBSplines,)}
