"""Null distributions by flipping the signs of whole units' scores, which need neither a true model nor many units.

Under the null hypothesis each independent unit's score is as likely to point one way as the other. So the observed sum
is set beside sums with random signs. All covariates share those signs, and the largest of their statistics allows for
their number (Westfall and Young, 1993).
"""

import itertools
import math
from collections.abc import Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from fmvi.design.groups import Units
from fmvi.design.rows import Rows

N_FLIPS = 3999  # which give a p-value of 0.05 to within 0.0035
# More units are dealt to this many, whose sums are independent too. A prime shares no period with the rows' order.
MOST_UNITS = 1021
MOST_PIECES = 16 * MOST_UNITS  # that rows with frequency weights are cut into
TILTS = 1 - np.geomspace(1e-4, 1, 40)  # that the Chernoff bound is tried at


class Flips:
    """The signs of one sample's units, which are the same in each process and at each call.

    Attributes:
        n_units: how many groups or subjects there are.
        signs: (flips, size), for `size` pooled units.
    """

    def __init__(self, rows: Rows) -> None:
        self.n_units = Units(rows).count
        processes = rows.processes
        if rows.groups is None:  # a row of weight 3 is three subjects, each with a sign of its own
            self._pieces = rows.repeats.numpy().round().clip(1, max(MOST_PIECES // rows.n_rows, 1)).astype(int)
            counts = processes.gather(int(self._pieces.sum()))
        else:
            self._pieces = np.ones(int(self.n_units), int)
            counts = [int(self.n_units)]
        self._starts = sum(counts[: processes.rank] if rows.groups is None else []) + self._pieces.cumsum()
        self._starts -= self._pieces
        self.size = min(sum(counts), MOST_UNITS)
        self.signs = _signs()[: self.size].T

    def pooling(self, first: int, counts: np.ndarray) -> sparse.csr_array:
        """Return the map from the scores of some units, which have these repeats, to the pooled ones, (size, units).

        Args:
            first: the position of the first of them, among all groups or among this process's rows.
        """
        pieces = self._pieces[first : first + len(counts)]
        owners = np.arange(len(counts)).repeat(pieces)
        places = (self._starts[first] + np.arange(len(owners))) % self.size
        return sparse.csr_array((np.sqrt(counts / pieces)[owners], (places, owners)), shape=(self.size, len(counts)))

    @property
    def smallest_p(self) -> float:
        """The chance that all the units point the same way."""
        return 2.0 ** (1 - min(self.n_units, 1000))


@cache
def _signs() -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(np.random.default_rng(0).bytes(MOST_UNITS * (N_FLIPS + 1) // 8), np.uint8))
    return bits.reshape(MOST_UNITS, -1)[:, :N_FLIPS] * np.float32(2) - 1


class Statistic:
    """Several weighted squared lengths of one score, as observed and under each flip.

    Args:
        lengths: (1 + flips, tests), with the observed ones first.
        shares: (tests,) of the chance of a false find.
        variances: (tests, w, w), or (tests, w) if diagonal: the score's under the flips, in each test's own metric.
    """

    def __init__(self, lengths: np.ndarray, shares: np.ndarray, variances: np.ndarray) -> None:
        self.observed = lengths[0]
        self.shares = shares
        self.variances = variances
        # A cube root is nearly normal. That only puts tests on one scale: the flips hold whatever the scale is.
        roots = np.cbrt(lengths)
        centre = roots[1:].mean(axis=0)
        sd = roots[1:].std(axis=0)
        z = (roots - centre) / np.where(sd > 1e-4 * centre, sd, np.inf)
        self.sizes = np.logaddexp.reduce(np.log(shares) - special.log_ndtr(-z.astype(float)), axis=1)

    @cached_property
    def bound(self) -> float:
        """An upper bound on the p-value, by Chernoff's method, since a sum with random signs is sub-Gaussian."""
        values = (np.linalg.eigvalsh(self.variances) if self.variances.ndim == 3 else self.variances).clip(min=1e-300)
        top = values.max(axis=1)
        logs = -np.log1p(-TILTS[:, None, None] * values / top[:, None]).sum(axis=2) / 2
        logs = (logs - TILTS[:, None] * (self.observed / top).clip(max=1e4) / 2).min(axis=0)
        return float(np.exp(logs - np.log(self.shares)).min().clip(max=1))


class PValues(NamedTuple):
    """A covariate's, on its own and allowing for the number of covariates."""

    unadjusted: float
    adjusted: float


def p_values(statistics: Mapping[str, Statistic], flips: Flips) -> dict[str, PValues]:
    """Return each covariate's, in the order of their evidence. One that no flip reaches gets its `bound`, if less."""
    names = sorted(statistics, key=lambda name: -statistics[name].sizes[0])
    found = {}
    largest = np.full(N_FLIPS, -math.inf)
    for count, name in enumerate(reversed(names), start=1):
        own = statistics[name]
        largest = np.maximum(largest, own.sizes[1:])
        pair = []
        for sizes, tests in ((own.sizes[1:], 1), (largest, count)):
            p = share_as_large(own.sizes[0], sizes)
            pair.append(max(min(p, tests * own.bound) if p < 1.5 / N_FLIPS else p, flips.smallest_p))
        found[name] = pair
    in_order = itertools.accumulate((found[name][1] for name in names), max)
    return {name: PValues(found[name][0], float(p)) for name, p in zip(names, in_order, strict=True)}


def share_as_large(observed: float, flipped: np.ndarray) -> float:
    """Return the share of the flips, and of the observed signs too, that reach the observed value."""
    return float(1 + np.count_nonzero(flipped >= observed - 1e-6 * abs(observed))) / (1 + len(flipped))
