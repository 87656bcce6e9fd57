"""A joint model of the scalars that have missing values, given the other covariates.

Each is regressed on the complete covariates and on the incomplete ones before it: a number linearly, and a category
by a softmax (Ibrahim, Lipsitz and Chen, 1999).
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import optimize, special

from fmvi.data.data import Data
from fmvi.design.design import Design
from fmvi.design.projection import width_of
from fmvi.design.scalars import CategoricalTerm, NumericTerm, numeric_column
from fmvi.design.term import GradedTerm
from fmvi.linalg.indexed import dense_part
from fmvi.storage.migrations import State

N_COMPLETIONS = 16  # that a prediction averages over
CANDIDATES = 8  # for each completion, which later scalars choose between
MODES = 5  # of a curve, that stand for it
RIDGE = 1.0  # on standardised columns: one subject's worth, which keeps a separated category finite


class Conditional(NamedTuple):
    """The distribution of one scalar. Its values are numbers, or positions among `levels`.

    Attributes:
        centre, scale: that standardise a number.
        coefficients: (features, 1 or levels).
        sd: of a standardised number about its regression.
    """

    name: str
    levels: list[str] | None
    centre: float
    scale: float
    coefficients: np.ndarray = np.zeros((0, 1))
    sd: float = 1.0

    def values(self, data: Data) -> np.ndarray:
        """Return the scalar, with NaN where it is missing, (n,)."""
        if self.levels is None:
            return numeric_column(data, self.name)
        term = CategoricalTerm(self.name, self.levels, np.zeros(0))
        return np.r_[1 : len(self.levels), 0, np.nan][term.codes(data)]

    def columns(self, values: np.ndarray) -> np.ndarray:
        """Return what later scalars are regressed on, (…, 1 or levels)."""
        if self.levels is None:
            return ((values - self.centre) / self.scale)[..., None]
        return (values[..., None] == np.arange(len(self.levels))) * 1.0

    def fitted(self, features: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Self:
        """Return it fitted to complete values."""
        target, ridge = self.columns(values), np.r_[1e-6, np.full(features.shape[1] - 1, RIDGE)]
        if self.levels is None:
            gram = (features.T * weights) @ features
            inverse = np.linalg.inv(gram + np.diag(ridge))
            coefficients = inverse @ (features.T * weights) @ target
            squares, free = (
                weights @ (target - features @ coefficients)[:, 0] ** 2,
                weights.sum() - np.vdot(inverse, gram),
            )
            return self._replace(coefficients=coefficients, sd=max(float(np.sqrt(squares / max(free, 1))), 1e-3))

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            log_p = special.log_softmax(features @ (own := flat.reshape(len(ridge), -1)), axis=1)
            gradient = (features.T * weights) @ (np.exp(log_p) - target) + ridge[:, None] * own
            return (ridge @ own**2).sum() / 2 - (weights @ (target * log_p)).sum(), gradient.ravel()

        best = optimize.minimize(loss, np.zeros(len(ridge) * target.shape[1]), jac=True, method="L-BFGS-B")
        return self._replace(coefficients=best.x.reshape(len(ridge), -1))

    def quantile(self, features: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Return the values below which these shares of each distribution lie."""
        eta = features @ self.coefficients
        if self.levels is None:
            return self.centre + self.scale * (eta[..., 0] + self.sd * special.ndtri(share))
        return (special.softmax(eta, axis=-1).cumsum(axis=-1)[..., :-1] < share[..., None]).sum(axis=-1) * 1.0

    def log_density(self, features: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return that of some values, less a constant."""
        eta, columns = features @ self.coefficients, self.columns(values)
        if self.levels is None:
            return -np.square((columns - eta)[..., 0] / self.sd) / 2
        return (columns * special.log_softmax(eta, axis=-1)).sum(axis=-1)


@dataclass(frozen=True)
class Imputer:
    """The conditionals in turn. Values are (…, scalars), with NaN where they are missing.

    Attributes:
        projection: from the designs' dense columns, side by side, to the features of the complete covariates.
    """

    conditionals: Sequence[Conditional]
    projection: np.ndarray

    @classmethod
    def untrained(cls, designs: Iterable[Design], data: Data, names: Sequence[str]) -> Self:
        """Return the model of some scalars, with nothing learned but its features."""
        designs, blocks, seen, terms = [*designs], [], {*names}, dict[str, object]()
        x, first = _dense_rows(designs, data), 0
        for design in designs:
            for term, span in design.spans():
                terms |= {own.name: own for own in term.factors if isinstance(own, NumericTerm | CategoricalTerm)}
                if term.name in seen or {*term.sources} & {*names} or term.name in design.wide or not term.width:
                    continue
                own = np.arange(first + span.start, first + span.stop)
                variances, modes = np.linalg.eigh(np.atleast_2d(np.cov(x[:, own].T)))
                kept = np.flatnonzero(variances > 1e-9)[-MODES if isinstance(term, GradedTerm) else 0 :]
                blocks.append(np.zeros((x.shape[1], len(kept))))
                blocks[-1][own] = modes[:, kept] / np.sqrt(variances[kept])
                seen.add(term.name)
            first += width_of(design.dense_terms)
        conditionals = []
        for name in names:
            if (levels := getattr(terms.get(name), "levels", None)) is None:
                column = numeric_column(data, name)
                conditionals.append(Conditional(name, None, float(np.nanmean(column)), float(np.nanstd(column)) or 1.0))
            else:
                conditionals.append(Conditional(name, levels, 0.0, 1.0))
        return cls(conditionals, np.hstack([np.eye(x.shape[1], 1), *blocks]))

    def values(self, data: Data) -> np.ndarray:
        """Return the subjects' own, (n, scalars)."""
        return np.column_stack([own.values(data) for own in self.conditionals])

    def features(self, designs: Iterable[Design], data: Data) -> np.ndarray:
        """Return those of the complete covariates, (n, features)."""
        return _dense_rows(designs, data) @ self.projection

    def fitted(self, features: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Self:
        """Return it fitted to complete values, (n, scalars)."""
        steps = self._in_turn(features, values)
        return type(self)([own.fitted(before, column, weights) for own, before, column in steps], self.projection)

    def draw(self, features: np.ndarray, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return K candidates for each subject, (K, n, scalars), from uniform `shares` of that shape."""
        drawn = np.tile(values, (len(shares), 1, 1))
        for place, (own, before, column) in enumerate(self._in_turn(features, drawn)):
            np.copyto(column, own.quantile(before, shares[..., place]), where=np.isnan(column))
        return drawn

    def log_weights(self, features: np.ndarray, values: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Return how well candidates explain the subjects' observed scalars, (K, n)."""
        densities = [own.log_density(before, column) for own, before, column in self._in_turn(features, drawn)]
        return (np.stack(densities, axis=-1) * ~np.isnan(values)).sum(axis=-1)

    def filled(self, data: Data, values: np.ndarray) -> Data:
        """Return the data with these values, (n, scalars)."""
        data = copy(data)
        data.scalars = data.scalars | {
            own.name: column if own.levels is None else pd.Categorical.from_codes(column.astype(int), own.levels)
            for own, column in zip(self.conditionals, values.T, strict=True)
        }
        return data

    def completions(self, designs: Iterable[Design], data: Data) -> list[Data]:
        """Return equally likely copies of the data with nothing missing. A subject's do not depend on the others."""
        if not np.isnan(values := self.values(data)).any():
            return [data]
        rng, count = np.random.default_rng(0), N_COMPLETIONS * CANDIDATES
        evenly = (np.arange(count) + 0.5) / count
        shares = np.column_stack([evenly, *(rng.permutation(evenly) for _ in self.conditionals[1:])])[:, None]
        features = self.features(designs, data)
        drawn = self.draw(features, values, shares)
        # Sorted candidates, taken at even steps of their weights, spread evenly over the distribution.
        order = drawn[:, np.arange(len(data)), np.isnan(values).argmax(axis=1)].argsort(axis=0, kind="stable")
        drawn = np.take_along_axis(drawn, order[..., None], axis=0)
        totals = special.softmax(self.log_weights(features, values, drawn), axis=0).cumsum(axis=0)[:-1]
        chosen = ((totals < (step + 0.5) / N_COMPLETIONS).sum(axis=0) for step in range(N_COMPLETIONS))
        return [self.filled(data, drawn[own, np.arange(len(data))]) for own in chosen]

    def state(self) -> State:
        """Return all that `from_state` needs."""
        return {"conditionals": [own._asdict() for own in self.conditionals], "projection": self.projection}

    @classmethod
    def from_state(cls, state: Mapping) -> Self:
        """Rebuild a saved one."""
        return cls([Conditional(**own) for own in state["conditionals"]], state["projection"])

    def _in_turn(
        self, features: np.ndarray, values: np.ndarray
    ) -> Iterator[tuple[Conditional, np.ndarray, np.ndarray]]:
        """Yield each conditional with its features and its values, which the caller may fill in before the next."""
        features = np.broadcast_to(features, (*values.shape[:-1], features.shape[-1]))
        for place, own in enumerate(self.conditionals):
            yield own, features, values[..., place]
            features = np.concatenate([features, own.columns(values[..., place])], axis=-1)


def _dense_rows(designs: Iterable[Design], data: Data) -> np.ndarray:
    return np.hstack([dense_part(design.rows(data)).numpy() for design in designs])
