"""Turn what users pass into checked NumPy arrays."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi._utils.workers import in_parallel
from fmvi.data.foreign import as_pandas

# Sums of squares of larger values overflow float64.
LARGEST_VALUE = 1e150
PIECE = 1 << 19  # values, that a thread takes at a time


def as_array(values: Any, what: str) -> np.ndarray:
    """Return `values` as an array of any dtype, with masked entries as NaN."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.float() if str(values.dtype) == "torch.bfloat16" else values  # which NumPy lacks
    values = as_pandas(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} has rows of unequal lengths. Pad the short ones with NaN.") from error


def as_numbers(values: Any, what: str) -> np.ndarray:
    """Return `values` as floats, with NaN where missing. A float32, float64 or memory-mapped array is not copied."""
    array = as_array(values, what)
    if array.dtype in (np.float32, np.float64) or (isinstance(values, np.memmap) and array.dtype.kind in "iuf"):
        return array
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind not in "OUS" or array.ndim == 0:
        raise InputError(f"{what} must be an array of real numbers, not of {array.dtype}. Convert it first.")
    cells = pd.Series(array.ravel(), dtype=object)
    numbers = pd.to_numeric(cells, errors="coerce")
    unreadable = (numbers.isna() & cells.notna()).to_numpy().reshape(array.shape)
    if unreadable.any():
        raise InputError(
            f"{what} holds {str(array[unreadable][0])!r} at {locate(unreadable)}, which is not a number. "
            "Correct that value."
        )
    return numbers.to_numpy(dtype=np.float64, na_value=np.nan).reshape(array.shape)


def as_vector(values: Any, what: str, gaps: bool = False) -> np.ndarray:
    """Return a float64 copy of `values`, (n,), all finite but for NaN if `gaps` are allowed."""
    array = as_numbers(values, what)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{what} must be a list of single values, but has shape {array.shape}.")
    if not gaps:
        refuse_missing(np.isnan(array), what)
    refuse_infinite(array, what)
    return array.astype(np.float64)


def refuse_missing(missing: np.ndarray, what: str) -> None:
    """Raise if any entry is flagged as missing."""
    if missing.any():
        raise InputError(f"{what} is missing (NaN) at {locate(missing)}. Fill it in, or leave the row out.")


def refuse_infinite(array: np.ndarray, what: str) -> None:
    """Raise if any entry is infinite, or too large to compute with. NaN passes."""
    if array.dtype.kind != "f" or not array.size:
        return
    if array.flags.forc:
        # One fast pass settles the usual case. Left to itself, BLAS would wake threads that then spin for long.
        pieces = pieces_of(array.ravel(order="K"))
        dot = np.dot if pieces[1:] else partial(np.einsum, "i,i")
        squares = np.errstate(over="ignore", invalid="ignore")(lambda own: float(dot(own, own)))
        if sum(in_parallel(squares, pieces, fewest=2)) < LARGEST_VALUE:
            return
    largest = max(-float(np.fmin.reduce(array, axis=None)), float(np.fmax.reduce(array, axis=None)))
    if largest > LARGEST_VALUE:
        huge = np.abs(array.astype(np.float64)) > LARGEST_VALUE
        fault = "infinite" if np.isinf(array[huge][0]) else f"too large ({array[huge][0]:g})"
        raise InputError(f"{what} is {fault} at {locate(huge)}. Correct that value.")


def pieces_of(flat: np.ndarray) -> list[np.ndarray]:
    """Return plain views of a vector, for threads to share."""
    return [flat[start : start + PIECE].view(np.ndarray) for start in range(0, flat.size, PIECE)]


def locate(flagged: np.ndarray) -> str:
    """Name the first flagged entry by its position, counted from 0, and say how many others there are."""
    first = np.unravel_index(np.argmax(flagged), flagged.shape)
    place = ", ".join(f"{axis} {index}" for axis, index in zip(("row", "point"), first, strict=False))
    others = int(flagged.sum()) - 1
    return f"{place} (and {others:,} more)" if others else place


def positions(rows: Any, n: int) -> slice | np.ndarray:
    """Return an index that keeps the subjects' axis, from a position, positions, a slice or a mask."""
    if isinstance(rows, slice):
        return rows
    index = np.atleast_1d(as_array(rows, "The selection of rows"))
    if index.dtype == bool and index.ndim == 1:
        if len(index) != n:
            raise InputError(f"The mask has {len(index):,} entries, but there are {n:,} subjects.")
        return np.flatnonzero(index)
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise InputError("Select subjects by whole-number positions, a slice or a boolean mask.")
    outside = (index < -n) | (index >= n)
    if outside.any():
        raise RowError(f"There is no row {index[outside][0]} among {n:,} subjects.")
    return index.astype(np.intp)


class RowError(InputError, IndexError):
    """A position beyond the last subject. Being an IndexError, it also ends a `for` loop."""
