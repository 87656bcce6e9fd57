"""Standard errors over a sample's independent units: its groups, or else its subjects."""

from typing import NamedTuple

import numpy as np

from fmvi.data.data import Data, frequencies_of, weights_of
from fmvi.data.groups import group_keys


class Sampling(NamedTuple):
    """How some rows were sampled. Each part is (n,).

    Attributes:
        weights, repeats: how many subjects a row counts as, and how many observed ones it holds.
        groups: a number for each group, or None.
    """

    weights: np.ndarray
    repeats: np.ndarray
    groups: np.ndarray | None

    @classmethod
    def of(cls, data: Data) -> "Sampling":
        """Return the sampling of all the data's rows."""
        return cls(weights_of(data), frequencies_of(data), None if data.groups is None else group_keys(data.groups))

    @classmethod
    def join(cls, parts: "list[Sampling]") -> "Sampling":
        """Return several, end to end."""
        weights, repeats, groups = zip(*parts, strict=True)
        return cls(np.concatenate(weights), np.concatenate(repeats), None if groups[0] is None else np.hstack(groups))

    def take(self, rows: np.ndarray, shares: np.ndarray | float = 1.0) -> "Sampling":
        """Return some rows, or a share of each of them."""
        groups = None if self.groups is None else self.groups[rows]
        return Sampling(self.weights[rows] * shares, self.repeats[rows] * shares, groups)

    @property
    def n_units(self) -> float:
        """The number of groups or subjects that have any weight."""
        counted = self.weights > 0
        return float(self.repeats[counted].sum() if self.groups is None else len(np.unique(self.groups[counted])))

    def mean(self, values: np.ndarray) -> float:
        """Return the weighted mean of a value for each row."""
        return float(self.weights @ values / self.weights.sum())

    def error_of_mean(self, values: np.ndarray) -> float:
        """Return the standard error of `mean`. It is infinite if there is only one unit."""
        deviations, n_units = self.weights * (values - self.mean(values)), self.n_units
        if self.groups is None:
            squares = deviations**2 / np.where(self.repeats > 0, self.repeats, 1.0)
        else:
            squares = np.bincount(np.unique(self.groups, return_inverse=True)[1], deviations) ** 2
        return float(np.sqrt(squares.sum() * n_units / (n_units - 1)) / self.weights.sum()) if n_units > 1 else np.inf
