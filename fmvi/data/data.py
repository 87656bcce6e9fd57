"""The container of a sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fmvi.data.arrays import as_vector, positions
from fmvi.data.curves import Curves
from fmvi.data.scalars import Column, read_scalars
from fmvi.errors import InputError


class Data:
    """Subjects, each with a response, scalars and curves. Rows are matched by position.

    Args:
        y: (n,) responses. Omit it for subjects whose response is unknown.
        scalars: a DataFrame or a dict of columns. Text and categorical columns become dummies.
        curves: `Curves` by name.
    """

    def __init__(self, y: Any = None, scalars: Any = None, curves: Mapping[str, Curves] | None = None) -> None:
        self.y: np.ndarray | None = None if y is None else as_vector(y, "y")
        self.scalars: dict[str, Column] = read_scalars(scalars)
        self.curves: dict[str, Curves] = _read_curves(curves)
        if shared := self.scalars.keys() & self.curves.keys():
            raise InputError(f"{min(shared)!r} names both a scalar and a curve. Rename one.")

        lengths = {} if self.y is None else {"y": len(self.y)}
        lengths |= {f"scalar {name!r}": len(column) for name, column in self.scalars.items()}
        lengths |= {f"curve {name!r}": len(curve) for name, curve in self.curves.items()}
        if isinstance(scalars, pd.DataFrame):
            lengths["the table of scalars"] = len(scalars)
        self._length = _common_length(lengths)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: Any) -> "Data":
        """Return the subjects at the given positions, or where a mask is true."""
        index = positions(rows, len(self))
        return Data(
            y=None if self.y is None else self.y[index],
            scalars=pd.DataFrame(self.scalars, index=pd.RangeIndex(len(self))).iloc[index],
            curves={name: curve[index] for name, curve in self.curves.items()},
        )

    def __repr__(self) -> str:
        response = "no y" if self.y is None else "y"
        return f"Data({len(self):,} subjects, {response}, scalars={[*self.scalars]}, curves={[*self.curves]})"


def require_data(data: object) -> None:
    """Raise unless `data` is a `Data`."""
    if not isinstance(data, Data):
        raise InputError(f"Expected fmvi.Data, not {type(data).__name__}. Wrap it: fmvi.Data(y, scalars, curves).")


def response_of(data: Data, purpose: str) -> np.ndarray:
    """Return y, or say that `purpose` needs it."""
    require_data(data)
    if data.y is None:
        raise InputError(f"{purpose} needs the response, but the data has no y. Pass Data(y=...).")
    return data.y


def _read_curves(curves: Mapping[str, Curves] | None) -> dict[str, Curves]:
    if curves is None:
        return {}
    if not isinstance(curves, Mapping):
        raise InputError("curves must be a dict that names each curve: {'name': fmvi.Curves(values, grid)}.")
    for name, curve in curves.items():
        if not isinstance(name, str):
            raise InputError(f"A curve's name must be text, not {name!r}.")
        if not isinstance(curve, Curves):
            raise InputError(f"Curve {name!r} is a {type(curve).__name__}. Wrap it: fmvi.Curves(values, grid).")
    return dict(curves)


def _common_length(lengths: dict[str, int]) -> int:
    if not lengths:
        raise InputError("Data needs at least one of y, scalars and curves.")
    first, n = next(iter(lengths.items()))
    for other, length in lengths.items():
        if length != n:
            raise InputError(
                f"Unequal lengths: {first} has {n:,} rows, but {other} has {length:,}. "
                "Give one row for each subject, in the same order."
            )
    return n
