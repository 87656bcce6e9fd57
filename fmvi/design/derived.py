"""Covariates that are made from others: the product of two scalars, and the log of the exposure."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.data import Data, weights_of
from fmvi.design.integral import row_kronecker
from fmvi.design.scalars import CategoricalTerm, NumericTerm, learn_scalar_term
from fmvi.design.term import Reader, Recipe, Term
from fmvi.storage.migrations import State

Factor = NumericTerm | CategoricalTerm


@dataclass(frozen=True)
class Interaction(Recipe):
    """Let the effect of one scalar depend on another. Its name in `terms` is theirs, with a colon between.

    It joins the gate, unless `gate` names only others, and `regress` may name it too. A number is centred in it. So
    each scalar's own coefficient is its effect at the other's mean, or in the other's reference category.

    >>> model = fmvi.Mixture(terms={"age:sex": fmvi.Interaction()})
    """

    is_derived = True

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> "InteractionTerm":
        splits = ((name[:place], name[place + 1 :]) for place, letter in enumerate(name) if letter == ":")
        if (pair := next((pair for pair in splits if data.scalars.keys() >= {*pair}), None)) is None:
            raise InputError(
                f"The interaction {name!r} must name two scalars, as in 'age:sex'. The scalars are {[*data.scalars]}."
            )
        return InteractionTerm(name, *(learn_scalar_term(own, data) for own in pair))


@dataclass(frozen=True)
class InteractionTerm(Term):
    """Each column of one scalar times each of another's."""

    kind = "interaction"
    name: str
    first: Factor
    second: Factor

    @property
    def width(self) -> int:
        return self.first.width * self.second.width

    @property
    def labels(self) -> list[str]:
        return [f"{first}:{second}" for first in self.first.labels for second in self.second.labels]

    @property
    def factors(self) -> list[Term]:
        return [self.first, self.second]

    def reader(self, data: Data) -> Reader:
        first, second = (_centred(factor, data) for factor in (self.first, self.second))
        return lambda rows, out: np.copyto(out, row_kronecker(first[rows], second[rows]))

    def slopes_by_source(self, data: Data) -> list[tuple[str, np.ndarray]]:
        pairs = ((self.first, self.second), (self.second, self.first))
        return [(own.name, _centred(other, data)) for own, other in pairs if isinstance(own, NumericTerm)]

    @classmethod
    def from_state(cls, state: State) -> Self:
        saved = state["first"], state["second"]
        return cls(state["name"], *(CategoricalTerm(**own) if "levels" in own else NumericTerm(**own) for own in saved))


def _centred(factor: Factor, data: Data) -> np.ndarray:
    factor.reader(data)(slice(None), columns := np.empty((len(data), factor.width)))
    return columns - getattr(factor, "mean", 0.0)


@dataclass(frozen=True)
class LogExposure(Recipe):
    """Let the log of a count's exposure predict its class, as when a zero is likelier after a short watch.

    Its name in `terms` is of your choice. Class probabilities then need the exposure too.

    >>> model = fmvi.Mixture("zimp", 2, terms={"log_exposure": fmvi.LogExposure()})
    """

    is_derived = True

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> "LogExposureTerm":
        logs = LogExposureTerm(name, np.nan).logs(data)
        return LogExposureTerm(name, float(np.average(np.nan_to_num(logs), weights=weights_of(data) * ~np.isnan(logs))))


@dataclass(frozen=True)
class LogExposureTerm(Term):
    """An exposure of 0 tells nothing of the class, and gets the training mean."""

    kind = "log_exposure"
    name: str
    mean: float

    @property
    def width(self) -> int:
        return 1

    @property
    def labels(self) -> list[str]:
        return [self.name]

    @property
    def factors(self) -> list[Term]:
        return []

    def logs(self, data: Data) -> np.ndarray:
        """Return its column, (n,)."""
        if data.exposure is None:
            raise InputError(f"{self.name!r} needs one exposure for each subject. Pass {Remedy('exposure')}.")
        return np.log(data.exposure, out=np.full(len(data), self.mean), where=data.exposure > 0)

    def reader(self, data: Data) -> Reader:
        column = self.logs(data)
        return lambda rows, out: np.copyto(out, column[rows, None])

    def slopes(self, data: Data) -> np.ndarray:
        return np.ones((len(data), 1))
