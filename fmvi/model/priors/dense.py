"""A normal prior with a dense precision, as an independent normal and some combinations that were "observed" at zero.

That is the form of an elicited prior, so every engine takes it as it is.
"""

from typing import NamedTuple

import numpy as np

from fmvi._utils.errors import InputError


class SplitPrecision(NamedTuple):
    """N(β; 0, Q⁻¹) = N(β; 0, 1 / diagonal) × N(0; contrasts β, 1 / precisions), with the constants too.

    Attributes:
        diagonal, precisions: (K,).
        contrasts: (K, K).
    """

    diagonal: np.ndarray
    contrasts: np.ndarray
    precisions: np.ndarray


def split_precision(matrix: np.ndarray, size: int) -> SplitPrecision:
    """Return the parts of the precision Q of `size` coefficients.

    Starts and score tests look at the diagonal alone. So it follows the marginal precisions, and is as large as it
    can be while the rest of Q stays positive semi-definite.
    """
    if matrix.shape != (size, size):
        raise InputError(f"A dense precision of {size} columns must have the shape {(size, size)}, not {matrix.shape}.")
    is_symmetric = np.isfinite(matrix).all() and np.abs(matrix - matrix.T).max() <= 1e-6 * np.abs(matrix).max()
    if not is_symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError("A dense precision must be symmetric and positive definite. Add a little to its diagonal.")
    marginal_sd = np.sqrt(np.linalg.inv(matrix).diagonal())
    values, vectors = np.linalg.eigh(matrix * np.outer(marginal_sd, marginal_sd))
    # In units of the diagonal, Q has the eigenvalues `ratios`, of which the independent normal gives 1.
    root = np.sqrt(values[0]) / marginal_sd
    ratios = values / values[0]
    precisions = 2 * np.pi * ratios  # so that each density's constant is √ratio, as the determinant of Q needs
    contrasts = np.sqrt((ratios - 1) / precisions)[:, None] * vectors.T * root
    return SplitPrecision(root**2, contrasts, precisions)
