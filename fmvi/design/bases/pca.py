"""Functional principal components."""

from typing import Self

import numpy as np

from fmvi.design.bases.base import Fibres, Tabulated
from fmvi.design.cells import trapezoid_weights

NEGLIGIBLE = 1e-7  # of the largest singular value


class PrincipalComponents(Tabulated):
    """The training curves' leading modes of variation. There are fewer than asked for if the curves have no more."""

    name = "pca"

    @classmethod
    def learn(cls, size: int, grid: np.ndarray, fibres: Fibres) -> Self:
        curves, root = fibres(), np.sqrt(trapezoid_weights(grid))
        _, singular, modes = np.linalg.svd((curves - curves.mean(axis=0)) * root, full_matrices=False)
        size = int(np.clip((singular > NEGLIGIBLE * singular[0]).sum(), 1, size))
        return cls(size, grid, (modes[:size] / root).T)
