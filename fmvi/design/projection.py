"""Write the terms' columns for many subjects, a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fmvi._utils.errors import InputError
from fmvi._utils.memory import ArrayCache
from fmvi._utils.process_group import ProcessGroup
from fmvi._utils.sharing import is_sharing, shared
from fmvi._utils.workers import in_parallel
from fmvi.data.curves import SharedCurves
from fmvi.data.data import Data, relative_weights
from fmvi.design.by_category import ByCategory
from fmvi.design.term import LevelTerm, Reader, Term

CHUNK_ROWS = (1024, 4096)
CHUNK_VALUES = 1 << 19
FLOAT32_FROM = 1 << 21  # entries of the design matrix
FLOAT32_SQUARES = (1e-24, 1e24)


class Subjects(NamedTuple):
    """This process's `n_own` training subjects, of `n_rows` in all. Every process has the same `sample`."""

    batches: Callable[[], Iterable[Data]]
    sample: Data
    n_own: int
    n_rows: int

    @classmethod
    def of(cls, data: Data) -> "Subjects":
        """Return subjects that are all at hand."""
        return cls(lambda: [data], data, len(data), len(data))


def spans_of(terms: Sequence[Term]) -> Iterator[tuple[Term, slice]]:
    """Yield each term with its columns' positions, which follow the intercept's."""
    start = 1
    for term in terms:
        yield term, slice(start, start + term.width)
        start += term.width


def width_of(terms: Sequence[Term]) -> int:
    """Return P."""
    return 1 + sum(term.width for term in terms)


class RawColumns:
    """The intercept and the terms' columns of some subjects, in the user's units."""

    def __init__(self, terms: Sequence[Term], data: Data) -> None:
        reader = _shared_reader if is_sharing() and len(data) <= CHUNK_ROWS[0] else _reader
        self._readers = [(reader(term, data), span) for term, span in spans_of(terms)]
        self._width = width_of(terms)
        self.chunks = _chunks(len(data), self._width)

    def __call__(self, rows: slice) -> np.ndarray:
        """Return one of the `chunks`, (B, P). Each column is contiguous, which is faster to write."""
        x = np.empty((self._width, rows.stop - rows.start)).T
        x[:, 0] = 1.0
        for read, span in self._readers:
            read(rows, x[:, span])
        return x


def columns_of(terms: Sequence[Term], data: Data) -> np.ndarray:
    """Return the terms' raw columns for a sample, with no intercept."""
    columns = RawColumns(terms, data)
    return np.concatenate([columns(rows) for rows in columns.chunks])[:, 1:]


class ScaledRows(NamedTuple):
    """The dense columns' centres and gains, (D,), and this process's rows of them, (n, D).

    If there are indexed terms, the rows' `level_codes`, (n, T), and their weights come too.
    """

    centre: np.ndarray
    gain: np.ndarray
    x: np.ndarray
    levels: np.ndarray
    weights: np.ndarray | None


