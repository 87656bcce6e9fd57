"""From subjects' records to `Visits`: how each outcome and its covariates are read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi.data.arrays import locate
from fmvi.data.data import SOLE_OUTCOME, Data
from fmvi.data.records import Records
from fmvi.data.repeats import changes_within_subjects, once_for_each_subject
from fmvi.data.scalars import as_categories, is_missing
from fmvi.design.design import Design
from fmvi.design.scalars import numeric_column
from fmvi.design.visits import CENSORED, COMMON, EFFECTS, ENTRY, EXPOSURE, OUTCOMES, REGRESSORS, Visits
from fmvi.linalg.indexed import dense_part
from fmvi.storage.migrations import State

INTERCEPT = "intercept"
NO_EXPOSURE = 1e-100  # stands in for 0, whose log would spoil gradients


@dataclass(frozen=True)
class OutcomeEncoder:
    """How one outcome and its covariates are read.

    Attributes:
        levels: of a categorical or ordinal one, in order. Its values become their positions.
        is_nominal: whether it is categorical.
        regression: the design of what shifts its mean.
        random: what each subject has an effect of its own in: "intercept", and numeric scalars.
        scaling: (q, q) the map from those q columns to centred and scaled ones.
        is_once: whether a subject has one observation of it, which a table may repeat at each visit.
        common: the design of the scalars whose slopes the classes share.
    """

    name: str
    levels: list[str] | None
    is_nominal: bool
    regression: Design | None
    random: list[str]
    scaling: np.ndarray
    is_once: bool
    common: Design | None = None

    def values(self, visits: Data, is_sole: bool) -> np.ndarray:
        """Return its number in each row, or NaN where it is unobserved or only repeats a subject's one observation."""
        values = self._in_each_row(visits, is_sole)
        if not self.is_once or visits.subjects is None:
            return values
        if (changes := changes_within_subjects(values, visits.subjects)).any():
            raise InputError(
                f"Outcome {self.name!r} changes within a subject at {locate(changes)}. In training it never did, so "
                "it is one observation of a subject. Give a subject's rows one value, or fit again with these."
            )
        return once_for_each_subject(values, visits)

    def _in_each_row(self, visits: Data, is_sole: bool) -> np.ndarray:
        column = visits.outcomes.get(self.name)
        if column is None and is_sole and len(visits.outcomes) == 1 and SOLE_OUTCOME in (self.name, *visits.outcomes):
            (column,) = visits.outcomes.values()
        if column is None or is_missing(column).all():
            return np.full(len(visits), np.nan)
        if self.levels is None:
            if isinstance(column, pd.Categorical):
                raise InputError(f"Outcome {self.name!r} is text. Give it the family 'categorical' or 'ordinal'.")
            return column
        column = as_categories(column)
        values = np.append(pd.Index(self.levels).get_indexer(column.categories), np.nan)[column.codes]
        if (unknown := values < 0).any():
            raise InputError(
                f"Outcome {self.name!r} has the unknown level {column[unknown][0]!r} at {locate(unknown)}. "
                f"Use one seen in training ({', '.join(self.levels)}), or fit again with it."
            )
        return values

    def effect_columns(self, visits: Data) -> np.ndarray:
        """Return what multiplies a subject's own effects in each row, (rows, q), in the user's units."""
        columns = [np.ones(len(visits)) if name == INTERCEPT else numeric_column(visits, name) for name in self.random]
        for name, column in zip(self.random, columns, strict=True):
            if (missing := np.isnan(column) & ~np.isnan(self.values(visits, True))).any():
                raise InputError(
                    f"{name!r} is missing at {locate(missing)}, but it is in {Remedy('random')}. Fill it in."
                )
        return np.nan_to_num(np.column_stack(columns))

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Turn positions back into the levels, as numbers if they all are."""
        if self.levels is None:
            return values
        numbers = pd.to_numeric(pd.Series(self.levels), errors="coerce")
        return (np.array(self.levels, dtype=object) if numbers.isna().any() else numbers.to_numpy())[values.astype(int)]

    def state(self) -> State:
        """Return all that `from_state` needs."""
        return {name: part.state() if isinstance(part, Design) else part for name, part in vars(self).items()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a saved one."""
        designs: State = {name: Design.from_state(part) for name, part in state.items() if isinstance(part, dict)}
        return cls(**state | designs)


@dataclass(frozen=True)
class RecordEncoder:
    """How all the outcomes are read.

    Attributes:
        points: where to show the course along each numeric scalar, as [name, values].
    """

    outcomes: Sequence[OutcomeEncoder]
    points: list[list[Any]]

    @property
    def names(self) -> list[str]:
        """The outcomes' names."""
        return [outcome.name for outcome in self.outcomes]

    @property
    def designs(self) -> dict[str, Design]:
        """Each regression's design, by the name of its predictor."""
        pairs = ((predictor_name(own.name, len(self.outcomes)), own.regression) for own in self.outcomes)
        return {name: design for name, design in pairs if design is not None}

    def number_of(self, outcome: str) -> int:
        """Return an outcome's position."""
        return look_up({name: number for number, name in enumerate(self.names)}, outcome, "outcome")

    def values(self, visits: Data) -> np.ndarray:
        """Return every outcome's `values`, (rows, J)."""
        return np.column_stack([outcome.values(visits, len(self.outcomes) == 1) for outcome in self.outcomes])

    def visits(self, records: Records, dtype: type = np.float64) -> Visits:
        """Return the subjects' visits, with the covariates in this dtype.

        Beside the outcomes, (N, J), each has the columns of its regression, of its common slopes and of its subject
        effects. The curves of a network that is yet to be trained are kept too.
        """
        table, places = records.visits, records.places
        if len(places) < len(table):
            table = table[places]
            table.subjects = records.owners  # a subject that was selected twice is two subjects
            places = np.arange(len(places))
        columns = {OUTCOMES: self.values(table).astype(np.float64)}
        if table.exposure is not None:
            columns[EXPOSURE] = table.exposure.clip(min=NO_EXPOSURE)
        if table.censored is not None:
            columns[CENSORED] = table.censored
        if table.entry is not None:
            columns[ENTRY] = table.entry
        for number, outcome in enumerate(self.outcomes):
            for name, design in {REGRESSORS: outcome.regression, COMMON: outcome.common}.items():
                if design is not None:
                    chunks: list[np.ndarray] = [
                        dense_part(x).numpy()[:, 1:].astype(dtype) for _, x in design.chunks(table)
                    ]
                    columns[f"{name} {number}"] = np.concatenate(chunks)
            if outcome.random:
                columns[f"{EFFECTS} {number}"] = (outcome.effect_columns(table) @ outcome.scaling).astype(dtype)
        for design in self.designs.values():
            columns |= {name: curves.numpy() for name, curves in design.kept_curves(table).items()}
        tensors = {name: torch.from_numpy(column[places]) for name, column in columns.items()}
        return Visits(torch.from_numpy(records.counts.copy()), tensors)

    def state(self) -> State:
        """Return all that `from_state` needs."""
        return {"outcomes": [outcome.state() for outcome in self.outcomes], "points": self.points}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a saved one."""
        return cls([*map(OutcomeEncoder.from_state, state["outcomes"])], state["points"])


def predictor_name(outcome: str, n_outcomes: int) -> str:
    """Return what `Fit`'s methods call an outcome's regression, as their `part`."""
    return "mean" if n_outcomes == 1 else f"mean:{outcome}"
