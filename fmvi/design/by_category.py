"""A function for each category of a scalar, such as a curve that acts differently under drug and placebo."""

from dataclasses import dataclass, replace

import numpy as np

from fmvi._utils.errors import InputError, look_up
from fmvi.data.data import Data, weights_of
from fmvi.data.sampling import spaced_rows
from fmvi.data.scalars import as_categories, label
from fmvi.design.integral import row_kronecker
from fmvi.design.scalars import CategoricalTerm, learn_scalar_term
from fmvi.design.term import FunctionTerm, Reader, Term
from fmvi.storage.migrations import State

MOST_CATEGORIES = 50
CENTRE_ROWS = 2048


@dataclass(frozen=True)
class ByCategory(FunctionTerm):
    """A copy of another term's columns for each category, which is zero for the subjects of the others.

    Attributes:
        centre: the columns' training means, which are taken off so that the copies say nothing of the category itself.
        shown: the category whose function `functions` gives.
    """

    kind = "by_category"
    inner: FunctionTerm
    categories: CategoricalTerm
    centre: np.ndarray
    shown: int = 0

    @classmethod
    def learn(cls, inner: FunctionTerm, by: str, data: Data) -> "ByCategory":
        """Return the term for the training data."""
        column = as_categories(look_up(data.scalars, by, f"scalar in by= of {inner.name!r}:"))
        categories = learn_scalar_term(by, Data(scalars={by: column}, weights=weights_of(data)))
        assert isinstance(categories, CategoricalTerm)
        if not 2 <= len(categories.levels) <= MOST_CATEGORIES:
            raise InputError(
                f"by={by!r} has {len(categories.levels):,} categories, but needs 2 to {MOST_CATEGORIES}. Name a scalar "
                "such as the treatment arm."
            )
        some = data[spaced_rows(weights_of(data), CENTRE_ROWS)]
        inner.reader(some)(slice(0, len(some)), columns := np.empty((len(some), inner.width)))
        return cls(inner, categories, columns[0] + (columns - columns[0]).mean(axis=0))

    def __post_init__(self) -> None:
        for name in ("name", "shown_by", "symbol"):
            object.__setattr__(self, name, getattr(self.inner, name))

    @property
    def plain(self) -> FunctionTerm:
        return self.inner

    @property
    def factors(self) -> list[Term]:
        return [self.inner, self.categories]

    @property
    def by_levels(self) -> list[str]:
        return self.categories.levels

    @property
    def width(self) -> int:
        return len(self.by_levels) * self.inner.width

    @property
    def octaves(self) -> np.ndarray:
        return np.tile(self.inner.octaves, len(self.by_levels))

    @property
    def parts(self) -> list[slice]:
        starts = range(0, self.width, self.inner.width)
        return [slice(start + part.start, start + part.stop) for start in starts for part in self.inner.parts]

    def of_category(self, by: object) -> FunctionTerm:
        places = {level: place for place, level in enumerate(self.by_levels)}
        return replace(self, shown=look_up(places, label(by), f"category of {self.categories.name!r}:"))

    def reader(self, data: Data, inner: Reader | None = None) -> Reader:
        read, read_dummies = inner or self.inner.reader(data), self.categories.reader(data)

        def write(rows: slice, out: np.ndarray) -> None:
            read(rows, columns := np.empty((len(out), self.inner.width)))
            out[:] = row_kronecker(self._memberships(read_dummies, rows, len(out)), columns - self.centre)

        return write

    def slopes(self, data: Data) -> np.ndarray | None:
        return None if (slopes := self.inner.slopes(data)) is None else self.spread_over(data, slopes[:, None])[:, 0]

    def spread_over(self, data: Data, values: np.ndarray) -> np.ndarray:
        """Return values for the inner columns, (n or 1, m, width), as values for each subject's own copy of them."""
        return row_kronecker(self.memberships(data)[:, None], values)

    def memberships(self, data: Data) -> np.ndarray:
        """Return which category each subject is in, (n, categories)."""
        return self._memberships(self.categories.reader(data), slice(0, len(data)), len(data))

    def range_warning(self, data: Data) -> str | None:
        return self.inner.range_warning(data)

    def mesh(self) -> dict[str, np.ndarray]:
        return self.inner.mesh()

    def functions(self, points: np.ndarray) -> np.ndarray:
        return row_kronecker(np.eye(len(self.by_levels))[self.shown], self.inner.functions(points))

    def state(self) -> State:
        inner = {"kind": self.inner.kind, "state": self.inner.state()}
        return {"inner": inner, "categories": self.categories.state(), "centre": self.centre}

    def _memberships(self, read_dummies: Reader, rows: slice, size: int) -> np.ndarray:
        """A subject whose category is missing has each one's share."""
        read_dummies(rows, dummies := np.empty((size, self.categories.width)))
        return np.column_stack([1 - dummies.sum(axis=1), dummies])
