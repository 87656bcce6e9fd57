"""One fit, taken to its end. The plain loop, `NaturalGradient` and the Lightning module all step a `Run`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.inference.objective.elbo import Elbo, Objective
from fmvi.inference.optimisation import ascent
from fmvi.inference.optimisation.ascent import Progress, Settings, State
from fmvi.inference.optimisation.base import Optimum
from fmvi.inference.optimisation.newton import can_correct, newton_correction
from fmvi.inference.optimisation.relabelling import MAX_RELABELLINGS, are_ordered, put_in_order
from fmvi.inference.optimisation.secants import Point, Secants
from fmvi.model.exponential_family import moved_to
from fmvi.model.specification import Specification

MAX_STEPS = 2000  # a guard against a fit that never ends. Ordinary ones take tens of steps.
MANY_ROWS = 16384  # with fewer, a pass is mostly overhead, and neither a Hessian nor a held curvature saves time
NEAR_NATS = 5.0  # this near its optimum, a large sample's curvature has all but stopped changing
# A pass over many rows or curves is costly, so the prior's scales are updated several times between two passes.
ROWS_A_SWEEP, MOST_SWEEPS = 8192, 12
# On 300 and 500 curves, 6 sweeps save a third to two thirds of the passes. With more, the blocks drift apart.
VALUES_A_SWEEP, MOST_BLOCK_SWEEPS = 1 << 21, 6
# A Hessian costs about two steps. These were tuned on the flights with 3 and 4 classes, where they cut the steps to a
# half or a third. From the best restart they reach the same optimum.
NEWTON_EVERY = 8  # steps, at the most
FIRST_NEWTON = 4  # steps to wait while the gate is at its mean, since those cost a tenth of a Hessian
NEWTON_GAPS = 10.0  # tolerances that must be left to gain
FAST = 3.0  # no Hessian is needed while each step divides the gap by this


class Run:
    """Raises the ELBO of one fit, or of several side by side.

    If it stops with the classes out of order, it sorts them and goes on.

    Args:
        objective: if it is of first order, the run climbs on that until it stops, and then on the exact ELBO.
        newton: whether to add `newton_correction` to the preconditioner, if progress is slow.

    Attributes:
        trace: the ELBO at the start and after each step that raised it.
    """

    def __init__(self, objective: Objective, state: State, settings: Settings, newton: bool = False) -> None:
        self.objective = objective
        self.state = state
        self.settings = settings
        self.newton = newton and not state.best.shape and can_correct(state.best)
        self.trace = [self.elbo]
        self.relabellings = 0
        self._steps_until_newton = FIRST_NEWTON if objective.first_order else 0

    @classmethod
    def at(cls, specification: Specification, rows: Rows, q: Factors, tolerance: float) -> "Run":
        """Return a run from some factors, on their device, with the steps that suit the size of the sample."""
        return cls.of(Objective(specification, rows), q, tolerance)

    @classmethod
    def of(cls, objective: Objective, q: Factors, tolerance: float, earlier: State | None = None) -> "Run":
        """Return a run as `at` does, on any exact objective. It may reuse the secants of an `earlier` state at q."""
        specification = objective.specification
        n_rows = objective.rows.n_rows
        sweeps = min(1 + n_rows // ROWS_A_SWEEP, MOST_SWEEPS)
        if specification.gate.in_blocks:
            sweeps = max(sweeps, min(n_rows * specification.gate.width // VALUES_A_SWEEP, MOST_BLOCK_SWEEPS))
        settings = Settings(tolerance, sweeps)
        if _can_hold_curvature(objective):
            objective, first = _with_own_curvature(replace(objective, first_order=True), q)
        else:
            first = objective(q)
        state = ascent.init(first, settings) if earlier is None else ascent.reevaluated(earlier, first, settings)
        return cls(objective, state, settings, newton=n_rows >= MANY_ROWS)

    @property
    def best(self) -> Elbo:
        """The highest ELBO so far, with its factors."""
        return self.state.best

    @property
    def elbo(self) -> float:
        """The highest ELBO so far in nats, summed over any fits."""
        return float(self.state.progress.elbo.sum())

    @property
    def gap(self) -> float:
        """The estimate of what is left to gain."""
        return float(self.state.progress.gap.sum())

    @property
    def stopped(self) -> bool:
        """Whether no further step on the present objective will help."""
        return bool(self.state.progress.stopped.all())

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to do."""
        is_settled = self.stopped and not self.objective.first_order
        return is_settled and (self.relabellings >= MAX_RELABELLINGS or self._is_ordered)

    def step(self, evaluate: Callable[[Factors], Elbo] | None = None) -> None:
        """Evaluate the ELBO once, by the objective or by `evaluate`. Only relabelling can lower the exact ELBO."""
        if self.objective.first_order and self.stopped:
            self._make_exact()
        elif not self.stopped:
            self._ascend(evaluate or self.objective)
        elif not self.finished:
            self.relabellings += 1
            self._sort(evaluate)

    def climb(self, max_steps: int = MAX_STEPS) -> None:
        """Take steps until the run is `finished`, or `max_steps` have been taken."""
        for _ in range(max_steps):
            if self.finished:
                break
            self.step()

    def finish(self, max_steps: int = MAX_STEPS) -> Optimum:
        """`climb`, and return the `optimum`."""
        self.climb(max_steps)
        return self.optimum()

    def optimum(self) -> Optimum:
        """Return the best factors. If they had to be sorted, they count as converged only if that cost nothing."""
        if self.objective.first_order:
            self._make_exact()
        converged = bool(self.state.progress.converged)
        if not self._is_ordered:
            before = self.elbo
            self._sort()
            converged = converged and self.elbo > before - self.settings.tolerance
        # The factors are views into one vector. BLAS rounds by alignment, and a loaded copy must give the same bits.
        q = {site: factor.map(torch.clone) for site, factor in moved_to(self.best.q, "cpu").items()}
        return Optimum(q, self.elbo, converged, self.best.class_sizes)

    def state_dict(self) -> dict[str, Any]:
        """Return what it has learned beyond its best factors, as numbers and tensors."""
        state = self.state
        return {
            "point": [*state.point],
            "direction": state.direction,
            "progress": [number.item() for number in state.progress],
            "secants": dict(vars(state.secants)),
            "correction": state.correction,
            "first_order": self.objective.first_order,
            "curvature": self.objective.curvature,
            "sweeps": self.settings.sweeps,
            "newton": self.newton,
            "counts": [self.relabellings, self._steps_until_newton],
        }

    @classmethod
    def resumed(cls, objective: Objective, q: Factors, tolerance: float, saved: Mapping[str, Any]) -> "Run":
        """Go on from a `state_dict`, and from the best factors that the run had then."""

        def moved(value: Any) -> Any:
            return value.to(q["beta"].mean.device).clone() if isinstance(value, Tensor) else value

        objective = replace(objective, first_order=saved["first_order"], curvature=moved(saved["curvature"]))
        settings = Settings(tolerance, saved["sweeps"])
        state = replace(
            ascent.init(objective(q), settings),
            point=Point(*map(moved, saved["point"])),
            direction=moved(saved["direction"]),
            progress=Progress(*map(np.array, saved["progress"])),
            secants=Secants(**{name: moved(value) for name, value in saved["secants"].items()}),
            correction=moved(saved["correction"]),
        )
        run = cls(objective, state, settings, saved["newton"])
        run.relabellings, run._steps_until_newton = saved["counts"]
        return run

    @property
    def _is_ordered(self) -> bool:
        return bool(are_ordered(self.best.specification, self.best.q).all())

    def _ascend(self, evaluate: Callable[[Factors], Elbo]) -> None:
        before = self.state
        self.state = ascent.step(before, evaluate, self.settings)
        if self.state.best is before.best:
            return
        self.trace.append(self.elbo)
        self._hold_curvature_if_near()
        self._steps_until_newton -= 1
        is_slow = self.gap > max(NEWTON_GAPS * self.settings.tolerance, before.progress.gap.sum() / FAST)
        if self.newton and self._steps_until_newton <= 0 and is_slow:
            self._renew_hessian()

    def _renew_hessian(self) -> None:
        """Begin afresh with the Hessian, and with the present curvature in place of one that was held."""
        self._steps_until_newton = NEWTON_EVERY
        best = self.best
        if self.objective.curvature is not None:
            self.objective, best = _with_own_curvature(self.objective, best.q)
        fresh = replace(self.state, correction=newton_correction(best), secants=Secants.none(self.state.direction))
        self.state = ascent.reevaluated(fresh, best, self.settings)

    def _make_exact(self) -> None:
        self.objective = replace(self.objective, first_order=False, curvature=None)
        self.state = ascent.reevaluated(self.state, self.objective(self.best.q), self.settings)
        self.trace.append(self.elbo)
        self._hold_curvature_if_near()

    def _hold_curvature_if_near(self) -> None:
        if self.objective.curvature is None and self.gap < NEAR_NATS and _can_hold_curvature(self.objective):
            self.objective = replace(self.objective, curvature=self.best.gate_curvature)

    def _sort(self, evaluate: Callable[[Factors], Elbo] | None = None) -> None:
        self.objective = replace(self.objective, curvature=None)
        self.state = replace(self.state, correction=None)
        specification, q = self.best.specification, self.best.q
        elbo = (evaluate or self.objective)(put_in_order(specification, q))
        self.state = ascent.reevaluated(self.state, elbo, self.settings, afresh=~are_ordered(specification, q))
        self.trace = [self.elbo]


def _with_own_curvature(objective: Objective, q: Factors) -> tuple[Objective, Elbo]:
    """Return the objective with the gate's curvature held at what it is at q, and its value there."""
    elbo = replace(objective, curvature=None)(q)
    return replace(objective, curvature=elbo.gate_curvature), elbo


def _can_hold_curvature(objective: Objective) -> bool:
    """Say whether the gate's variances are small and its curvature changes slowly, and a pass is costly."""
    specification = objective.specification
    return objective.rows.n_rows >= MANY_ROWS and specification.coarse and not specification.in_blocks
