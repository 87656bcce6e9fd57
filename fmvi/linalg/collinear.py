"""Decompositions of columns that may be collinear, as those of spectra are.

NumPy's `svd` and `lstsq` use LAPACK's divide-and-conquer SVD, which fails on some finite matrices whose singular values
cluster. These use the drivers that do not, and ruff refuses the others.
"""

import numpy as np
from scipy import linalg


def svd(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin U, s and V' of a matrix, with the largest singular value first, by QR iteration."""
    return linalg.svd(columns, full_matrices=False, lapack_driver="gesvd")  # noqa: TID251


def orthonormal_basis(columns: np.ndarray, negligible: float) -> np.ndarray:
    """Return the principal axes of columns, (n, rank), less those whose size is a `negligible` share of the first's."""
    axes, sizes, _ = svd(columns)
    return axes[:, sizes > negligible * sizes[0]]


def least_squares(columns: np.ndarray, targets: np.ndarray, negligible: float | None = None) -> np.ndarray:
    """Return the shortest coefficients that fit the targets best, by pivoted QR, which does not iterate.

    Directions whose size is a `negligible` share of the largest count as zero. The default is the rounding error.
    """
    if negligible is None:
        negligible = float(np.finfo(float).eps) * max(columns.shape)
    return linalg.lstsq(columns, targets, negligible, lapack_driver="gelsy")[0]  # noqa: TID251
