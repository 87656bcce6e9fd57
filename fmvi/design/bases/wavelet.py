"""Orthonormal wavelets."""

from typing import ClassVar, Self

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.design.bases.base import Basis, Fibres, Tabulated

POINTS_A_FUNCTION = 16


class Wavelets(Tabulated):
    """Periodic symlets with four vanishing moments: a constant, then 1, 2, 4, … ever finer wavelets."""

    name = "wavelet"
    wavelet: ClassVar[str] = "sym4"

    @classmethod
    def learn(cls, size: int, grid: np.ndarray, fibres: Fibres) -> Self:
        table = _cell_values(cls.wavelet, size, POINTS_A_FUNCTION * size)
        # Each end of a cell takes the mean of the two cells that meet there.
        ends = (table + np.roll(table, 1, axis=0)) / 2
        return cls(size, np.linspace(0, 1, len(ends) + 1), np.vstack([ends, ends[:1]]))


class Haar(Basis):
    """Steps, for weight functions that jump."""

    name = "haar"

    def __init__(self, size: int) -> None:
        super().__init__(_power_of_two(size))

    @property
    def breaks(self) -> np.ndarray:
        return np.linspace(0, 1, self.size + 1)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return _cell_values("haar", self.size, self.size)[(u * self.size).astype(int).clip(max=self.size - 1)]


def _cell_values(wavelet: str, size: int, n_cells: int) -> np.ndarray:
    """Return the `size` coarsest functions on equal cells, (cells, size), by inverse transforms of unit vectors."""
    import pywt

    levels = 2 ** np.arange(_power_of_two(size).bit_length() + (n_cells // size).bit_length() - 2)
    coefficients = np.split(np.eye(n_cells, size), levels)
    return pywt.waverec(coefficients, wavelet, mode="periodization", axis=0) * n_cells**0.5


def _power_of_two(size: int) -> int:
    if size & (size - 1):
        raise InputError(f"n_basis of wavelets must be a power of 2, such as {1 << size.bit_length()}, not {size}.")
    return size
