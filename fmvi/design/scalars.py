"""Terms for scalar covariates."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from fmvi.data.arrays import locate
from fmvi.data.data import Data
from fmvi.data.scalars import Column, label
from fmvi.design.term import Reader, State, Term
from fmvi.errors import InputError


@dataclass(frozen=True)
class NumericTerm(Term):
    """A number, as it is."""

    kind = "numeric"
    name: str

    @property
    def width(self) -> int:
        return 1

    @property
    def labels(self) -> list[str]:
        return [self.name]

    def reader(self, data: Data) -> Reader:
        column = _column(data, self.name)
        if isinstance(column, pd.Categorical):
            raise InputError(f"Scalar {self.name!r} was numeric in training, but is text here. Convert it.")
        return lambda rows, out: np.copyto(out, column[rows, None])

    def state(self) -> State:
        return asdict(self)


@dataclass(frozen=True)
class CategoricalTerm(Term):
    """A dummy for each category but the first, which is the reference."""

    kind = "categorical"
    name: str
    levels: list[str]

    @property
    def width(self) -> int:
        return len(self.levels) - 1

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]]

    def reader(self, data: Data) -> Reader:
        column = pd.Categorical(_column(data, self.name))
        codes = pd.Index(self.levels).get_indexer([label(value) for value in column.categories])[column.codes]
        unknown = codes < 0
        if unknown.any():
            known = ", ".join(self.levels[:20]) + (", …" if len(self.levels) > 20 else "")
            raise InputError(
                f"Scalar {self.name!r} has the unknown category {label(column[unknown][0])!r} at "
                f"{locate(unknown)}. Use one seen in training ({known}), or fit again with it."
            )
        return lambda rows, out: np.copyto(out, (codes[rows] == np.arange(1, len(self.levels))[:, None]).T)

    def state(self) -> State:
        return asdict(self)


def learn_scalar_term(name: str, column: Column) -> Term:
    """Return the term that suits a training column."""
    if not isinstance(column, pd.Categorical):
        return NumericTerm(name)
    seen = np.bincount(column.codes, minlength=len(column.categories)) > 0
    return CategoricalTerm(name, list(column.categories[seen]))


def _column(data: Data, name: str) -> Column:
    if name not in data.scalars:
        raise InputError(f"The fit needs the scalar {name!r}, but the data has only {[*data.scalars]}. Add it.")
    return data.scalars[name]
