"""Subjects that are read a batch at a time, because they may not fit in memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from fmvi._utils.errors import InputError, whole_number
from fmvi.data.data import Data, require_data
from fmvi.data.records import with_whole_subjects

SLICE_ROWS = 65536


class Part(NamedTuple):
    """Reads `length` subjects, of which those in `kept` count, without reading any other part."""

    read: Callable[[], Iterable[Data]]
    length: int
    kept: range


class Stream:
    """Subjects that come as batches of `Data`, in any order. It serves wherever a fit trains or predicts.

    Args:
        batches: a function that returns the batches afresh at each call, or a collection that can be read again.
        length: the number of rows in all.

    If the batches have `subjects`, a subject's visits must be in one batch, or run on into the next.

    >>> stream = fmvi.Stream(lambda: (fmvi.simulate.study1(500, seed=seed).data for seed in range(2)), length=1000)
    >>> fmvi.Mixture().fit(stream)
    Fit(normal, 2 classes, 1,000 subjects, converged)
    """

    def __init__(self, batches: Callable[[], Iterable[Data]] | Iterable[Data], length: int) -> None:
        if isinstance(batches, Iterator | Data) or not (callable(batches) or isinstance(batches, Iterable)):
            raise InputError(
                f"A stream is read more than once, so it needs a function that returns batches of fmvi.Data, not a "
                f"{type(batches).__name__}. Pass the generator function itself, without calling it."
            )
        length = whole_number(length, "length", least=0)
        self._parts = [
            Part(partial(iter, batches) if isinstance(batches, Iterable) else batches, length, range(length))
        ]
        self._first_row = 0

    @staticmethod
    def join(streams: Iterable["Stream | Data"]) -> "Stream":
        """Return streams end to end. Under DDP, a process reads only those that hold its own subjects."""
        return _of_parts([part for stream in streams for part in as_stream(stream)._parts], 0)

    @staticmethod
    def from_parquet(
        paths: str | PathLike[str] | Sequence[str | PathLike[str]],
        y: str | Sequence[str] | None = None,
        scalars: Sequence[str] = (),
        curves: Mapping[str, str | Sequence[str]] | None = None,
        *,
        grids: Mapping[str, Any] | None = None,
        weights: str | None = None,
        exposure: str | None = None,
        labels: str | None = None,
        groups: str | None = None,
        sampling_weights: str | None = None,
        subjects: str | None = None,
        censored: str | None = None,
        event: str | None = None,
        entry: str | None = None,
    ) -> "Stream":
        """Return the rows of Parquet files, or of a folder of them. Arguments name the columns.

        In a folder, names such as `herd=7` give a column, and names that start with . or _ are passed over.

        Args:
            curves: for each curve, a column of lists, a list of columns, or a pattern such as "milk_*".
            grids: a curve's points. The default is the numbers in its columns' names, or for lists 0, 1, ….
        """
        from fmvi.data.parquet import read_parquet

        vectors = {"y": y, "weights": weights, "exposure": exposure, "labels": labels}
        vectors |= {"groups": groups, "sampling_weights": sampling_weights, "subjects": subjects}
        vectors |= {"censored": censored, "event": event, "entry": entry}
        row_groups = read_parquet(paths, vectors, scalars, curves or {}, grids or {})
        return Stream.join(Stream(read, length) for read, length in row_groups)

    def __len__(self) -> int:
        return sum(len(part.kept) for part in self._parts)

    def __iter__(self) -> Iterator[Data]:
        return (batch for _, batch in self._numbered())

    def __repr__(self) -> str:
        return f"Stream({len(self):,} subjects)"

    def _numbered(self) -> Iterator[tuple[int, Data]]:
        """Yield each batch with the position of its first row. No subject's visits are split between two."""
        return with_whole_subjects(self._as_read())

    def _as_read(self) -> Iterator[tuple[int, Data]]:
        row = self._first_row
        for part in self._parts:
            batches = _checked(part)
            while True:
                with in_batch(row):
                    batch = next(batches, None)
                if batch is None:
                    break
                yield row, batch
                row += len(batch)


def as_stream(data: Data | Stream) -> Stream:
    """Return a stream as it is, or `Data` as a stream of its slices."""
    if isinstance(data, Stream):
        return data
    require_data(data)
    size = min(SLICE_ROWS, len(data) // 64 + 1) if data.subjects is None else len(data) + 1
    spans = [range(len(data))[start : start + size] for start in range(0, len(data), size)]
    return _of_parts([Part(partial(_slice, data, span), len(span), range(len(span))) for span in spans], 0)


def shard_of(data: Data | Stream, rank: int, size: int) -> Stream:
    """Return one process's subjects: whole parts if there are enough, and otherwise an equal span of rows."""
    parts = [part for part in as_stream(data)._parts if part.kept]
    ends = np.cumsum([0, *(len(part.kept) for part in parts)])
    cuts = np.arange(size + 1) * ends[-1] // size
    nearest = ends[np.abs(ends - cuts[:, None]).argmin(axis=1)]
    first, last = (nearest if np.diff(nearest).all() else cuts)[rank : rank + 2]
    own = [
        part._replace(kept=part.kept[max(first - start, 0) : max(last - start, 0)])
        for part, start in zip(parts, ends, strict=False)
    ]
    return _of_parts([part for part in own if part.kept], int(first))


def each_batch(data: Data | Stream, work: Callable[[Data], Any]) -> Iterator[Any]:
    """Yield the result of `work` on `Data`, or on each batch of a stream."""
    if not isinstance(data, Stream):
        yield work(data)
        return
    if not len(data):
        raise InputError("The stream has no subjects.")
    for row, batch in data._numbered():
        with in_batch(row):
            result = work(batch)
        yield result


@contextmanager
def in_batch(first_row: int) -> Iterator[None]:
    """Say which batch a fault is in, since its message counts rows from the batch's start."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the batch that starts at row {first_row:,}: {error}") from error


def _slice(data: Data, span: range) -> list[Data]:
    return [data[span.start : span.stop]]


def _of_parts(parts: list[Part], first_row: int) -> Stream:
    stream = Stream((), 0)
    stream._parts, stream._first_row = parts, first_row
    return stream


def _checked(part: Part) -> Iterator[Data]:
    row, kept = 0, part.kept
    for batch in part.read():
        require_data(batch)
        first, last = max(kept.start - row, 0), min(kept.stop - row, len(batch))
        row += len(batch)
        if row > part.length:
            raise InputError(f"The stream has more than its stated {part.length:,} subjects. Correct its length.")
        if first < last:
            yield batch if last - first == len(batch) else batch[first:last]
        if kept.stop <= row and kept.stop < part.length:
            return
    if row < part.length:
        raise InputError(
            f"The stream ended after {row:,} of its stated {part.length:,} subjects. Correct its length, and see that "
            "each reading starts from the beginning."
        )
