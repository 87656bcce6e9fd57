"""The map from subjects to centred, scaled design rows, and from coefficients back to the user's units."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.errors import InputError, registered
from fmvi._utils.memory import IN_MEMORY, ArrayCache
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi._utils.sharing import shared
from fmvi._utils.workers import in_parallel
from fmvi.data.arrays import refuse_missing
from fmvi.data.curves import SharedCurves
from fmvi.data.data import Data, require_data, weights_of
from fmvi.data.scalars import is_missing
from fmvi.design.by_category import ByCategory
from fmvi.design.derived import InteractionTerm, LogExposureTerm
from fmvi.design.domain import Domain
from fmvi.design.integral import CurveTerm
from fmvi.design.linear import Linear, LinearTerm
from fmvi.design.network import NetworkTerm
from fmvi.design.patterns import PatternsTerm
from fmvi.design.projection import RawColumns, Subjects, level_codes, level_scaling, scaled_rows, spans_of, width_of
from fmvi.design.random_effect import RandomEffectTerm
from fmvi.design.refinement import refined, sharpened
from fmvi.design.scalars import CategoricalTerm, Categories, MissingTerm, NumericTerm, find_column, learn_scalar_term
from fmvi.design.smooth import SmoothTerm
from fmvi.design.surface import SurfaceTerm
from fmvi.design.term import FunctionTerm, GradedTerm, LevelTerm, Recipe, Term
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import Dummies, IndexedMatrix, Matrix, stacked
from fmvi.storage.migrations import State

TERMS: dict[str, type[Term]] = {
    term.kind: term
    for term in (
        NumericTerm,
        CategoricalTerm,
        MissingTerm,
        RandomEffectTerm,
        SmoothTerm,
        LinearTerm,
        SurfaceTerm,
        NetworkTerm,
        PatternsTerm,
        InteractionTerm,
        LogExposureTerm,
    )
}
MISSING = ("indicator", "mean", "impute", "refuse")  # what may be done about a missing scalar

MAX_COLUMNS = 200_000
MAX_TERM_COLUMNS = 5000
LARGEST_COLUMN = 1e100  # in training standard deviations: its square must not overflow


@dataclass(frozen=True)
class Design:
    """An intercept, then each term's columns as (raw − centre) × gain.

    Attributes:
        centre: (P,) training means, and 0 for the intercept.
        gain: (P,) one value for each term: the inverse of its columns' root mean variance, or 0 if none varies.
        missing: one of `MISSING`.
        n_indexed: how many of the last terms keep a level for each row, and no columns.
    """

    terms: Sequence[Term]
    centre: np.ndarray
    gain: np.ndarray
    missing: str = "indicator"
    n_indexed: int = 0

    @classmethod
    def unscaled(cls, terms: Sequence[Term], missing: str, indexed: Collection[str] = ()) -> "Design":
        """Return the design of raw columns, in which the terms of the `indexed` covariates come last."""
        ordered, width = sorted(terms, key=lambda term: term.name in indexed), width_of(terms)
        return cls(ordered, np.zeros(width), np.ones(width), missing, sum(term.name in indexed for term in terms))

    def scaled_to(
        self, subjects: Subjects, cache: ArrayCache = IN_MEMORY, processes: ProcessGroup = SINGLE_PROCESS
    ) -> tuple["Design", Matrix]:
        """Return the design with these subjects' centres and gains, and their rows, in float32 when they are many."""
        centre, gain, dense, levels, weights = scaled_rows(self.dense_terms, self.indexed, subjects, cache, processes)
        scalings = [
            level_scaling(term, own, weights, processes) for term, own in zip(self.indexed, levels.T, strict=True)
        ]
        centre, gain = map(np.concatenate, zip((centre, gain), *scalings, strict=True))
        design = replace(self, centre=centre, gain=gain)
        return design, design.matrix(dense, levels)

    @property
    def dense_terms(self) -> Sequence[Term]:
        """The terms whose columns are stored."""
        return self.terms[: len(self.terms) - self.n_indexed]

    @property
    def indexed(self) -> list[LevelTerm]:
        """The others."""
        return [term for term in self.terms[len(self.dense_terms) :] if isinstance(term, LevelTerm)]

    @property
    def wide(self) -> set[str]:
        """The covariates that are treated as a set of like levels: the random effects, and any indexed categories."""
        return {*self.random_effects, *(term.name for term in self.indexed)}

    @property
    def width(self) -> int:
        """P, the number of columns."""
        return len(self.centre)

    @property
    def sources(self) -> list[str]:
        """The scalars and curves of the data that it reads."""
        return [*dict.fromkeys(name for term in self.terms for name in term.sources)]

    @property
    def curves(self) -> dict[str, CurveTerm]:
        """The terms that integrate a curve, by name."""
        return {term.name: term.plain for term in self.terms if isinstance(term.plain, CurveTerm)}

    @property
    def domains(self) -> dict[str, Domain]:
        """Every curve's training grid, by name."""
        return {term.name: term.domain for term in self.terms if term.domain is not None}

    @property
    def networks(self) -> dict[str, NetworkTerm]:
        """The networks' terms, by name."""
        return {term.name: term for term in self.terms if isinstance(term, NetworkTerm)}

    @property
    def untested(self) -> list[str]:
        """The covariates whose columns were learned from y, so that a test on the same subjects would be false."""
        return [name for name, term in self.networks.items() if term.has_seen_y]

    @property
    def patterns(self) -> dict[str, PatternsTerm]:
        """The terms of `Patterns`, by name."""
        return {term.name: term for term in self.terms if isinstance(term, PatternsTerm)}

    @property
    def graded(self) -> dict[str, GradedTerm]:
        """The functions and the patterns, by name."""
        return {term.name: term for term in self.terms if isinstance(term, GradedTerm)}

    @property
    def functions(self) -> dict[str, FunctionTerm]:
        """The terms that are functions, by name."""
        return {term.name: term for term in self.terms if isinstance(term, FunctionTerm)}

    @property
    def random_effects(self) -> dict[str, RandomEffectTerm]:
        """The random effects, by name."""
        return {term.name: term for term in self.terms if isinstance(term, RandomEffectTerm)}

    @property
    def constant_terms(self) -> list[str]:
        """Names of the covariates that did not vary in training."""
        varying = {term.name for term, span in self.spans() if self.gain[span].any()}
        return [term.name for term in self.terms if term.name not in varying]

    def spans(self) -> Iterator[tuple[Term, slice]]:
        """Yield each term with its columns' positions."""
        return spans_of(self.terms)

    def fixed_spans(self) -> Iterator[tuple[Term, slice]]:
        """Yield the `spans` of all but the random effects."""
        return ((term, span) for term, span in self.spans() if not isinstance(term, RandomEffectTerm))

    def span_of(self, term: Term) -> slice:
        """Return the positions of a term's columns."""
        return next(span for other, span in self.spans() if other.plain is term.plain)

    def matrix(self, dense: np.ndarray, levels: np.ndarray) -> Matrix:
        """Return design rows from the dense terms' scaled columns, and the `level_codes` of the indexed ones."""
        x = torch.from_numpy(dense)
        return IndexedMatrix(x, torch.from_numpy(levels), self._dummies) if self.n_indexed else x

    def chunks(self, data: Data) -> Iterator[tuple[slice, Matrix]]:
        """Yield spans of any subjects with their design rows, (B, P), in float64."""
        require_data(data)
        _check_missing(self.terms, data, self.missing)
        columns, levels = RawColumns(self.dense_terms, data), level_codes(self.indexed, data)
        centre, gain = (values[: width_of(self.dense_terms)] for values in (self.centre, self.gain))
        for rows in columns.chunks:
            with np.errstate(over="ignore"):
                x = np.ascontiguousarray((columns(rows) - centre) * gain)
            if not np.abs(x).max(initial=0.0) < LARGEST_COLUMN:
                row, column = np.argwhere(~(np.abs(x) < LARGEST_COLUMN))[0]
                name = next(term.name for term, span in self.spans() if column < span.stop)
                raise InputError(f"{name!r} at row {rows.start + row} is absurdly far from its training values.")
            yield rows, self.matrix(x, levels[rows])

    def rows(self, data: Data) -> Matrix:
        """Return the design rows of any subjects, (n, P), in float64."""
        return stacked([x for _, x in self.chunks(data)])

    def row_at(self, data: Data) -> np.ndarray:
        """Return the row of one subject, (P,), with the covariates that `data` lacks at their training means."""
        raw = np.append(1.0, self.centre[1:])[None]
        for term, span in self.spans():
            given = [name for name in term.sources if name in data.scalars or name in data.curves]
            if given and (term.name in given or given == term.sources):
                term.reader(data)(slice(0, 1), raw[:, span])
        return (raw[0] - self.centre) * self.gain

    def kept_curves(self, data: Data) -> dict[str, Tensor]:
        """Return the inputs of the networks that are yet to be trained, under their names in `Rows`."""
        return {f"curve {name}": term.curves_of(data) for name, term in self.networks.items() if term.keeps_curves}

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
        terms = in_parallel(lambda term: {"kind": term.kind, "state": term.state()}, self.terms)
        return {
            "terms": terms,
            "centre": self.centre,
            "gain": self.gain,
            "missing": self.missing,
            "n_indexed": self.n_indexed,
        }

    @classmethod
    def from_state(cls, state: State) -> "Design":
        """Rebuild a saved design."""
        terms = [_term_from_state(term) for term in state["terms"]]
        return cls(terms, state["centre"], state["gain"], state["missing"], state["n_indexed"])

    @cached_property
    def _dummies(self) -> list[Dummies]:
        pairs = ((double(self.centre[span]), double(self.gain[span])) for span in map(self.span_of, self.indexed))
        return [Dummies((1 - centre) * gain, -centre * gain) for centre, gain in pairs]


