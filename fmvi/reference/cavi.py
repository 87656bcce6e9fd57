"""Coordinate ascent, with Anderson acceleration and a line search. The ELBO never falls."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.inference.direct import fit_directly
from fmvi.inference.estimate import Estimate
from fmvi.inference.optimisation.base import Optimisation
from fmvi.inference.options import Options
from fmvi.model.assembly import Source
from fmvi.model.sites import components
from fmvi.model.specification import Specification
from fmvi.reference.mean_field import CaviState, MeanField, Point

MEMORY = 8  # sweeps that an extrapolation draws on
WINDOW = 4  # steps that must together gain less than the tolerance
LONGEST_EXTRAPOLATION = 3.0
SAME_CLASSES = 0.003  # the mean absolute difference between two runs' responsibilities
SMALLEST_STEP = 1e-6
ROUNDING = 1e-4  # nats that the ELBO may be off by, where its terms are large


class CoordinateAscent(Optimisation):
    """One run of CAVI from one start. Its `gap` is the mean gain of the last few steps.

    Attributes:
        point: the present point.
    """

    def __init__(self, specification: Specification, field: MeanField, start: CaviState, tolerance: float) -> None:
        super().__init__(specification, tolerance)
        self.field = field
        self._begin_at(start)

    @classmethod
    def begin(cls, specification: Specification, rows: Rows, start: Factors | np.ndarray, tolerance: float) -> Self:
        field, identity = MeanField(specification, rows), np.eye(specification.family.n_classes)
        state = field.start(identity[:, start]) if isinstance(start, np.ndarray) else field.from_factors(start)
        return cls(specification, field, state, tolerance)

    @property
    def q(self) -> Factors:
        return self.field.to_factors(self.point.state)

    @property
    def components(self) -> Factors:
        return components(self.field.components.to_factors(self.point.state.components))

    @property
    def class_sizes(self) -> np.ndarray:
        return self.point.r.sum(axis=1)

    def is_near(self, other: Self, nats: float) -> bool:
        # Two optima can share their components and differ in the gate. Here r is at hand, and shows that cheaply.
        return np.abs(self.point.r - other.point.r).mean() < SAME_CLASSES and super().is_near(other, nats)

    def _step(self) -> None:
        moved = self._sweep()
        if moved is not None:
            self.point, self.elbo = moved, moved.elbo
            self.trace.append(self.elbo)
            self.gap = (self.elbo - self.trace[-1 - WINDOW]) / WINDOW if len(self.trace) > WINDOW else np.inf
        # A line search that finds no way up is a failure.
        self.converged = moved is not None and WINDOW * self.gap < self.tolerance
        self.stopped = moved is None or self.converged

    def _restart(self, q: Factors) -> None:
        self._begin_at(self.field.from_factors(q))

    def _begin_at(self, state: CaviState) -> None:
        self.point = self.field.evaluate(state)
        self.elbo, self.gap, self.trace = self.point.elbo, np.inf, [self.point.elbo]
        self.stopped = self.converged = False
        self._memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)  # where sweeps went, and how far

    def _sweep(self) -> Point | None:
        try:
            bold = self.field.bold_sweep(self.point)
        except np.linalg.LinAlgError:
            return self._shortened(None)
        return self._extrapolate(bold.pack()) or self._shortened(self._attempt(lambda: bold))

    def _extrapolate(self, swept: np.ndarray) -> Point | None:
        """Return the blend of recent sweeps that would move least (Anderson, 1965), if it is no lower."""
        state = self.point.state
        movement = swept - state.pack()
        self._memory.append((swept, movement))
        if len(self._memory) == 1:
            return None
        ends, movements = np.diff(self._memory, axis=0).transpose(1, 0, 2)
        gram = movements @ movements.T
        ridge = np.diag(1e-8 * gram.diagonal() + 1e-300)
        jump = -np.linalg.solve(gram + ridge, movements @ movement) @ ends
        if (movement + jump) @ movement < 0:
            jump = -jump  # The fixed point behind us is a saddle: go the other way.
        # The components go only so far that rounding cannot pass for a higher ELBO.
        jump /= max(np.abs(jump[: len(state.components)]).max() / LONGEST_EXTRAPOLATION, 1.0)
        for share in (1.0, 0.3):
            landed = self._attempt(partial(state.unpack, swept + share * jump))
            if landed is not None and landed.elbo >= self.point.elbo:
                return landed
        self._memory = deque([(swept, movement)], maxlen=MEMORY)
        return None

    def _shortened(self, moved: Point | None) -> Point | None:
        """Return `moved`, or if that is lower, a sweep whose step is halved until the ELBO does not fall."""
        point, step = self.point, 1.0
        while moved is None or moved.elbo < point.elbo:
            step /= 2
            if moved is not None and moved.elbo > point.elbo - 1e-13 * abs(point.elbo):
                return point
            if step < SMALLEST_STEP:
                return point if moved is not None and moved.elbo > point.elbo - ROUNDING else None
            moved = self._attempt(partial(self.field.sweep, point, step))
        return moved

    def _attempt(self, propose: Callable[[], CaviState]) -> Point | None:
        """Evaluate a proposal, or return None if it has left the region where the arithmetic holds."""
        try:
            with np.errstate(all="ignore"):
                point = self.field.evaluate(propose())
        except np.linalg.LinAlgError:
            return None
        return point if np.isfinite(point.elbo) else None


def fit_cavi(source: Source, options: Options) -> Estimate:
    """The CAVI engine."""
    return fit_directly(CoordinateAscent, "cavi", source.for_process(), options)
