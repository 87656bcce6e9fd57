"""The map from subjects to centred, scaled design rows, and from coefficients back to the user's units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fmvi.data.arrays import refuse_missing
from fmvi.data.data import Data, require_data, weights_of
from fmvi.data.scalars import is_missing
from fmvi.design.integral import CurveRecipe, CurveTerm
from fmvi.design.linear import Linear, LinearTerm
from fmvi.design.scalars import CategoricalTerm, MissingTerm, NumericTerm, find_column, learn_scalar_term
from fmvi.design.smooth import SmoothTerm
from fmvi.design.surface import SurfaceTerm
from fmvi.design.term import FunctionTerm, Recipe, State, Term
from fmvi.errors import InputError, look_up

TERMS: dict[str, type[Term]] = {
    term.kind: term for term in (NumericTerm, CategoricalTerm, MissingTerm, SmoothTerm, LinearTerm, SurfaceTerm)
}
MISSING = ("indicator", "mean", "refuse")  # what may be done about a missing scalar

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
        missing: one of `MISSING`.
    """

    terms: Sequence[Term]
    centre: np.ndarray
    gain: np.ndarray
    missing: str = "indicator"

    @classmethod
    def learn(
        cls,
        data: Data,
        recipes: Mapping[str, Recipe],
        diagonal_penalty: bool,
        missing: str = "indicator",
        names: Sequence[str] | None = None,
    ) -> tuple["Design", np.ndarray]:
        """Return the design of the named covariates, or all, and its rows, (n, P), in float32 when they are many."""
        covariates = dict.fromkeys([*data.scalars, *data.curves] if names is None else names)
        for name in recipes:
            look_up(
                covariates, name, "curve in terms:" if isinstance(recipes[name], CurveRecipe) else "scalar in terms:"
            )
        terms: list[Term] = []
        for name in covariates:
            recipe = recipes.get(name, Linear() if name in data.curves else None)
            terms.append(
                learn_scalar_term(name, data) if recipe is None else recipe.learn(name, data, diagonal_penalty)
            )
            if missing == "indicator" and name in data.scalars and is_missing(data.scalars[name]).any():
                terms.append(MissingTerm(name))
        _check_missing(terms, data, missing)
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
        return cls(terms, centre, gain, missing), rows

    @property
    def width(self) -> int:
        """P, the number of columns."""
        return len(self.centre)

    @property
    def curves(self) -> dict[str, CurveTerm]:
        """The curves' terms, by name."""
        return {term.name: term for term in self.terms if isinstance(term, CurveTerm)}

    @property
    def functions(self) -> dict[str, FunctionTerm]:
        """The terms that are functions, by name."""
        return {term.name: term for term in self.terms if isinstance(term, FunctionTerm)}

    @property
    def constant_terms(self) -> list[str]:
        """Names of the covariates that did not vary in training."""
        varying = {term.name for term, span in self.spans() if self.gain[span].any()}
        return [term.name for term in self.terms if term.name not in varying]

    def spans(self) -> Iterator[tuple[Term, slice]]:
        """Yield each term with its columns' positions."""
        return _spans(self.terms)

    def span_of(self, term: Term) -> slice:
        """Return the positions of a term's columns."""
        return next(span for other, span in self.spans() if other is term)

    def chunks(self, data: Data) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield spans of any subjects with their design rows, (B, P), in float64."""
        require_data(data)
        _check_missing(self.terms, data, self.missing)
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

    def row_at(self, data: Data) -> np.ndarray:
        """Return the row of one subject, (P,), with the covariates that `data` lacks at their training means."""
        raw = np.append(1.0, self.centre[1:])[None]
        for term, span in self.spans():
            if term.name in data.scalars or term.name in data.curves:
                term.reader(data)(slice(0, 1), raw[:, span])
        return (raw[0] - self.centre) * self.gain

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

    def function_contrasts(self, term: FunctionTerm, points: np.ndarray) -> np.ndarray:
        """Return the map from β to a term's function at m points, (m, arguments), as (m, P)."""
        contrasts, span = np.zeros((len(points), self.width)), self.span_of(term)
        contrasts[:, span] = term.functions(points) * self.gain[span]
        return contrasts

    def state(self) -> State:
        """Return all that `from_state` needs."""
        terms = [{"kind": term.kind, "state": term.state()} for term in self.terms]
        return {"terms": terms, "centre": self.centre, "gain": self.gain, "missing": self.missing}

    @classmethod
    def from_state(cls, state: State) -> "Design":
        """Rebuild a saved design."""
        terms = [TERMS[term["kind"]].from_state(term["state"]) for term in state["terms"]]
        return cls(terms, state["centre"], state["gain"], state["missing"])


def _spans(terms: Sequence[Term]) -> Iterator[tuple[Term, slice]]:
    start = 1
    for term in terms:
        yield term, slice(start, start + term.width)
        start += term.width


def _check_missing(terms: Sequence[Term], data: Data, treatment: str) -> None:
    if treatment == "refuse":
        for term in terms:
            if not isinstance(term, CurveTerm):
                refuse_missing(is_missing(find_column(data, term.name)), f"Scalar {term.name!r}")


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
    shares = weights_of(data) / weights_of(data).sum()
    with np.errstate(over="ignore"):
        for rows, x in _raw_chunks(terms, data):
            if not rows.start:
                # A rough centre keeps the digits of a column with a large offset, and makes a constant one 0.
                shift[1:] = np.median(x[:65, 1:], axis=0)
            x -= shift
            first += shares[rows] @ x
            second += np.einsum("ij,ij->j", x, x) / len(data) if data.weights is None else shares[rows] @ x**2
            centred[rows] = x
    if dtype is np.float32 and not (((second > 1e-50) & (second < 1e50)) | (second == 0)).all():
        return _centred_rows(terms, data, float)
    if not np.isfinite(second).all():
        name = next(term.name for term, span in _spans(terms) if not np.isfinite(second[span]).all())
        raise InputError(f"{name!r} is too large to compute with. Change its units.")
    first[0] = 0.0
    centred -= first.astype(dtype)
    return shift + first, second - first**2, centred
