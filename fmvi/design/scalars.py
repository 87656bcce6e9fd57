"""Terms for scalar covariates. A missing value gets the training mean of its term's columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError, look_up
from fmvi._utils.sharing import shared
from fmvi.data.arrays import locate
from fmvi.data.data import Data, weights_of
from fmvi.data.scalars import Column, as_categories, is_missing, label
from fmvi.design.term import LevelTerm, Reader, Recipe, Term


@dataclass(frozen=True)
class NumericTerm(Term):
    """A number, as it is."""

    kind = "numeric"
    name: str
    mean: float
    has_gaps: bool = False  # in training

    @property
    def width(self) -> int:
        return 1

    @property
    def labels(self) -> list[str]:
        return [self.name]

    def reader(self, data: Data) -> Reader:
        column = numeric_column(data, self.name)
        column = np.where(np.isnan(column), self.mean, column)
        return lambda rows, out: np.copyto(out, column[rows, None])

    def slopes(self, data: Data) -> np.ndarray:
        return np.ones((len(data), 1))


@dataclass(frozen=True)
class CategoricalTerm(LevelTerm):
    """A dummy for each category but the first, which is the reference. `shares` are the dummies' means."""

    kind = "categorical"
    name: str
    levels: list[str]
    shares: np.ndarray

    @property
    def width(self) -> int:
        return len(self.levels) - 1

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]]

    @property
    def when_missing(self) -> np.ndarray:
        return self.shares

    def codes(self, data: Data) -> np.ndarray:
        column = pd.Categorical(find_column(data, self.name))
        known = pd.Index(self.levels).get_indexer([label(value) for value in column.categories])
        # A missing value has the code −1, which picks the appended entry.
        codes = np.append(known, len(self.levels))[column.codes]
        unknown = codes < 0
        if unknown.any():
            levels = ", ".join(self.levels[:20]) + (", …" if len(self.levels) > 20 else "")
            raise InputError(
                f"Scalar {self.name!r} has the unknown category {label(column[unknown][0])!r} at "
                f"{locate(unknown)}. Use one seen in training ({levels}), or fit again with it."
            )
        return np.select([codes == 0, codes == len(self.levels)], [self.width, self.width + 1], codes - 1)


@dataclass(frozen=True)
class MissingTerm(LevelTerm):
    """A dummy for a scalar's being missing."""

    kind = "missing"
    name: str

    @property
    def width(self) -> int:
        return 1

    @property
    def labels(self) -> list[str]:
        return [f"missing({self.name})"]

    def codes(self, data: Data) -> np.ndarray:
        return np.where(is_missing(find_column(data, self.name)), 0, 1)


@dataclass(frozen=True)
class Categories(Recipe):
    """Take a scalar's values as categories, even if they are numbers, and compare them with a chosen `reference`.

    >>> model = fmvi.Mixture(terms={"arm": fmvi.Categories(reference="placebo")})
    """

    reference: object = None

    def column(self, name: str, data: Data) -> pd.Categorical:
        """Return the scalar with its reference first."""
        column = as_categories(look_up(data.scalars, name, "scalar in terms:"))
        if self.reference is None:
            return column
        first = label(self.reference)
        look_up(dict.fromkeys(column.remove_unused_categories().categories), first, f"reference of {name!r}:")
        return column.reorder_categories([first, *column.categories.drop(first)])

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> Term:
        return learn_scalar_term(name, data)  # `learn_terms` has put `column` in its place, for every term to use


@shared
def learn_scalar_term(name: str, data: Data) -> NumericTerm | CategoricalTerm:
    """Return the term that suits a training column."""
    column, weights = data.scalars[name], observed_weights(data, name)
    if not isinstance(column, pd.Categorical):
        # Averaging about one of the values keeps a constant column exactly constant.
        first = column[weights.argmax()]
        mean = first + weights @ np.where(weights > 0, column - first, 0) / weights.sum()
        return NumericTerm(name, float(mean), bool(np.isnan(column).any()))
    totals = np.bincount(column.codes.clip(min=0), weights, len(column.categories))
    return CategoricalTerm(name, list(column.categories[totals > 0]), totals[totals > 0][1:] / totals.sum())


def observed_weights(data: Data, name: str) -> np.ndarray:
    """Return each training row's weight, or 0 where the scalar is missing."""
    missing = is_missing(data.scalars[name])
    if missing.all():
        raise InputError(f"Scalar {name!r} is missing for every subject. Leave it out.")
    return weights_of(data) * ~missing


def find_column(data: Data, name: str) -> Column:
    """Return a scalar that a fit needs."""
    if name not in data.scalars:
        raise InputError(f"The fit needs the scalar {name!r}, but the data has only {[*data.scalars]}. Add it.")
    return data.scalars[name]


def numeric_column(data: Data, name: str) -> np.ndarray:
    """Return a scalar that was a number in training."""
    column = find_column(data, name)
    if not isinstance(column, pd.Categorical):
        return column
    if is_missing(column).all():
        return np.full(len(column), np.nan)
    raise InputError(f"Scalar {name!r} was numeric in training, but is text here. Convert it.")
