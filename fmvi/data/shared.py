"""Curves that many subjects have in common."""

from functools import cached_property
from typing import Any

import numpy as np

from fmvi.data.arrays import positions
from fmvi.data.curves import Curves
from fmvi.data.points import Points


class SharedCurves(Curves):
    """Subject i has the curve `distinct[index[i]]`. `values` is built from those on demand, and is read-only."""

    def __init__(self, distinct: Curves, index: np.ndarray) -> None:
        self.distinct, self.index = distinct, index

    @property
    def grid(self) -> Any:  # type: ignore[override]
        return self.distinct.grid

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        values = self.distinct.values[self.index]
        values.flags.writeable = False
        return values

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        return self.distinct.axes

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Any) -> Curves:
        return SharedCurves(self.distinct, self.index[positions(rows, len(self))])

    def __repr__(self) -> str:
        return f"{self.distinct!r}.shared_by({len(self):,} subjects)"

    def shared_by(self, index: Any) -> Curves:
        return self[index]

    def in_use(self) -> tuple[Curves, np.ndarray]:
        """Return the curves that some subject has, and each subject's position among them."""
        is_used = np.bincount(self.index, minlength=len(self.distinct)) > 0
        return (
            (self.distinct, self.index) if is_used.all() else (self.distinct[is_used], is_used.cumsum()[self.index] - 1)
        )

    def _unshared(self) -> Curves:
        return self.distinct[self.index]

    def _observed(self) -> np.ndarray:
        return self.distinct._observed()[self.index]

    def _points(self) -> Points:
        return self._unshared()._points()
