"""What every covariate's part of the design can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from typing import ClassVar, Self

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.data.data import Data
from fmvi.design.domain import Domain
from fmvi.storage.migrations import State

Reader = Callable[[slice, np.ndarray], None]  # writes the columns of a span of B rows into an array, (B, width)


class Term(ABC):
    """Turns one covariate into `width` columns, in the user's units."""

    kind: ClassVar[str]
    name: str

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @property
    def labels(self) -> list[str]:
        """Names of the coefficients that a summary lists. A function lists none."""
        return []

    @property
    def sources(self) -> list[str]:
        """The scalars and curves of the data that it reads."""
        return [factor.name for factor in self.factors]

    @property
    def factors(self) -> "list[Term]":
        """The terms of single covariates that it is made of."""
        return [self]

    @property
    def domain(self) -> Domain | None:
        """The training grid of a curve. A scalar has none."""
        return None if self.plain is self else self.plain.domain

    @property
    def plain(self) -> "Term":
        """The term itself, or if it has a function for each category, the one that it repeats."""
        return self

    @abstractmethod
    def reader(self, data: Data) -> Reader:
        """Check the covariate in `data`, and return the function that writes its columns."""

    def slopes(self, data: Data) -> np.ndarray | None:
        """Return the columns' derivatives, (n, width), as the covariate rises everywhere, or None for a dummy."""
        return None

    def slopes_by_source(self, data: Data) -> list[tuple[str, np.ndarray]]:
        """Return the same for each covariate that it has them for, with that one's name."""
        return [] if (slopes := self.slopes(data)) is None else [(self.name, slopes)]

    def range_warning(self, data: Data) -> str | None:
        """Say so if subjects lie well outside the values that the term knows."""
        return None

    def state(self) -> State:
        """Return all that `from_state` needs."""
        return asdict(self)  # type: ignore[call-overload]

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a saved term."""
        return cls(**state)


class LevelTerm(Term):
    """A term whose columns are dummies, at most one of which is set. A design can keep just which one that is."""

    @abstractmethod
    def codes(self, data: Data) -> np.ndarray:
        """Check the covariate, and return each subject's column, (n,). `width` is none, and `width` + 1 is missing."""

    def reader(self, data: Data) -> Reader:
        codes = self.codes(data)

        def read(rows: slice, out: np.ndarray) -> None:
            np.copyto(out, (codes[rows] == np.arange(self.width)[:, None]).T)
            out[codes[rows] > self.width] = self.when_missing

        return read

    @property
    def when_missing(self) -> np.ndarray | float:
        """The columns of a subject whose value is missing."""
        return 0.0


class GradedTerm(Term):
    """A term whose columns run from broad to fine. They share a prior, which may learn a scale for each octave."""

    @property
    @abstractmethod
    def octaves(self) -> np.ndarray:
        """Each column's band of frequencies, (width,), if the term was learned for a prior that needs them."""

    @property
    def parts(self) -> list[slice]:
        """Groups of columns that may be idle while the others are not."""
        return [slice(0, self.width)]


class FunctionTerm(GradedTerm):
    """A term whose coefficients make up a function: a weight function, a surface, or a scalar's smooth effect."""

    shown_by: ClassVar[str]  # the method of `Fit` that tabulates the function
    symbol: ClassVar[str]

    @property
    def holes(self) -> np.ndarray:
        """The ends of each stretch of t in which it has no value, (holes, 2)."""
        return np.zeros((0, 2)) if self.domain is None else self.domain.holes

    @property
    def by_levels(self) -> list[str]:
        """The categories that each have a function of their own, if any do."""
        return []

    def of_category(self, by: object) -> "FunctionTerm":
        """Return the term whose `functions` are those of one of `by_levels`."""
        raise InputError(f"{self.name!r} has one function for all subjects. Leave by out, or fit its term with by=.")

    @abstractmethod
    def mesh(self) -> dict[str, np.ndarray]:
        """Return the function's arguments by name, each with the values that tables take by default."""

    @abstractmethod
    def functions(self, points: np.ndarray) -> np.ndarray:
        """Return the map from the coefficients to the function at m points, (m, arguments), as (m, width)."""


class Recipe(ABC):
    """How a covariate should enter the model: what users put in `terms`."""

    is_derived: ClassVar[bool] = False  # whether it makes a covariate of its own, which the data do not hold

    @abstractmethod
    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> Term:
        """Return the term for the training data, with its columns from smooth to rough if asked."""
