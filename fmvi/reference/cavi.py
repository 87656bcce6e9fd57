"""The CAVI engine: `kernels.ascent` as an `Optimisation`."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch

from fmvi._utils.process_group import SINGLE_PROCESS
from fmvi._utils.workers import in_parallel
from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.inference.direct import fit_directly
from fmvi.inference.estimate import Estimate
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.objective.fused import is_narrow
from fmvi.inference.optimisation.base import SAME_CLASSES, Optimisation
from fmvi.inference.optimisation.lbfgs import LBFGS
from fmvi.inference.optimisation.relabelling import are_ordered
from fmvi.inference.options import Options
from fmvi.kernels import cache
from fmvi.kernels.ascent import WINDOW, Memory, Point, advance, evaluate
from fmvi.model.assembly import Source
from fmvi.model.outcomes.joint import Joint
from fmvi.model.specification import Specification
from fmvi.reference.mean_field import MeanField

MEMORY = 8  # sweeps that an extrapolation draws on
MOST_VALUES = 1 << 20  # of a design. With more, the threads do better to share each pass, as they do under L-BFGS.
MOST_RECORDS = 1000  # CAVI takes half of L-BFGS's time on 200, and may take longer than it on 2,000


class CoordinateAscent(Optimisation):
    """One run of CAVI from one start. Its `gap` is the mean gain of the last few steps.

    Attributes:
        point: the present point.
    """

    at_once, stride = 16, 6
    point: Point
    _memory: Memory

    def __init__(self, mean_field: MeanField, rows: Rows, start: np.ndarray, tolerance: float) -> None:
        super().__init__(mean_field.specification, tolerance)
        self.mean_field, self.rows = mean_field, rows
        self._begin_at(start)

    @classmethod
    def begin(cls, specification: Specification, rows: Rows, start: Factors | np.ndarray, tolerance: float) -> Self:
        own = MeanField.of(specification, rows)
        assert own is not None
        vector = own.start(rows, start) if isinstance(start, np.ndarray) else own.from_factors(start)
        return cls(own, rows, vector, tolerance)

    @property
    def q(self) -> Factors:
        return self.mean_field.to_factors(self.point)

    @property
    def class_sizes(self) -> np.ndarray:
        return self.point.sums.class_sizes

    @property
    def is_ordered(self) -> bool:
        if self.mean_field.field.needs_python:
            return super().is_ordered
        return not self.specification.ordered or are_ordered(*self.mean_field.location_moments(self.point))

    @property
    def is_compiled(self) -> bool:
        return cache.is_ready() and not self.mean_field.field.needs_python

    def is_near(self, other: Self, nats: float) -> bool:
        if not self.mean_field.field.needs_python:  # a part of the divergence, which needs no factors to be made
            (mean, _), (theirs, variance) = (self.mean_field.location_moments(run.point) for run in (self, other))
            if np.sum((mean - theirs) ** 2 / variance) / 2 > 2 * nats:
                return False
        # Two optima can share their components and differ in the gate. Here r is at hand, and shows that cheaply.
        return np.abs(self.point.sums.r - other.point.sums.r).mean() < SAME_CLASSES and super().is_near(other, nats)

    def for_larger_sample(self, ratio: float) -> Factors:
        return Elbo.at(self.specification, self.q, self.rows).with_spreads_of_larger_sample(ratio)

    @classmethod
    def step_all(cls, runs: Sequence[Self], count: int = 1) -> None:
        moving = [run for run in runs if not run.stopped]
        super().step_all([run for run in runs if run.stopped], 1)
        in_parallel(lambda run: run._advance(count), moving, fewest=2, alone=not runs[0].is_compiled)

    def _step(self) -> None:
        self._advance(1)

    def _advance(self, count: int) -> None:
        known = self.trace[-WINDOW:]
        trace = np.array(known + [0.0] * count)
        self.point, length, has_failed = advance(
            self.mean_field.field, self.point, self._memory, trace, len(known), float(self.tolerance)
        )
        self.trace += trace[len(known) : length].tolist()
        self.elbo = self.trace[-1]
        self.gap = (self.elbo - self.trace[-1 - WINDOW]) / WINDOW if len(self.trace) > WINDOW else np.inf
        self.converged = not has_failed and WINDOW * self.gap < self.tolerance
        self.stopped = has_failed or self.converged

    def _restart(self, q: Factors) -> None:
        self._begin_at(self.mean_field.from_factors(q))

    def _begin_at(self, vector: np.ndarray) -> None:
        self.point = evaluate(self.mean_field.field, vector)
        self.elbo, self.gap, self.trace = float(self.point.elbo), np.inf, [float(self.point.elbo)]
        self.stopped = self.converged = False
        self._memory = Memory(np.zeros((MEMORY, len(vector))), np.zeros((MEMORY, len(vector))), np.zeros(1, np.int64))


def begin_fastest(
    specification: Specification,
    rows: Rows,
    start: Factors | np.ndarray,
    tolerance: float,
    device: torch.device | str = "cpu",
) -> Optimisation:
    """Begin by CAVI if it covers the model and the rows are few, and else by L-BFGS on a device."""
    is_local = rows.processes is SINGLE_PROCESS and rows.x.device.type == "cpu"
    is_small = sum(part.numel() for part in (rows.x, rows.z) if part is not None) <= MOST_VALUES
    is_small &= is_narrow(specification)
    is_small &= not isinstance(specification.family, Joint) or len(rows) <= MOST_RECORDS
    if is_local and is_small and MeanField.of(specification, rows):
        return CoordinateAscent.begin(specification, rows, start, tolerance)
    return LBFGS.begin(specification, rows, start, tolerance, device)


def fit_cavi(source: Source, options: Options) -> Estimate:
    """The CAVI engine."""
    return fit_directly(CoordinateAscent.begin, "cavi", source.for_process(), options)