def _term_from_state(saved: State) -> Any:
    kind, state = saved["kind"], saved["state"]
    if kind != ByCategory.kind:
        return registered(TERMS, kind, "term").from_state(state)
    return ByCategory(_term_from_state(state["inner"]), CategoricalTerm(**state["categories"]), state["centre"])


def covariates_of(data: Data, recipes: Mapping[str, Recipe]) -> list[str]:
    """Return the names of the data's covariates, and of those that recipes derive from them."""
    own, derived = [*data.scalars, *data.curves], [name for name, recipe in recipes.items() if recipe.is_derived]
    if taken := [name for name in derived if name in own]:
        raise InputError(f"{taken[0]!r} names both a column and a term that is made from others. Rename one.")
    return own + derived


def learn_terms(
    data: Data,
    recipes: Mapping[str, Recipe],
    diagonal_penalty: bool,
    missing: str,
    names: Sequence[str] | None,
    most_columns: int,
    sharpens: bool = False,
) -> list[Term]:
    """Return the terms of the named covariates, or all. Default bases may be refined, up to `most_columns` in all.

    Args:
        sharpens: whether bases may also be `sharpened`, which is for a regression of y.
    """

    def learn(name: str, recipe: Recipe) -> Term:
        return _learned(name, recipe, data, diagonal_penalty)

    covariates = dict.fromkeys(covariates_of(data, recipes) if names is None else names)
    chosen = {name: own for name, own in recipes.items() if isinstance(own, Categories) and name in data.scalars}
    if chosen:
        data = copy(data)
        data.scalars = data.scalars | {name: own.column(name, data) for name, own in chosen.items()}
    terms: list[Term] = []
    plain = [name for name in covariates if name in data.curves and type(recipes.get(name, Linear())) is Linear]
    learned = dict(zip(plain, in_parallel(lambda name: learn(name, recipes.get(name, Linear())), plain), strict=True))
    for name in covariates:
        if name in recipes or name in data.curves:
            terms.append(learned[name] if name in learned else learn(name, recipes.get(name, Linear())))
        else:
            terms.append(learn_scalar_term(name, data))
        if missing == "indicator" and name in data.scalars and is_missing(data.scalars[name]).any():
            terms.append(MissingTerm(name))
    _check_missing(terms, data, missing)
    for term in terms:
        if term.width > MAX_TERM_COLUMNS and not isinstance(term, RandomEffectTerm):
            raise InputError(
                f"The widest term is {term.name!r}, with {term.width:,} columns, but at most {MAX_TERM_COLUMNS:,} are "
                "supported. Leave it out, or merge some of its categories."
            )
    if (width := width_of([term for term in terms if not isinstance(term, RandomEffectTerm)])) > MAX_COLUMNS:
        raise InputError(
            f"The design has {width:,} columns, but at most {MAX_COLUMNS:,} are supported. Use fewer curves "
            "or basis functions."
        )
    terms = refined(terms, recipes, data, learn, most_columns)
    for place, term in enumerate(terms if sharpens else []):
        terms[place] = sharpened(term, recipes.get(term.name, Linear()), data, learn, most_columns - width_of(terms))
    return terms


@shared
def _learned(name: str, recipe: Recipe, data: Data, diagonal_penalty: bool) -> Term:
    term: Any = recipe.learn(name, _each_curve_once(data, name), diagonal_penalty)
    return term if (by := getattr(recipe, "by", None)) is None else ByCategory.learn(term, by, data)


@shared
def _each_curve_once(data: Data, name: str) -> Data:
    """Return a shared curve's distinct ones, each with the weight of its subjects."""
    if not isinstance(curves := data.curves.get(name), SharedCurves):
        return data
    distinct, index = curves.in_use()
    return Data(curves={name: distinct}, weights=np.bincount(index, weights_of(data)))


def _check_missing(terms: Sequence[Term], data: Data, treatment: str) -> None:
    if treatment == "refuse":
        for term in (factor for own in terms for factor in own.factors[: 1 if own.plain is not own else None]):
            if term.domain is None and not isinstance(term, RandomEffectTerm):
                refuse_missing(is_missing(find_column(data, term.name)), f"Scalar {term.name!r}")
