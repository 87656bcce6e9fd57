"""What each linear predictor is for. All that differs between the gate and the means is said here."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, whole_number
from fmvi.design.record_encoder import predictor_name
from fmvi.design.rows import Rows
from fmvi.design.visits import REGRESSORS
from fmvi.linalg.indexed import Matrix, dense_part
from fmvi.model.links import Link
from fmvi.model.responses import Outcome, Responses
from fmvi.model.responses.outcome import LOCATION, SLOPES
from fmvi.model.sites import scale_site_of


class Wording(NamedTuple):
    """How a report speaks of a predictor.

    Attributes:
        target, scale: what it predicts, and the scale that it is on.
        moved, least: what an effect moves, and the largest that is negligible.
        raising: what higher values of it do.
        title, suffix: the heading over its covariates, and what follows the names of its tables.
    """

    target: str
    scale: str
    moved: str
    least: str
    raising: str
    title: str
    suffix: str = ""


class Role(ABC):
    """The use of a predictor, which has one output for each of several classes.

    Its coefficients are (outputs, P), over the columns of its design. The first is the intercept.
    """

    name: str
    site: str  # of its coefficients
    is_by_visit: bool = False  # whether it has a value at each visit, and not one for each subject
    first_column: ClassVar[int]  # the first whose coefficient that site holds
    is_concave: ClassVar[bool]  # whether a class's log likelihood is sure to be concave in it
    has_reference: ClassVar[bool]  # whether an output compares classes, and is not one class's own
    negligible: ClassVar[float]  # an effect, in the predictor's `unit`s
    dimension: ClassVar[str]  # what ArviZ calls its outputs
    absence: ClassVar[str]  # why a fit would have no such predictor

    def __init__(self, family: Responses, link: Link) -> None:
        self.family, self.link = family, link

    @property
    @abstractmethod
    def classes(self) -> np.ndarray:
        """The class of each output."""

    @property
    @abstractmethod
    def sites(self) -> list[str]:
        """The sites that hold its coefficients, the intercepts' first."""

    @property
    @abstractmethod
    def comparisons(self) -> np.ndarray:
        """The map from its outputs to those whose root mean square measures an effect."""

    @property
    @abstractmethod
    def prefix(self) -> str:
        """What its coefficients' names begin with."""

    @property
    @abstractmethod
    def wording(self) -> Wording:
        """The words for it."""

    @abstractmethod
    def against(self, reference: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the classes to show, and the map from the outputs to theirs against a reference class."""

    @abstractmethod
    def columns(self, rows: Rows) -> Matrix:
        """Return the columns that its `site` multiplies."""

    def weights(self, rows: Rows) -> Tensor:
        """Return how much each row of its `columns` counts."""
        return rows.frequencies

    def subjects(self, rows: Rows) -> Tensor | slice:
        """Return the subject of each row of its `columns`, as an index."""
        subject = rows.visits.subject if self.is_by_visit and rows.visits is not None else None
        return slice(None) if subject is None else subject

    @abstractmethod
    def with_columns(self, rows: Rows, columns: Matrix) -> Rows:
        """Return the rows with other such columns."""

    @property
    def count(self) -> int:
        """The number of outputs."""
        return len(self.classes)

    @property
    def scale_site(self) -> str:
        """The site of its prior's learned scales, (outputs, G)."""
        return scale_site_of(self.site)

    def in_site(self, span: slice) -> slice:
        """Return where a term's columns are in its `site`."""
        return slice(span.start - self.first_column, span.stop - self.first_column)

    def coefficients(self, locations: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return (…, outputs, P) from a value for each location of its `sites`."""
        *intercepts, own = (locations[site] for site in self.sites)
        return np.concatenate([*(each[..., None] for each in intercepts), own], axis=-1) if intercepts else own


class Gate(Role):
    """The link turns its L − 1 outputs into the class probabilities."""

    name, site, first_column, dimension = "gate", "beta", 0, "cls"
    is_concave = has_reference = True
    negligible = 0.25  # it moves a logit's probability by at most 0.06
    absence = "With one class there is no gate for a covariate to matter to. Fit two classes or more."

    @property
    def classes(self) -> np.ndarray:
        return np.arange(1, self.family.n_classes)

    @property
    def sites(self) -> list[str]:
        return [self.site]

    @property
    def comparisons(self) -> np.ndarray:
        return self.link.comparisons(self.family.n_classes)

    @property
    def prefix(self) -> str:
        return ""

    @property
    def wording(self) -> Wording:
        scale = "log odds" if self.link.has_reference else f"{self.link.name} scale"
        # With three classes, an output's own class need not become likelier.
        raising = (
            "make class 1 likelier" if self.count == 1 else "raise the odds of one class against another, as labelled"
        )
        return Wording("the class", scale, "the linear predictors", "0.25", raising, "Which covariates matter")

    def against(self, reference: int) -> tuple[np.ndarray, np.ndarray]:
        link, n_classes = self.link, self.family.n_classes
        if whole_number(reference, "reference", least=0) >= n_classes:
            raise InputError(f"reference is {reference}, but the classes are 0 to {n_classes - 1}.")
        if reference and not link.has_reference:
            raise InputError(
                f"The {link.name} link has no reference class. Fit with {Remedy('link', 'logit')} to choose one."
            )
        classes, outputs = np.delete(np.arange(n_classes), reference), np.eye(n_classes)[:, 1:]
        return classes, outputs[classes] - outputs[reference]

    def columns(self, rows: Rows) -> Matrix:
        return rows.x

    def with_columns(self, rows: Rows, columns: Matrix) -> Rows:
        return rows.replace(x=columns)


class Means(Role):
    """Its K outputs are one outcome's locations in the components. The intercepts are the family's own site."""

    name, first_column, dimension = "mean", 1, "component"
    is_concave = has_reference = False
    negligible = 0.1  # in sds of y, or in its log
    absence = f"No covariate moves this fit's means. Fit with {Remedy('regress')} first."

    def __init__(self, family: Responses, link: Link, outcome: Outcome) -> None:
        super().__init__(family, link)
        self.outcome = outcome
        self.site = outcome.sites[SLOPES]
        self.name = predictor_name(outcome.name, len(family.outcomes))
        self._column = f"{REGRESSORS} {outcome.number}"
        self.is_by_visit = outcome.is_by_visit

    @property
    def classes(self) -> np.ndarray:
        return np.arange(self.outcome.point_masses, self.family.n_classes)

    @property
    def sites(self) -> list[str]:
        return [self.outcome.sites[LOCATION], self.site]

    @property
    def comparisons(self) -> np.ndarray:
        return np.eye(self.count) / np.sqrt(self.count)

    @property
    def prefix(self) -> str:
        return f"{self.outcome.prefix}{self.outcome.location_label}:"

    @property
    def wording(self) -> Wording:
        outcome = self.outcome
        target = outcome.name if outcome.prefix else "the response"
        mean = f"the mean of {target}" if outcome.prefix else "the mean"
        raising = f"raise {target}"
        if self.family.n_classes > 1:
            target += " within a class"
            raising += " within that class"
        moved, least = "a class's mean", "0.1 sd of y"
        if outcome.levels or outcome.support.has_trials or outcome.support.bounds:
            moved, least = "the log of a class's odds", "0.1"
        elif outcome.support.is_positive:
            moved, least = "the log of a class's mean", "0.1"
        return Wording(target, "mean", moved, least, raising, f"Which covariates move {mean}", f" in {mean}")

    def against(self, reference: int) -> tuple[np.ndarray, np.ndarray]:
        return self.classes, np.eye(self.count)

    def columns(self, rows: Rows) -> Matrix:
        columns = rows.visits.columns[self._column] if self.is_by_visit and rows.visits is not None else rows.z
        assert columns is not None
        return columns

    def with_columns(self, rows: Rows, columns: Matrix) -> Rows:
        if self.is_by_visit and rows.visits is not None:
            return rows.replace(visits=rows.visits.with_column(self._column, dense_part(columns)))
        return rows.replace(z=columns)

    def weights(self, rows: Rows) -> Tensor:
        weights = rows.frequencies[self.subjects(rows)]
        return weights * self.outcome.observed(rows).is_seen if self.is_by_visit else weights


def roles_of(family: Responses, link: Link) -> dict[str, Role]:
    """Return a model's predictors, by name and in the order of their sites."""
    means = [Means(family, link, outcome) for outcome in family.outcomes if SLOPES in outcome.sites]
    means.sort(key=lambda role: not role.is_by_visit)
    return {role.name: role for role in (*means, Gate(family, link))}
