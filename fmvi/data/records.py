"""Subjects that have several visits or outcomes. A subject's *record* is all that was observed of it."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import positions
from fmvi.data.curves import Curves, RaggedCurves, SharedCurves
from fmvi.data.data import Data, altered, require_data
from fmvi.data.groups import group_keys
from fmvi.data.scalars import Column, is_missing, label
from fmvi.data.stacking import stack

OF_A_SUBJECT = ("weights", "labels", "groups", "sampling_weights")


class Records(Data):
    """A row for each subject, with what is constant within subjects. Whatever serves `Data` serves it too.

    Its y only sorts subjects, as for folds: it is the mean of the first outcome.

    Attributes:
        visits: the rows that it was made from.
        order: (rows,) those rows' positions, sorted by subject.
        firsts, counts: (n,) where each subject's visits begin in `order`, and how many it has.
        varying: for each covariate that was left out, the first row at which it changes within a subject.
    """

    visits: Data
    order: np.ndarray
    firsts: np.ndarray
    counts: np.ndarray
    varying: dict[str, int]

    def __getitem__(self, rows: Any) -> "Records":
        subset = super().__getitem__(rows)
        assert isinstance(subset, Records)
        chosen = positions(rows, len(self))
        subset.firsts = self.firsts[chosen]
        subset.counts = self.counts[chosen]
        return subset

    @property
    def subject_ids(self) -> np.ndarray:
        first = self.order[self.firsts]
        return first if self.visits.subjects is None else self.visits.subjects[first]

    @property
    def places(self) -> np.ndarray:
        """Where its subjects' N visits are among `visits`, subject by subject, (N,)."""
        return self.order[runs(self.firsts, self.counts)]

    @property
    def owners(self) -> np.ndarray:
        """The position of each of those visits' subject, (N,)."""
        return np.arange(len(self)).repeat(self.counts)

    def own_visits(self) -> Data:
        """Return its subjects' visits, subject by subject. Each has its subject's position and weights."""
        owners = self.owners
        inherited = {name: None if (own := getattr(self, name)) is None else own[owners] for name in OF_A_SUBJECT}
        return altered(self.visits[self.places], subjects=owners, **inherited)

    def in_row_order(self, values: np.ndarray) -> np.ndarray:
        """Put values that run subject by subject, (N, …), in the order of the rows that they were read from."""
        return values[np.argsort(self.places, kind="stable")]

    def in_any_visit(self, flags: np.ndarray) -> np.ndarray:
        """Say which subjects have a visit that is flagged, (n,), from a flag for each row of `visits`."""
        return np.bincount(self.owners, flags[self.places], len(self)) > 0

    def require_constant(self, name: str) -> None:
        """Raise if a covariate changes within a subject."""
        if (row := self.varying.get(name)) is not None:
            raise InputError(
                f"{name!r} changes within {_subject(self.visits, row)}, at row {row}, so it cannot predict a subject's "
                f"class. Put it in {Remedy('regress')}, or name only the others in {Remedy('gate')}. If it should not "
                "change, see that no two subjects share an id, as they do when each site numbers its own."
            )


def has_records(data: Data) -> bool:
    """Say whether a subject may have anything but one number for its response."""
    return isinstance(data, Records) or data.subjects is not None or (data.y is None and bool(data.outcomes))


def has_records_or_events(data: Data) -> bool:
    """Say whether it may, or whether that number may be censored."""
    return has_records(data) or data.censored is not None


def by_subject(data: Data) -> Records:
    """Return the records of the data's subjects, in order of first appearance. A value may be given at just one
    visit.
    """
    require_data(data)
    if isinstance(data, Records):
        return data
    owners = np.arange(len(data)) if data.subjects is None else pd.factorize(group_keys(data.subjects))[0]
    counts = np.bincount(owners)
    order = np.argsort(owners, kind="stable")
    firsts = counts.cumsum() - counts
    varying = {}

    def source(name: str, is_given: np.ndarray, differs: Any) -> np.ndarray:
        """Return each subject's first row that gives a value, and note any later one that `differs` from it."""
        first = order[firsts]
        if len(counts) == len(data):
            return first
        latest_first = np.flatnonzero(is_given)[::-1]
        first[owners[latest_first]] = latest_first
        changes = is_given & differs(first[owners])
        if changes.any():
            varying[name] = int(changes.argmax())
        return first

    parts: dict[str, Any] = {}
    for name in OF_A_SUBJECT:
        if (vector := getattr(data, name)) is not None:
            keys = group_keys(vector) if name == "groups" else vector
            is_given = vector >= 0 if name == "labels" else np.ones(len(data), dtype=bool)
            parts[name] = vector[source(name, is_given, lambda rows, keys=keys: keys != keys[rows])]
            if name in varying:
                raise InputError(
                    f"{name} changes within {_subject(data, varying[name])}, at row {varying[name]}. Give a subject's "
                    "rows one value."
                )
    scalars, curves = dict[str, Column](), dict[str, Curves]()
    for name, column in data.scalars.items():
        numbers = numbers_of(column)
        first = source(name, ~np.isnan(numbers), lambda rows, own=numbers: own != own[rows])
        scalars |= {} if name in varying else {name: column[first]}
    for name, own in data.curves.items():
        first = source(name, own.is_observed(), lambda rows, own=own: _differ(own, rows))
        curves |= {} if name in varying else {name: own if len(counts) == len(data) else own[first]}
    records = object.__new__(Records)
    vars(records).update(vars(Data(_sorting_values(data, owners, len(counts)), scalars, curves, **parts)))
    records.y = records.y if data.outcomes else None
    vars(records).update(visits=data, order=order, firsts=firsts, counts=counts, varying=varying)
    return records


