"""The random effect of a categorical scalar: an intercept for each level, shrunk by a learned sd."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate
from fmvi.data.data import Data
from fmvi.data.scalars import as_categories, is_missing
from fmvi.design.scalars import find_column
from fmvi.design.term import LevelTerm, Recipe


@dataclass(frozen=True)
class RandomEffect(Recipe):
    """Give each level of a scalar, such as each herd, an intercept of its own in the gate, or in `regress`.

    The intercepts are normal, with an sd that is learned and shown in `Fit.summary` as `sd(name)`. The levels may be
    text or numbers. A prediction for a level that is new or missing averages over that normal.

    >>> rng, herd = np.random.default_rng(0), np.arange(2000) % 100
    >>> is_ill = rng.logistic(size=2000) < rng.normal(size=100)[herd]
    >>> data = fmvi.Data(rng.normal(5 * is_ill), {"herd": herd})
    >>> summary = fmvi.Mixture(terms={"herd": fmvi.RandomEffect()}).fit(data).summary()
    >>> bool(summary.at["sd(herd)[1]", "lower"] < 1 < summary.at["sd(herd)[1]", "upper"])
    True
    """

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> "RandomEffectTerm":
        if name not in data.scalars:
            raise InputError(
                f"RandomEffect is for scalars, and {name!r} is a curve. Use {Remedy('terms', {name: 'linear'})}."
            )
        column = as_categories(data.scalars[name]).remove_unused_categories()
        if (missing := is_missing(column)).any():
            raise InputError(f"The random effect {name!r} has no level at {locate(missing)}. Give it one.")
        if len(column.categories) < 2:
            raise InputError(f"The random effect {name!r} has one level, so it has no sd to learn. Leave it out.")
        return RandomEffectTerm(name, list(column.categories))


@dataclass(frozen=True)
class RandomEffectTerm(LevelTerm):
    """A dummy for each training level, and a last one for any other.

    No training subject has that last one, so its coefficient keeps its prior: the distribution of a new level's effect.
    """

    kind = "random_effect"
    name: str
    levels: list[str]

    @property
    def width(self) -> int:
        return len(self.levels) + 1

    def codes(self, data: Data) -> np.ndarray:
        column = as_categories(find_column(data, self.name))
        # The code −1, of a new level or a missing one, picks the last column.
        return np.append(self._index.get_indexer(column.categories), -1)[column.codes] % self.width

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.levels)
