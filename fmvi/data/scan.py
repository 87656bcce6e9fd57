"""A first pass over a stream: a small sample that can stand for it when terms and priors are set up."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi._utils.process_group import ProcessGroup
from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.data import Data, altered, frequencies_of, is_weighted, relative_weights
from fmvi.data.sampling import GOLDEN
from fmvi.data.scalars import Column, as_categories, is_missing
from fmvi.data.slips import Findings, far_values, joined
from fmvi.data.stacking import check_alike, stack
from fmvi.data.stream import Stream, in_batch

SAMPLE_VALUES = 1 << 23
SAMPLE_SIZES = (512, 16384)
WITNESS_WEIGHT = 1e-9
MOST_LEVELS = 1_000_000  # the sample holds a subject of each


class Scan(NamedTuple):
    """What a first pass found.

    Attributes:
        sample: evenly spread subjects, weighted to stand for all. With them come witnesses of next to no weight, so
            that it has every category and the extremes of every number.
        n_own, n_rows: the rows of this process and of all, without those of zero weight.
        has_weights: whether the stream has weights of either kind.
        n_spread: how many of the sample's first rows are the evenly spread ones.
    """

    sample: Data
    n_own: int
    n_rows: int
    has_weights: bool
    n_spread: int
    far_values: Findings


def scan(
    shard: Stream,
    length: int,
    ranged: Collection[str],
    check: Callable[[Data], None],
    processes: ProcessGroup,
    categorical: Collection[str] = (),
) -> Scan:
    """Read each process's shard of `length` subjects once, and `check` each batch.

    Args:
        ranged: the curves whose least and greatest values are wanted.
        categorical: scalars whose every value is wanted, even if they are numbers, and likewise "outcome <name>".
    """
    scanner = _Scanner(length, ranged, categorical)
    processes.together(lambda: scanner.read(shard, check))
    found: list[Any] = processes.gather((scanner.spread, scanner.witnesses, scanner.n_rows, scanner.weight))
    spread, witnesses = ([batch for own in found for batch in own[part]] for part in (0, 1))
    n_rows, weight = (sum(own[part] for own in found) for part in (2, 3))
    if not n_rows:
        raise InputError("There are no subjects to fit.")
    sample, n_spread = stack(spread + witnesses), sum(map(len, spread))
    has_weights = is_weighted(sample)
    if n_spread < n_rows:
        shares = frequencies_of(sample) * np.where(np.arange(len(sample)) < n_spread, 1.0, WITNESS_WEIGHT)
        sample = altered(sample, weights=shares * weight / shares.sum())
    return Scan(sample, scanner.n_rows, n_rows, has_weights, n_spread, joined(processes.gather(scanner.far_values)))


def counted(batch: Data) -> Data:
    """Return the subjects whose weight is not zero."""
    return batch if not is_weighted(batch) or relative_weights(batch).all() else batch[relative_weights(batch) > 0]


class _Scanner:
    def __init__(self, length: int, ranged: Collection[str], categorical: Collection[str]) -> None:
        self.length, self.ranged, self.categorical = length, ranged, categorical
        self.spread: list[Data] = []
        self.witnesses: list[Data] = []
        self.n_rows, self.weight = 0, 0.0
        self.far_values: Findings = {}
        self._records: dict[tuple[str, str], float] = {}
        self._categories: dict[str, set[str]] = {}

    def read(self, shard: Stream, check: Callable[[Data], None]) -> None:
        first, share = None, 1.0
        for row, whole in shard._numbered():
            with in_batch(row):
                if first is None:
                    first, share = whole[[0]], np.clip(SAMPLE_VALUES // _width(whole), *SAMPLE_SIZES) / self.length
                check_alike(first, whole)
                check(whole)
                self.far_values = joined([self.far_values, far_values(whole, row)])
                batch, places = counted(whole), row + np.flatnonzero(relative_weights(whole))
                self.n_rows, self.weight = self.n_rows + len(batch), self.weight + frequencies_of(batch).sum()
                is_spread = places * GOLDEN % 1 < share
                extra = np.setdiff1d([*self._new_witnesses(batch)], np.flatnonzero(is_spread)).astype(int)
            for kept, rows in ((self.spread, np.flatnonzero(is_spread)), (self.witnesses, extra)):
                if rows.size:
                    kept.append(stack([batch[rows]]))
                if len(kept) > 64:
                    kept[:] = [stack(kept)]

    def _new_witnesses(self, batch: Data) -> Iterator[int]:
        for key, values in self._measures(batch):
            if not np.isnan(values).all() and np.nanmax(values) > self._records.get(key, -np.inf):
                self._records[key] = np.nanmax(values)
                yield int(np.nanargmax(values))
        for name, column in (batch.scalars | _outcomes_of(batch)).items():
            if isinstance(column, pd.Categorical) or name in self.categorical:
                column = as_categories(column)
                seen = self._categories.setdefault(name, set())
                levels, (codes, rows) = list(column.categories), np.unique(column.codes, return_index=True)
                for code, row in zip(codes.tolist(), rows.tolist(), strict=True):
                    if code >= 0 and levels[code] not in seen:
                        seen.add(levels[code])
                        yield row
                if len(seen) > MOST_LEVELS:
                    raise InputError(f"Scalar {name!r} has over {MOST_LEVELS:,} categories. Leave it out.")

    def _measures(self, batch: Data) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
        """Yield named values of the subjects, whose largest the sample must have."""
        vectors = batch._vectors().items()
        numbers = {
            f"data {name}": vector.astype(float) for name, vector in vectors if name not in ("groups", "subjects")
        }
        if batch.y is not None:
            positive = np.where(batch.y > 0, batch.y, np.nan)
            numbers["data positive y"] = positive
            numbers["data rate"] = positive if batch.exposure is None else positive / batch.exposure.clip(min=1e-100)
        for name, column in (batch.scalars | _outcomes_of(batch)).items():
            yield (name, "missing"), is_missing(column).astype(float)
            if isinstance(column, np.ndarray):
                numbers[f"scalar {name}"] = column
        for name, values in numbers.items():
            yield from (((name, "most"), values), ((name, "least"), -values))
        for name, curves in batch.curves.items():
            if not self._records.get((name, "observed")):
                yield (name, "observed"), curves.is_observed().astype(float)
            yield from (((name, end), values) for end, values in _curve_ends(curves, name in self.ranged))


def _outcomes_of(batch: Data) -> dict[str, Column]:
    return {f"outcome {name}": column for name, column in batch.outcomes.items()}


def _curve_ends(curves: Curves, with_values: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each subject's last time and highest value, and minus its first and lowest, where they may differ."""
    if len(curves.axes) == 1 and (with_values or isinstance(getattr(curves, "distinct", curves), RaggedCurves)):
        points = curves.points()
        for name, values in {
            "late": points.times,
            "early": -points.times,
            "high": points.values,
            "low": -points.values,
        }.items():
            ends = np.full(len(curves), np.nan)
            ends[points.counts > 0] = np.maximum.reduceat(values, points.starts[points.counts > 0])
            yield name, ends


def _width(batch: Data) -> int:
    """Return about how many values a subject has."""
    heads = [curves[:16].unshared() for curves in batch.curves.values()]
    sizes = (c.points().values.size if isinstance(c, RaggedCurves) else c.values.size for c in heads)
    return 1 + len(batch.scalars) + sum(sizes) // min(len(batch), 16)