def one_row_each(data: Data) -> Data:
    """Return the records of data that have them, and any other data as they are."""
    require_data(data)
    return by_subject(data) if has_records(data) else data


def without_visits(records: Records, left_out: Any = ()) -> Data:
    """Return plain data with a row for each subject, less some covariates."""
    plain = object.__new__(Data)
    vars(plain).update({name: part for name, part in vars(records).items() if name not in Records.__annotations__})
    plain.scalars = {name: column for name, column in plain.scalars.items() if name not in left_out}
    plain.curves = {name: curves for name, curves in plain.curves.items() if name not in left_out}
    return plain


def with_visits(records: Records, visits: Data) -> Records:
    """Return the records with other values in the same rows."""
    changed = copy(records)
    changed.visits = visits
    return changed


def numbers_of(column: Column) -> np.ndarray:
    """Return a column's numbers, or its categories' positions, with NaN where it is missing."""
    return np.where(is_missing(column), np.nan, column.codes) if isinstance(column, pd.Categorical) else column


def with_whole_subjects(batches: Iterator[tuple[int, Data]]) -> Iterator[tuple[int, Data]]:
    """Yield numbered batches, with the visits that run on into a batch moved back to where their subject began."""
    row, held, seen = 0, None, []
    for its_row, batch in batches:
        if batch.subjects is None:
            yield its_row, batch
            continue
        keys = group_keys(batch.subjects)
        if held is not None:
            if (runs_on := np.isin(keys, seen[-1])).any():
                held, batch, keys = stack([held, batch[runs_on]]), batch[~runs_on], keys[~runs_on]
                if not len(batch):
                    continue
            yield row, held
            row += len(held)
        held = batch
        seen.append(pd.unique(keys))
    if held is not None:
        if pd.Series(np.concatenate(seen)).duplicated().any():
            raise InputError("A subject's visits lie in batches that are far apart. Sort the stream's rows by subject.")
        yield row, held


def runs(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return runs of whole numbers, end to end. From the firsts (7, 2) and the counts (2, 3), it is (7, 8, 2, 3, 4)."""
    return np.arange(counts.sum()) + np.repeat(firsts + counts - counts.cumsum(), counts)


def _sorting_values(data: Data, owners: np.ndarray, count: int) -> np.ndarray:
    values = numbers_of(next(iter(data.outcomes.values()), np.zeros(len(data))))
    is_seen = ~np.isnan(values)
    totals, counts = (np.bincount(owners[is_seen], weights, count) for weights in (values[is_seen], None))
    return np.where(counts > 0, totals / counts.clip(min=1), totals.sum() / max(counts.sum(), 1))


def _differ(curves: Curves, rows: np.ndarray) -> np.ndarray:
    """Say which curves are not the same as those at other rows, (n,)."""
    if isinstance(curves, SharedCurves) and (curves.index == curves.index[rows]).all():
        return np.zeros(len(rows), dtype=bool)
    curves = curves.unshared()
    if isinstance(curves, RaggedCurves):
        points = curves.points()
        owners = np.arange(len(rows)).repeat(points.counts)
        parts = points.values, points.times, points.values * points.times, points.values**2
        values = np.column_stack([np.bincount(owners, part, len(rows)) for part in parts])
    else:
        values = curves.values.reshape(len(rows), -1)
    spans = (slice(start, start + 16384) for start in range(0, len(rows), 16384))
    pairs = ((values[span], values[rows[span]]) for span in spans)
    return np.concatenate([((own != other) & ((own == own) | (other == other))).any(axis=1) for own, other in pairs])


def _subject(data: Data, row: int) -> str:
    assert data.subjects is not None
    return f"subject {label(data.subjects[row])!r}"
