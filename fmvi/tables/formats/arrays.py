"""Make a table of named arrays, as NumPy, MATLAB and R save them. Their shapes say which is which."""

import io
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.data.name_times import AXIS
from fmvi.data.wide import listed
from fmvi.tables.formats.variables import Variable


def from_numpy(raw: bytes, name: str) -> dict[str, Any]:
    """Return the arrays of an .npz file, or as x that of an .npy. The fields of a record array are arrays too."""
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = {"x": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(
            f"{name} holds Python objects, which could run code as they are read. Save arrays of numbers or text."
        ) from error
    return {
        title: {field: own[field] for field in own.dtype.names} if own.dtype.names else own
        for title, own in arrays.items()
    }


def from_matlab(raw: bytes, name: str) -> dict[str, Any]:
    """Return the variables of a .mat file."""
    from scipy.io import loadmat

    if raw.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name} is in MATLAB's format 7.3. Save it again with save(file, '-v7').")
    loaded = loadmat(io.BytesIO(raw), simplify_cells=True)
    return {title: own for title, own in loaded.items() if not title.startswith("__")}


def variables_of(saved: Mapping[str, Any], name: str) -> list[Variable]:
    """Return a column for each vector with a value for each subject, and x_t for each column of a matrix x.

    t is the only vector of that length which rises or falls, or else counts from 1. A third axis makes x1_t, x2_t, ….
    """
    arrays = dict(_flattened(saved))
    vectors = {title: own for title, own in arrays.items() if own.ndim == 1 and len(own) > 1}
    blocks = {title: own for title, own in arrays.items() if own.ndim in (2, 3) and own.dtype.kind in "biuf"}
    if not vectors and not blocks:
        raise InputError(f"{name} holds no data frame, vector or matrix. Save one, with a row for each subject.")
    axes = {title: own for title, own in vectors.items() if _is_axis(own)}
    sides = {size for own in blocks.values() for size in own.shape}
    # A vector that is no axis has the subjects' length. Failing that, they are the matrices' rows.
    votes = Counter(
        len(own) for title, own in vectors.items() if title not in axes and (len(own) in sides or not blocks)
    )
    votes = votes or Counter(
        len(own)
        for title, own in vectors.items()
        if not AXIS.fullmatch(title) and any(len(own) == len(block) for block in blocks.values())
    )
    named = {len(own) for title, own in axes.items() if AXIS.fullmatch(title)}
    votes = votes or Counter(
        own.shape[-1] if len(own) in named - {own.shape[-1]} else len(own) for own in blocks.values()
    )
    n = (votes or Counter(map(len, vectors.values()))).most_common(1)[0][0]
    variables, used = [], set()
    for title, own in blocks.items():
        if n not in own.shape:
            continue
        own = np.moveaxis(own, own.shape.index(n), 0)
        fitting = [key for key, axis in axes.items() if len(axis) == own.shape[-1]]
        if len(fitting) > 1 or own.shape[-1] == n:
            fitting = [key for key in fitting if AXIS.fullmatch(key)]
        times = axes[fitting[0]] if len(fitting) == 1 else np.arange(1, own.shape[-1] + 1)
        used |= {title, *fitting[: len(fitting) == 1]}
        doubt = f"{title!r} is square, so its rows were taken for the subjects." if own.shape[-1] == n else ""
        stems = {title: own} if own.ndim == 2 else {f"{title}{k + 1}": own[:, k] for k in range(own.shape[1])}
        for stem, matrix in stems.items():
            variables += [
                Variable(f"{stem}_{t:.10g}", column, doubt=doubt) for t, column in zip(times, matrix.T, strict=True)
            ]
    singles = [Variable(title, _cells(own)) for title, own in vectors.items() if len(own) == n and title not in used]
    if left := [title for title in arrays if title not in used | {own.name for own in singles}]:
        doubt = f"{listed(left)} in {name} was not read, since it has no value for each of the {n:,} subjects."
        variables.append(Variable("", None, doubt=doubt))
    return singles + variables


def _flattened(saved: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """A structure's name is put before its fields' unless it stands alone."""
    for title, own in saved.items():
        if isinstance(own, Mapping):
            yield from _flattened(own, prefix if len(saved) == 1 else f"{prefix}{title}.")
        else:
            array = np.fromiter(own, object) if isinstance(own, list) else np.asarray(own)
            yield f"{prefix}{title}", array.squeeze() if array.ndim > 1 else array


def _is_axis(vector: np.ndarray) -> bool:
    return vector.dtype.kind in "iuf" and abs(np.sign(np.diff(vector.astype(float))).sum()) == len(vector) - 1


def _cells(vector: np.ndarray) -> Any:
    """A cell array holds texts, or a curve for each subject."""
    if vector.dtype.kind == "S":
        return vector.astype(str)
    if vector.dtype != object:
        return vector
    if any(isinstance(cell, str) for cell in vector):
        return [cell if isinstance(cell, str) else None if not np.size(cell) else str(cell) for cell in vector]
    cells = [np.ravel(cell).astype(float) for cell in vector]
    return cells if any(len(cell) > 1 for cell in cells) else [cell[0] if len(cell) else None for cell in cells]
