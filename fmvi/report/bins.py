"""Groups of the response's values."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmvi.data.rounding import rounding_step
from fmvi.model.responses import Responses

TAIL = 0.001  # of the subjects on each side, that the outer bins take in


class Bins(NamedTuple):
    """Intervals between `edges`, of which the outer two run on without end.

    Counts have edges half way between whole numbers. A point mass at zero has the first bin to itself.
    """

    edges: np.ndarray
    is_count: bool

    @classmethod
    def of(cls, y: np.ndarray, weights: np.ndarray, family: Responses, most: int) -> "Bins":
        """Return up to about `most` bins of one round width."""
        low, high = np.quantile(y, [TAIL, 1 - TAIL], weights=weights, method="inverted_cdf")
        low, high = (low, high) if low < high else (y.min(), max(y.max(), y.min() + 1))
        rough = (high - low) / most
        unit = 10.0 ** np.floor(np.log10(rough))
        width = unit * next(step for step in (1, 2, 5, 10) if step * unit >= rough * 0.999)
        if step := (not family.support.is_count and rounding_step(y)):
            # Every bin holds as many of the possible values, or the bars would go up and down by themselves.
            width, first = step * np.ceil(rough / step), y[0] + step * (np.round((low - y[0]) / step) - 0.5)
            first = first if not family.point_masses else step / 2 - width
            return cls(first + width * np.arange(np.floor((high - first) / width) + 2), False)
        if family.support.is_count:
            width = max(width, 1.0)
            edges = np.arange(np.floor((low - 1) / width), np.ceil(high / width) + 1) * width + 0.5
            return cls(np.unique(edges.clip(min=-0.5)), True)
        edges = np.arange(np.ceil(low / width) - 1, np.ceil(high / width) + 1) * width
        return cls(edges, False)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """Return each value's bin, which holds its upper edge."""
        return np.searchsorted(self.edges[1:-1], y)

    @property
    def size(self) -> int:
        """The number of bins."""
        return len(self.edges) - 1

    def table(self, y: np.ndarray) -> pd.DataFrame:
        """Return each bin's `y_from` and `y_to`, with the outer ones stretched to hold y."""
        half = 0.5 * self.is_count
        lower, upper = self.edges[:-1] + half, self.edges[1:] - half
        lower[0] = y.min() if y.min() == upper[0] else min(lower[0], y.min())
        upper[-1] = max(upper[-1], y.max())
        return pd.DataFrame({"y_from": lower, "y_to": upper}).astype(int if self.is_count else float)
