"""What natural gradients and linear response need of a family's own sites."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import as_factor
from fmvi.guides.factors import Factors
from fmvi.inference.objective.predictors import Derivatives
from fmvi.model.families.base import Family
from fmvi.model.predictor import LinearPredictor


class Totals(NamedTuple):
    """The data's gradient and curvature in a predictor's coefficients, already summed over the rows."""

    gradient: Tensor
    curvature: Tensor


Statistics = tuple[Tensor, Mapping[str, Derivatives | Totals]]


class Curvature(NamedTuple):
    """The derivatives of E log f in the family's f locations, which take in the slopes of any predictors by visit.

    Attributes:
        scores: (f, L, n).
        information: (f, f) minus the Hessian of Σ r E log f.
        with_means: (f, K, n) each row's part of its columns for the components' means, if a predictor moves those.
    """

    scores: Tensor
    information: Tensor
    with_means: Tensor | None = None


class ComponentUpdates(ABC):
    """The updates of one kind of family. Responsibilities r are (L, n), and are multiplied by the weights already.

    For `statistics`, they may be (L, E, n) for E fits. What it returns then has that axis first.
    """

    def __init__(self, family: Family, predictors: Sequence[LinearPredictor]) -> None:
        self.family, self.predictors, self.predictor = family, predictors, next(iter(predictors), None)

    def evaluate(self, q: Factors, rows: Rows) -> tuple[Tensor, Callable[[Tensor], Statistics]]:
        """Return E log f, and what gives the `statistics` for any r. The two may share their work."""
        return self.family.expected_log_density(q, rows), lambda r: self.statistics(q, r, rows)

    @abstractmethod
    def statistics(self, q: Factors, r: Tensor, rows: Rows) -> Statistics:
        """Return the sums over subjects that `targets` needs, and the derivatives in any predictor, by its name."""

    @abstractmethod
    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        """Return where a natural-gradient step of size 1 takes each of the family's sites, with the others held."""

    @abstractmethod
    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> Curvature:
        """Return what linear response needs."""

    def fit_to(self, r: Tensor, rows: Rows) -> Factors:
        """Return the components' factors, fitted roughly to given responsibilities."""
        q = {site: as_factor(prior) for site, prior in self.family.priors.items()}
        statistics, _ = self.statistics(q, r, rows)
        for _sweep in range(3):
            q = self.targets(q, statistics)
        return q
