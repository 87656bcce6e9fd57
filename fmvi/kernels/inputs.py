"""The passes over a user's arrays. Each reads a value once, and does all that it can with it."""

import numpy as np

from fmvi.kernels.compiler import kernel, replaces

TILE_ROWS = 64


@kernel
def block_reaches(values: np.ndarray, size: int, middle: float, low: float, high: float) -> np.ndarray:
    """Return, for each `size` values, how far from the middle any are that lie outside an interval, or else 0."""
    reaches = np.where((values < low) | (values > high), np.abs(values - np.float64(middle)), 0.0)
    return np.maximum.reduceat(reaches, np.arange(0, len(values), size))


@kernel
def write_rows(columns: np.ndarray, shift: np.ndarray, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Take `shift` off columns, (P, B), and write them as rows. Return their weighted sums and squares, (2, P)."""
    columns -= shift[:, None]
    out[:] = columns.T
    return np.stack([columns @ weights, np.square(columns, out=columns) @ weights])


@kernel
def rescale(x: np.ndarray, offset: np.ndarray, factor: np.ndarray) -> None:
    """Replace each row by (row − offset) × factor."""
    np.multiply(x - offset, factor, out=x)


@replaces(block_reaches)
def _block_reaches(values: np.ndarray, size: int, middle: float, low: float, high: float) -> np.ndarray:
    reaches = np.empty(-(-len(values) // size))
    for block in range(len(reaches)):
        # Positive floats are in the order of their bits, whose maximum takes vector instructions.
        own, bits = values[block * size : (block + 1) * size], np.int64(0)
        for i in range(len(own)):
            reach = abs(own[i] - middle) if (own[i] < low) | (own[i] > high) else 0.0
            its = np.float64(reach).view(np.int64)
            bits = its if its > bits else bits
        reaches[block] = np.int64(bits).view(np.float64)
    return reaches


@replaces(write_rows)
def _write_rows(columns: np.ndarray, shift: np.ndarray, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
    (width, n), sums = columns.shape, np.empty((2, len(columns)))
    for j in range(width):
        first, second, centre = 0.0, 0.0, shift[j]
        for i in range(n):
            columns[j, i] = value = columns[j, i] - centre
            first, second = first + weights[i] * value, second + weights[i] * (value * value)
        sums[0, j], sums[1, j] = first, second
    for start in range(0, n, TILE_ROWS):
        tile = out[start : start + TILE_ROWS]
        for j in range(width):
            column = columns[j, start:]
            for i in range(len(tile)):
                tile[i, j] = column[i]
    return sums


@replaces(rescale)
def _rescale(x: np.ndarray, offset: np.ndarray, factor: np.ndarray) -> None:
    for i in range(len(x)):
        for j in range(len(offset)):
            x[i, j] = (x[i, j] - offset[j]) * factor[j]
