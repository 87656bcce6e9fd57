"""Put batches of subjects end to end."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.data import Data
from fmvi.data.points import Points
from fmvi.data.scalars import Column, is_missing


def stack(batches: Sequence[Data]) -> Data:
    """Return the subjects of batches that have the same parts."""
    first = batches[0]
    for batch in batches:
        check_alike(first, batch)
    parts: dict[str, Any] = {
        name: _stack_vectors([b._vectors()[name] for b in batches]) for name in first._vectors() if name != "y"
    }
    if first._named:
        parts["y"] = {name: _stack_column(name, [batch.outcomes[name] for batch in batches]) for name in first._named}
    elif first.y is not None:
        parts["y"] = np.concatenate([batch._vectors()["y"] for batch in batches])
    return Data(
        scalars={name: _stack_column(name, [batch.scalars[name] for batch in batches]) for name in first.scalars},
        curves={name: _stack_curves(name, [batch.curves[name] for batch in batches]) for name in first.curves},
        **parts,
    )


def check_alike(first: Data, other: Data) -> None:
    """Raise unless two batches have the same parts."""
    ours, theirs = (
        {*data._vectors().keys() - {"y"}, *data.outcomes, *data.scalars, *data.curves} for data in (first, other)
    )
    if ours != theirs:
        raise InputError(f"Some batches have {min(ours ^ theirs)!r} and others do not. Give all the same parts.")


def _stack_vectors(vectors: list[np.ndarray]) -> np.ndarray:
    """Groups' labels may be of another type in each batch."""
    return np.concatenate(vectors, dtype=object if len({vector.dtype.kind for vector in vectors}) > 1 else None)


def _stack_column(name: str, columns: list[Column]) -> Column:
    texts = [column for column in columns if isinstance(column, pd.Categorical) and len(column.categories)]
    if not texts:
        return np.concatenate([np.asarray(column, dtype=float) for column in columns])
    if any(isinstance(column, np.ndarray) and not is_missing(column).all() for column in columns):
        raise InputError(f"Scalar {name!r} is text in some batches, and numeric in others. Give it one type.")
    orders = {tuple(column.categories) for column in texts}
    categories = orders.pop() if len(orders) == 1 else sorted(set().union(*orders))
    cells = np.concatenate([np.asarray(column, dtype=object) for column in columns])
    return pd.Categorical(cells, categories, ordered=not orders and texts[0].ordered)


def _stack_curves(name: str, parts: list[Curves]) -> Curves:
    parts = [part.unshared() for part in parts]
    grids = {tuple(axis.tobytes() for axis in part.axes) for part in parts}
    if len(grids) == 1 and not any(isinstance(part, RaggedCurves) for part in parts):
        return Curves(np.concatenate([part.values for part in parts]), parts[0].grid)
    if any(len(part.axes) > 1 for part in parts):
        raise InputError(f"The image {name!r} has different grids in different batches. Give all the same one.")
    points = [(p.times, p.values, p.counts) for p in (part.points() for part in parts)]
    return RaggedCurves(Points(*map(np.concatenate, zip(*points, strict=True))))