def scaled_rows(
    terms: Sequence[Term],
    indexed: Sequence[LevelTerm],
    subjects: Subjects,
    cache: ArrayCache,
    processes: ProcessGroup,
    dtype: type | None = None,
) -> ScaledRows:
    """Read the subjects once. Their columns are in float32 when there are many."""
    width, head = width_of(terms), _head(subjects.sample)
    with np.errstate(over="ignore", invalid="ignore"):
        # A rough centre keeps the digits of a column with a large offset, and makes a constant one 0.
        first_rows = RawColumns(terms, head)(slice(0, len(head)))
        shift = np.append(0.0, np.median(first_rows[:, 1:], axis=0))
    dtype = dtype or (np.float32 if subjects.n_rows * width >= FLOAT32_FROM else np.float64)
    x = processes.together(lambda: cache.empty((subjects.n_own, width), dtype))
    levels = processes.together(lambda: cache.empty((subjects.n_own, len(indexed)), np.int64))
    weights = np.empty(subjects.n_own) if indexed else None

    def write() -> np.ndarray:
        """Write the columns less `shift`, and return their weighted sums and sums of squares, (2, D)."""
        sums, rows = np.zeros((2, width)), slice(0, 0)
        for batch in subjects.batches():
            rows = slice(rows.stop, rows.stop + len(batch))
            sums += _write_batch(RawColumns(terms, batch), relative_weights(batch), shift, x[rows])
            if weights is not None:
                levels[rows], weights[rows] = level_codes(indexed, batch), relative_weights(batch)
        return sums

    sums = processes.total(processes.together(write))
    first, second = sums / sums[0, 0]
    is_constant = (first == 0) & (second == 0) & (first_rows == shift).all(axis=0)
    if dtype is np.float32 and not (is_constant | (second == second.clip(*FLOAT32_SQUARES))).all():
        x = x[:0].copy()  # which frees its memory
        return scaled_rows(terms, indexed, subjects, cache, processes, np.float64)

    first[0], gain = 0.0, np.ones(width)
    for term, span in spans_of(terms):
        if not np.isfinite(second[span]).all():
            raise InputError(f"{term.name!r} is too large to compute with. Change its units.")
        total, centre = np.sum(second[span] - first[span] ** 2), shift[span] + first[span]
        gain[span] = np.sqrt(term.width / total) if total > 1e-26 * (centre @ centre) else 0.0
    offset, factor = np.array([first, gain], dtype)

    def rescale(rows: slice) -> None:
        chunk = np.asarray(x[rows])
        chunk -= offset
        chunk *= factor

    in_parallel(rescale, _chunks(len(x), width))
    return ScaledRows(shift + first, gain, x, levels, weights)


@shared
def _head(data: Data) -> Data:
    return data[:65]


def level_codes(terms: Sequence[LevelTerm], data: Data) -> np.ndarray:
    """Return the subjects' `codes` in each of some terms, (n, T)."""
    return np.array([term.codes(data) for term in terms], dtype=np.int64).reshape(len(terms), len(data)).T.copy()


def level_scaling(
    term: LevelTerm, codes: np.ndarray, weights: np.ndarray | None, processes: ProcessGroup
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and the gains that `scaled_rows` would give a term's dummies."""
    totals = processes.total(np.bincount(codes, weights, term.width + 2))
    centre = totals[:-2] / totals[:-1].sum()
    variance = centre @ (1 - centre) * totals[:-1].sum() / totals.sum()
    return centre, np.full(term.width, np.sqrt(term.width / variance) if variance else 0.0)


def _write_batch(columns: RawColumns, weights: np.ndarray, shift: np.ndarray, out: np.ndarray) -> np.ndarray:
    def write(rows: slice) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            chunk = columns(rows)
            chunk -= shift
            out[rows] = chunk
            sums = weights[rows] @ chunk
            return np.stack([sums, weights[rows] @ np.square(chunk, out=chunk)])

    return np.sum(in_parallel(write, columns.chunks), axis=0)


def _chunks(n_rows: int, width: int) -> list[slice]:
    size = int(np.clip(CHUNK_VALUES // width, *CHUNK_ROWS))
    return [slice(start, min(start + size, n_rows)) for start in range(0, max(n_rows, 1), size)]


@shared
def _shared_reader(term: Term, data: Data) -> Reader:
    """Return a reader of columns that are worked out once, for all the fits that have this term."""
    _reader(term, data)(slice(0, len(data)), columns := np.empty((term.width, len(data))).T)
    return lambda rows, out: np.copyto(out, columns[rows])


def _reader(term: Term, data: Data) -> Reader:
    """Return the term's reader. A curve that subjects share is projected once."""
    if isinstance(term, ByCategory):
        return term.reader(data, _reader(term.inner, data))
    curves = data.curves.get(term.name)
    if not isinstance(curves, SharedCurves):
        return term.reader(data)
    distinct, index = curves.in_use()
    read, table = term.reader(Data(curves={term.name: distinct})), np.empty((len(distinct), term.width))
    for rows in _chunks(len(distinct), term.width):
        read(rows, table[rows])
    return lambda rows, out: np.copyto(out, table.take(index[rows], axis=0))
