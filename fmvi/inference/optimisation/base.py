"""One optimisation of the ELBO from one start, whichever engine takes the steps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.inference.optimisation.ranking import merit
from fmvi.inference.optimisation.relabelling import is_ordered, put_in_order
from fmvi.model.exponential_family import moved_to
from fmvi.model.sites import components
from fmvi.model.specification import Specification

SMALL_VALUES = 1 << 15  # of a design
MAX_RELABELLINGS = 3  # classes with the same mean could swap for ever
SAME_CLASSES = 0.003  # the mean absolute difference between two runs' responsibilities


class Optimum(NamedTuple):
    """A fitted mean field, with its classes in order.

    Attributes:
        class_sizes: Σ r, (L,).
        alternatives: the other optima that restarts found, if their ELBO came close.
        covariance: of all the sites' locations, from a guide that learns it.
        restarts: the ELBO at each step of each.
    """

    q: Factors
    elbo: float
    converged: bool
    class_sizes: np.ndarray
    alternatives: Sequence[Factors] = ()
    covariance: Tensor | None = None
    restarts: Sequence[list[float]] = ()


class Optimisation(ABC):
    """Raises the ELBO on the whole sample. If it stops with the classes out of order, it sorts them and goes on.

    A subclass takes the steps, and keeps these attributes up to date.

    Attributes:
        tolerance: it stops when no more than this many nats seem left to gain.
        elbo, gap: the highest ELBO so far, and the estimate of what is left to gain.
        trace: the ELBO at the start and after each step that raised it.
        stopped: no further step will help. `converged` says whether that is because of the tolerance.
    """

    at_once: ClassVar[int] = 1  # how many runs `step_all` gains by taking together
    stride: ClassVar[int] = 1  # and how many steps of each
    elbo: float
    gap: float
    trace: list[float]
    stopped: bool
    converged: bool

    def __init__(self, specification: Specification, tolerance: float) -> None:
        self.specification, self.tolerance, self.relabellings = specification, tolerance, 0

    @classmethod
    @abstractmethod
    def begin(cls, specification: Specification, rows: Rows, start: Factors | np.ndarray, tolerance: float) -> Self:
        """Start at given factors, or at factors that are fitted roughly to given classes, (n,)."""

    @property
    @abstractmethod
    def q(self) -> Factors:
        """The best factors so far."""

    @property
    @abstractmethod
    def class_sizes(self) -> np.ndarray:
        """Their Σ r, (L,)."""

    @property
    def components(self) -> Factors:
        """The part of `q` that describes the components."""
        return components(self.q)

    @property
    def merit(self) -> float:
        """What runs are ranked by."""
        return merit(self.elbo, self.class_sizes, self.specification.family.point_masses)

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to do."""
        return self.stopped and (self.relabellings >= MAX_RELABELLINGS or self.is_ordered)

    @property
    def is_ordered(self) -> bool:
        """Whether its classes are in order, or need not be."""
        return is_ordered(self.specification, self.components)

    @property
    def is_compiled(self) -> bool:
        """Whether its work frees the interpreter, so that threads can share several runs."""
        return False

    def step(self) -> None:
        """Take one step. The ELBO does not fall, unless the step is a relabelling."""
        if not self.stopped:
            self._step()
        elif not self.finished:
            self._relabel()

    def sort_early(self) -> None:
        """Put its classes in order on the way, since the ELBO depends on which is first. One relabelling is spared."""
        if self.relabellings < MAX_RELABELLINGS - 1 and not self.is_ordered:
            self._relabel()

    @classmethod
    def step_all(cls, runs: Sequence[Self], count: int = 1) -> None:
        """Take up to `count` steps in each of several runs on the same rows."""
        for run in [*runs] * count:
            run.step()

    def optimum(self) -> Optimum:
        """Return the best factors. If they had to be sorted, they count as converged only if that cost nothing."""
        converged, before = self.converged, self.elbo
        if not self.is_ordered:
            self._sort()
            converged = converged and self.elbo > before - self.tolerance
        return Optimum(moved_to(self.q, "cpu"), self.elbo, converged, self.class_sizes)

    def is_near(self, other: Self, nats: float) -> bool:
        """Say whether it has come to the other's optimum: whether their components' KL divergence is below `nats`."""
        pairs = zip(self.components.values(), other.components.values(), strict=True)
        return sum(float(own.kl(theirs)) for own, theirs in pairs) < nats

    @abstractmethod
    def for_larger_sample(self, ratio: float) -> Factors:
        """Return a start for a sample that is `ratio` times as large."""

    def _relabel(self) -> None:
        self.relabellings += 1
        self._sort()

    def _sort(self) -> None:
        self._restart(put_in_order(self.specification, self.q))

    @abstractmethod
    def _step(self) -> None:
        """Try to raise the ELBO."""

    @abstractmethod
    def _restart(self, q: Factors) -> None:
        """Move to q, and forget the earlier steps."""


def is_small(rows: Rows) -> bool:
    """Say whether a pass over the rows is so short that a second thread would cost it more than it saves."""
    return rows.x.numel() <= SMALL_VALUES


def default_tolerance(n: float) -> float:
    """Return nats: far less than the half that one posterior sd of one parameter costs, and above float32's noise."""
    return float(np.clip(2e-7 * n, 1e-5, 0.05))


def noisy_tolerance(n: float) -> float:
    """Return how many nats may be left to gain by an optimiser whose steps are noisy."""
    return max(0.5, 1e-4 * n)
