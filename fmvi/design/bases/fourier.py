"""The Fourier basis."""

import numpy as np

from fmvi.design.bases.base import Basis


class Fourier(Basis):
    """A constant, then a sine and a cosine for each whole number of cycles. The period is the curve's span."""

    name = "fourier"

    def __call__(self, u: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(u, self._cycles)
        return np.where(np.arange(self.size) % 2, np.sin(angles), np.cos(angles)) * np.where(self._cycles, 2**0.5, 1)

    @property
    def octaves(self) -> np.ndarray:
        # A sine stays with its cosine.
        return np.log2(self._cycles.clip(min=1)).astype(int)

    @property
    def _cycles(self) -> np.ndarray:
        return (np.arange(self.size) + 1) // 2
