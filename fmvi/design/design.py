"""The map from subjects to centred, scaled design rows, and from coefficients back to the user's units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fmvi.data.data import Data, require_data
from fmvi.design.linear import Linear, LinearTerm
from fmvi.design.scalars import CategoricalTerm, NumericTerm, learn_scalar_term
from fmvi.design.term import State, Term
from fmvi.errors import InputError, look_up

TERMS: dict[str, type[Term]] = {term.kind: term for term in (NumericTerm, CategoricalTerm, LinearTerm)}

MAX_COLUMNS = 5000  # the gate's covariance is dense
CHUNK_ROWS = 4096
FLOAT32_FROM = 1 << 21  # entries of the design matrix
LARGEST_COLUMN = 1e100  # in training standard deviations: its square must not overflow


@dataclass(frozen=True)
class Design:
    """An intercept, then each term's columns as (raw − centre) × gain.

    Attributes:
        centre: (P,) training means, and 0 for the intercept.
        gain: (P,) one value for each term: the inverse of its columns' root mean variance, or 0 if none varies.
    """

    terms: Sequence[Term]
    centre: np.ndarray
    gain: np.ndarray

    @classmethod
    def learn(
        cls, data: Data, curve_terms: Mapping[str, Linear], diagonal_penalty: bool
    ) -> tuple["Design", np.ndarray]:
        """Return the design of the training data and its rows, (n, P), in float32 when they are many."""
        for name in curve_terms:
            look_up(data.curves, name, "curve in terms:")
        terms = [learn_scalar_term(name, column) for name, column in data.scalars.items()]
        for name, curves in data.curves.items():
            terms.append(curve_terms.get(name, Linear()).learn(name, curves, diagonal_penalty))
        width = 1 + sum(term.width for term in terms)
        if width > MAX_COLUMNS:
            widest = max(terms, key=lambda term: term.width)
            raise InputError(
                f"The design has {width:,} columns, but at most {MAX_COLUMNS:,} are supported. The widest "
                f"term is {widest.name!r}, with {widest.width:,}. Use fewer categories, curves or basis functions."
            )

        centre, variance, rows = _centred_rows(terms, data, np.float32 if len(data) * width >= FLOAT32_FROM else float)
        gain = np.ones(width)
        for term, span in _spans(terms):
            total = variance[span].sum()
            gain[span] = np.sqrt(term.width / total) if total > 1e-26 * (centre[span] @ centre[span]) else 0.0
        rows *= gain.astype(rows.dtype)
        return cls(terms, centre, gain), rows

    @property
    def width(self) -> int:
        """P, the number of columns."""
        return len(self.centre)

    @property
    def curves(self) -> dict[str, LinearTerm]:
        """The curves' terms, by name."""
        return {term.name: term for term in self.terms if isinstance(term, LinearTerm)}

    @property
    def constant_terms(self) -> list[str]:
        """Names of the covariates that did not vary in training."""
        return [term.name for term, span in self.spans() if not self.gain[span].any()]

    def spans(self) -> Iterator[tuple[Term, slice]]:
        """Yield each term with its columns' positions."""
        return _spans(self.terms)

    def chunks(self, data: Data) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield spans of any subjects with their design rows, (B, P), in float64."""
        require_data(data)
        for rows, x in _raw_chunks(self.terms, data):
            with np.errstate(over="ignore"):
                x = (x - self.centre) * self.gain
            if not np.abs(x).max(initial=0.0) < LARGEST_COLUMN:
                row, column = np.argwhere(~(np.abs(x) < LARGEST_COLUMN))[0]
                name = next(term.name for term, span in self.spans() if column < span.stop)
                raise InputError(f"{name!r} at row {rows.start + row} is absurdly far from its training values.")
            yield rows, x

    def rows(self, data: Data) -> np.ndarray:
        """Return the design rows of any subjects, (n, P), in float64."""
        return np.concatenate([x for _, x in self.chunks(data)])

    def scalar_contrasts(self) -> tuple[list[str], np.ndarray]:
        """Return the names of the intercept and the scalars' coefficients, and their map from β, (names, P)."""
        labels, columns = ["intercept"], [0]
        for term, span in self.spans():
            labels += term.labels
            columns += range(span.start, span.start + len(term.labels))
        contrasts = np.zeros((len(labels), self.width))
        contrasts[range(len(labels)), columns] = self.gain[columns]
        contrasts[0] -= self.centre * self.gain
        return labels, contrasts

    def curve_contrasts(self, name: str, t: np.ndarray) -> np.ndarray:
        """Return the map from β to a curve's weight function at the points t, (points, P)."""
        curve = look_up(self.curves, name, "curve")
        span = next(span for term, span in self.spans() if term is curve)
        contrasts = np.zeros((len(t), self.width))
        contrasts[:, span] = curve.functions(t) * self.gain[span]
        return contrasts

    def state(self) -> State:
        """Return all that `from_state` needs."""
        terms = [{"kind": term.kind, "state": term.state()} for term in self.terms]
        return {"terms": terms, "centre": self.centre, "gain": self.gain}

    @classmethod
    def from_state(cls, state: State) -> "Design":
        """Rebuild a saved design."""
        terms = [TERMS[term["kind"]].from_state(term["state"]) for term in state["terms"]]
        return cls(terms, state["centre"], state["gain"])


def _spans(terms: Sequence[Term]) -> Iterator[tuple[Term, slice]]:
    start = 1
    for term in terms:
        yield term, slice(start, start + term.width)
        start += term.width


def _raw_chunks(terms: Sequence[Term], data: Data) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield spans of subjects with their unscaled columns, in one buffer that stays in the cache."""
    readers = [(term.reader(data), span) for term, span in _spans(terms)]
    buffer = np.ones((min(len(data), CHUNK_ROWS), 1 + sum(term.width for term in terms)))
    for start in range(0, max(len(data), 1), CHUNK_ROWS):
        rows, x = slice(start, start + CHUNK_ROWS), buffer[: len(data) - start]
        for read, span in readers:
            read(rows, x[:, span])
        yield rows, x


def _centred_rows(terms: Sequence[Term], data: Data, dtype: type) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the columns' means and variances, (P,), and the centred rows, from one pass. The intercept stays 1."""
    width = 1 + sum(term.width for term in terms)
    centred: np.ndarray = np.empty((len(data), width), dtype)
    shift, first, second = np.zeros((3, width))
    with np.errstate(over="ignore"):
        for rows, x in _raw_chunks(terms, data):
            if not rows.start:
                # A rough centre keeps the digits of a column with a large offset, and makes a constant one 0.
                shift[1:] = np.median(x[:65, 1:], axis=0)
            x -= shift
            first += np.ones(len(x)) @ x / len(data)
            second += np.einsum("ij,ij->j", x, x) / len(data)
            centred[rows] = x
    if dtype is np.float32 and not (((second > 1e-50) & (second < 1e50)) | (second == 0)).all():
        return _centred_rows(terms, data, float)
    if not np.isfinite(second).all():
        name = next(term.name for term, span in _spans(terms) if not np.isfinite(second[span]).all())
        raise InputError(f"{name!r} is too large to compute with. Change its units.")
    first[0] = 0.0
    centred -= first.astype(dtype)
    return shift + first, second - first**2, centred
