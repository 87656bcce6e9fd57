"""Priors on a class's own spread that keep it from closing in on tied values."""

import math
from typing import NamedTuple

import numpy as np
import torch

from fmvi.design.rows import Rows
from fmvi.model.families.recording import Recording
from fmvi.model.families.support import Support

NARROW_SHARE = 0.1  # of the distinct values of y
MOST_SORTED = 1 << 14
HEAP_TIMES = 3  # the subjects of either neighbouring value
FEWEST_TIED = 5
COARSE_SDS = 0.1  # with values further apart than this, a class could close in on any one of them


class Ties(NamedTuple):
    """The distinct values of y, in order, with how many subjects have each."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, rows: Rows, recording: Recording) -> "Ties":
        """Count them, from a sample if there are many rows.

        A censored or rounded value counts once. It has a probability, which no spread can raise without end.
        """
        every = len(rows) // MOST_SORTED + 1
        values, places = np.unique(rows.response.numpy()[::every], return_inverse=True)
        counts = np.bincount(places, rows.frequencies.numpy()[::every] * every)
        return cls(values, np.where(recording.is_exact_at(values), counts, 1.0))

    def on_scale_of(self, support: Support) -> "Ties":
        """Return them on the scale of a family's location. Values at the support's ends have no place there."""
        is_inside = (self.values > support.ends[0]) & (self.values < support.ends[1])
        return Ties(support.to_location(torch.from_numpy(self.values[is_inside])).numpy(), self.counts[is_inside])

    def inverse_gamma_rate(self, variance: float) -> float:
        """Return the rate of a prior on a class's variance, where y as a whole has this one.

        It follows the narrowest stretch of values, and so not the distance between classes. A class of m tied values
        has a variance of about 2 rate / m, so ties raise it.
        """
        if len(self.values) < 2:
            return 1e-3 * variance
        narrowest, gap = self._narrowest
        as_rounded, heap = np.ptp(self.counts) * gap**2 / 12, self._excess.max() * (0.1 * narrowest) ** 2
        return float(max(min(1e-3 * variance, 0.1 * narrowest**2), as_rounded / 2, heap / 2))

    def log_normal_variance(self, log_sd: float) -> float:
        """Return the largest safe variance of a normal prior, with the mean `log_sd`, on the log of a class's sd.

        A class of m tied values pulls that log down by m times the variance. It must stop short of a tenth of the
        narrowest stretch of values.
        """
        if len(self.values) < 2:
            return math.inf
        narrowest, gap = self._narrowest
        is_coarse = gap > COARSE_SDS * np.sqrt(np.cov(self.values, aweights=self.counts, ddof=0))
        tied = self.counts[is_coarse | (self._excess > 0)].max(initial=0.0)
        return max(log_sd - math.log(0.1 * narrowest), 1.0) / tied if tied >= FEWEST_TIED else math.inf

    @property
    def _narrowest(self) -> tuple[float, float]:
        """The width of the narrowest stretch that holds some of the values, and the mean gap between those."""
        count = min(max(int(NARROW_SHARE * len(self.values)), 5), len(self.values) - 1)
        width = float((self.values[count:] - self.values[:-count]).min())
        return width, width / count

    @property
    def _excess(self) -> np.ndarray:
        """How far each value outnumbers its neighbours."""
        return self.counts - HEAP_TIMES * larger_neighbours(self.counts)


def larger_neighbours(counts: np.ndarray) -> np.ndarray:
    """Return the larger of the counts on either side of each."""
    padded = np.pad(counts, 1)
    return np.maximum(padded[2:], padded[:-2])
