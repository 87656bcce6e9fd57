"""Functional principal components."""

from typing import Self

import numpy as np

from fmvi.design.bases.base import Fibres, Tabulated
from fmvi.design.cells import trapezoid_weights
from fmvi.linalg.collinear import svd

NEGLIGIBLE = 1e-7  # of the largest singular value


class PrincipalComponents(Tabulated):
    """The training curves' leading modes of variation. There are fewer than asked for if the curves have no more."""

    name = "pca"

    @classmethod
    def learn(cls, size: int, grid: np.ndarray, fibres: Fibres) -> Self:
        curves, root = fibres(), np.sqrt(trapezoid_weights(grid))
        _, singular, modes = svd((curves - curves.mean(axis=0)) * root)
        size = int(np.clip((singular > NEGLIGIBLE * singular[0]).sum(), 1, size))
        return cls(size, grid, (modes[:size] / root).T)
