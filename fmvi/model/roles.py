"""What each linear predictor is for. All that differs between the gate and the means is said here."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, whole_number
from fmvi.design.rows import Rows
from fmvi.design.visits import REGRESSORS, predictor_name
from fmvi.linalg.indexed import Matrix
from fmvi.model.families import Family
from fmvi.model.families.support import SUCCESSES, Support
from fmvi.model.links import Link
from fmvi.model.outcomes.base import LOCATION, SLOPES, Outcome
from fmvi.model.outcomes.joint import Joint
from fmvi.model.sites import SLOPE, scale_site_of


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
    part_of_rows: ClassVar[str]  # that holds its columns
    is_by_visit: ClassVar[bool] = False  # whether it has a value at each visit, and not one for each subject
    first_column: ClassVar[int]  # the first whose coefficient that site holds
    is_concave: ClassVar[bool]  # whether a class's log likelihood is sure to be concave in it
    has_reference: ClassVar[bool]  # whether an output compares classes, and is not one class's own
    negligible: ClassVar[float]  # an effect, in the predictor's `unit`s
    dimension: ClassVar[str]  # what ArviZ calls its outputs
    absence: ClassVar[str]  # why a fit would have no such predictor

    def __init__(self, family: Family, link: Link) -> None:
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

    def columns(self, rows: Rows) -> Matrix:
        """Return the columns that its `site` multiplies."""
        return getattr(rows, self.part_of_rows)

    def weights(self, rows: Rows) -> Tensor:
        """Return how much each row of its `columns` counts."""
        return rows.frequencies

    def with_columns(self, rows: Rows, columns: Matrix) -> Rows:
        """Return the rows with other such columns."""
        return rows.replace(**{self.part_of_rows: columns})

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

    name, site, part_of_rows, first_column, dimension = "gate", "beta", "x", 0, "cls"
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


class Means(Role):
    """Its K outputs are the components' means, or their logs. The intercepts are the family's own locations."""

    name, site, part_of_rows, first_column, dimension = "mean", SLOPE, "z", 1, "component"
    is_concave = has_reference = False
    negligible = 0.1  # in sds of y, or in its log
    absence = f"No covariate moves this fit's means. Fit with {Remedy('regress')} first."

    @property
    def classes(self) -> np.ndarray:
        return np.arange(self.family.point_masses, self.family.n_classes)

    @property
    def sites(self) -> list[str]:
        return [self.family.ordered_site, self.site]

    @property
    def comparisons(self) -> np.ndarray:
        return np.eye(self.count) / np.sqrt(self.count)

    @property
    def prefix(self) -> str:
        label = self.family.parameters[self.family.ordered_site].label
        return f"log_{label}:" if self.family.support.is_positive else f"{label}:"

    @property
    def wording(self) -> Wording:
        return self._wording_for("the response", self.family.support, " in the mean")

    def _wording_for(self, response: str, support: Support, suffix: str) -> Wording:
        target, raising = response, f"raise {response}"
        if self.family.n_classes > 1:
            target, raising = f"{target} within a class", f"{raising} within that class"
        moved, least = "a class's mean", "0.1 sd of y"
        if support.is_positive:
            moved, least = f"the log of a class's {'odds' if support.has_trials else 'mean'}", "0.1"
        return Wording(
            target, "mean", moved, least, raising, f"Which covariates move{suffix.removeprefix(' in')}", suffix
        )

    def against(self, reference: int) -> tuple[np.ndarray, np.ndarray]:
        return self.classes, np.eye(self.count)


class Course(Means):
    """The means of one outcome of a `Joint` family, at each visit."""

    is_by_visit = True
    family: Joint

    def __init__(self, family: Joint, link: Link, outcome: Outcome) -> None:
        super().__init__(family, link)
        self.outcome, self.site = outcome, outcome.sites[SLOPES]
        self.name = predictor_name(outcome.name, len(family.outcomes))

    @property
    def classes(self) -> np.ndarray:
        return np.arange(self.outcome.point_masses, self.family.n_classes)

    @property
    def sites(self) -> list[str]:
        return [self.outcome.sites[LOCATION], self.site]

    @property
    def prefix(self) -> str:
        return f"{self.outcome.prefix}{self.outcome.location_label}:"

    @property
    def wording(self) -> Wording:
        name, support = self.outcome.name, SUCCESSES if self.outcome.levels else self.outcome.support
        if not self.outcome.prefix:
            return self._wording_for("the response", support, " in the mean")
        return self._wording_for(name, support, f" in the mean of {name}")

    def columns(self, rows: Rows) -> Matrix:
        return rows.extras[f"{REGRESSORS} {self.outcome.number}"].flatten(0, 1)

    def weights(self, rows: Rows) -> Tensor:
        return (rows.frequencies[:, None] * self.outcome.visits(rows).is_seen).flatten()


def roles_of(family: Family, link: Link) -> dict[str, Role]:
    """Return the predictors that a family could have, by name and in the order of their sites."""
    means: list[Role] = [Means(family, link)]
    if isinstance(family, Joint):
        means = [Course(family, link, outcome) for outcome in family.outcomes if SLOPES in outcome.sites]
    return {role.name: role for role in (*means, Gate(family, link))}
