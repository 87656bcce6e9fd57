"""Measurements at each subject's own times."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Points:
    """All subjects' measurements end to end, each subject's in the order of time.

    Attributes:
        times, values: (N,).
        counts: (n,) how many belong to each subject.
    """

    times: np.ndarray
    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def gather(cls, subjects: np.ndarray, times: np.ndarray, values: np.ndarray, n: int) -> "Points":
        """Sort measurements by subject and time, and average those that share both."""
        order = np.lexsort((times, subjects))
        subjects, times, values = subjects[order], times[order], values[order]
        is_first = np.ones(len(times), dtype=bool)
        is_first[1:] = (np.diff(subjects) != 0) | (np.diff(times) != 0)
        groups = is_first.cumsum() - 1
        means = np.bincount(groups, values) / np.bincount(groups)
        return cls(times[is_first], means, np.bincount(subjects[is_first], minlength=n))

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each subject's measurements begin, (n,)."""
        return self.counts.cumsum() - self.counts

    @property
    def subjects(self) -> np.ndarray:
        """Each measurement's subject, (N,)."""
        return np.arange(len(self.counts)).repeat(self.counts)

    def of(self, rows: slice | np.ndarray) -> "Points":
        """Return the measurements of some subjects."""
        counts = self.counts[rows]
        index = (self.starts[rows] - (counts.cumsum() - counts)).repeat(counts) + np.arange(counts.sum())
        return Points(self.times[index], self.values[index], counts)

    def where(self, kept: np.ndarray) -> "Points":
        """Return some of the measurements, (N,), of the same subjects."""
        return Points(self.times[kept], self.values[kept], np.bincount(self.subjects[kept], minlength=len(self.counts)))

    def on_grid(self, columns: np.ndarray, n_points: int) -> np.ndarray:
        """Return (n, T) values with NaN for gaps, given each measurement's column."""
        values = np.full((len(self.counts), n_points), np.nan)
        values[self.subjects, columns] = self.values
        return values

    def batches(self, most_points: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield subjects that have equally many measurements, (B,), with the positions of those, (B, count)."""
        for count in np.unique(self.counts[self.counts > 0]):
            group, size = np.flatnonzero(self.counts == count), max(most_points // count, 1)
            for rows in np.split(group, range(size, len(group), size)):
                yield rows, self.starts[rows, None] + np.arange(count)
