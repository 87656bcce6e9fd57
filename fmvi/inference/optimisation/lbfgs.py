"""Natural-gradient steps on the whole sample, accelerated and never downhill.

Plain steps crawl where classes overlap, as EM does. This is L-BFGS with the plain step as its preconditioner
(the QN2 of Jamshidian and Jennrich, 1997), under a backtracking line search.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import side_by_side
from fmvi.guides.factors import Factors
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import Optimisation
from fmvi.inference.optimisation.initialisation import factors_for_classes
from fmvi.inference.optimisation.newton import can_correct, newton_correction
from fmvi.linalg.dense import flatten, unflatten
from fmvi.model.exponential_family import moved_to
from fmvi.model.specification import Specification

MEMORY = 15  # secants, within the usual 3 to 20
MEMORY_VALUES = 1 << 25  # fewer secants are kept when the covariance is large
LONGEST_LOG_STEP = 5.0  # a factor of 150 in a positive site
SMALLEST_STEP = 1e-6  # a share of the plain step, below which a line search has failed
FINE_TOLERANCE = 1e-3  # nats. A finer one, such as a small sample's default, must be met twice running.
SAVED_NUMBERS = ("gap", "step_size", "converged", "stopped", "relabellings", "newton_in")
# A Hessian costs about two steps. These were tuned on the flights with 3 and 4 classes, where they cut the steps to a
# half or a third. From the best restart they reach the same optimum.
NEWTON_EVERY = 8  # steps, at the most
NEWTON_GAPS = 10.0  # tolerances that must be left to gain
FAST = 3.0  # no Hessian is needed while each step divides the gap by this


class _Point(NamedTuple):
    """Flat coordinates, the gradient and the plain step, or their changes between two points."""

    position: Tensor
    gradient: Tensor
    plain_step: Tensor

    @classmethod
    def at(cls, elbo: Elbo, sweeps: int) -> "_Point":
        """Return the point of an ELBO, with its leading axis if it has one."""
        q, settled = elbo.q, elbo.settled_targets(sweeps)
        position = _joined((factor.coordinates() for factor in q.values()), elbo.shape)
        gradient = _joined((factor.gradient(elbo.targets[site]) for site, factor in q.items()), elbo.shape)
        return cls(position, gradient, _joined((f.coordinates() for f in settled.values()), elbo.shape) - position)


class LBFGS(Optimisation):
    """Each step evaluates the ELBO at one proposal, and keeps it if it is no lower.

    Args:
        first: the ELBO at the start.
        evaluate: gives the ELBO at other factors.
        sweeps: how often a plain step lets coefficients and their prior's scales adjust to each other.
        newton: whether to add `newton_correction` to the preconditioner, if progress is slow.

    Attributes:
        best: the highest ELBO so far.
        step_size: the next step's share of its direction, which `scale` multiplies.
    """

    at_once = 16  # which keeps the work on a subsample near the cache
    scale = 1.0
    _secants: deque[tuple[_Point, float]]
    _direction: Tensor | None  # None while falling back on plain steps
    _correction: Tensor | None

    def __init__(
        self, first: Elbo, evaluate: Callable[[Factors], Elbo], tolerance: float, sweeps: int = 1, newton: bool = False
    ) -> None:
        super().__init__(first.specification, tolerance)
        self.evaluate, self.sweeps, self.step_size = evaluate, sweeps, 1.0
        self.newton = newton and can_correct(first)
        self._begin_at(first)

    @classmethod
    def begin(
        cls,
        specification: Specification,
        rows: Rows,
        start: Factors | np.ndarray,
        tolerance: float,
        device: torch.device | str = "cpu",
    ) -> Self:
        q = factors_for_classes(specification, rows, start) if isinstance(start, np.ndarray) else start
        evaluate = partial(Elbo.at, specification, rows=rows.to(device) if rows.x.numel() <= MEMORY_VALUES else rows)
        return cls(evaluate(moved_to(q, device)), evaluate, tolerance)

    @property
    def q(self) -> Factors:
        return self.best.q

    @property
    def class_sizes(self) -> np.ndarray:
        return self.best.sums["class_sizes"].cpu().numpy()

    def for_larger_sample(self, ratio: float) -> Factors:
        return self.best.with_spreads_of_larger_sample(ratio)

    def state(self) -> dict[str, Any]:
        """Return what it has learned beyond `best`, as numbers and lists of tensors."""
        secants = [[*secant, curvature] for secant, curvature in self._secants]
        return {name: getattr(self, name) for name in SAVED_NUMBERS} | {
            "secants": secants,
            "direction": self._direction,
            "correction": self._correction,
        }

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Go on from where `state` was called. `best` must be the same as it was then."""
        device = self._point.position.device
        vars(self).update({name: state[name] for name in SAVED_NUMBERS if name in state})
        correction = state.get("correction") if self.newton else None
        self._correction = None if correction is None else correction.to(device)
        self._secants = deque((_Point(*(part.to(device) for part in parts)), last) for *parts, last in state["secants"])
        self._direction = None if state["direction"] is None else state["direction"].to(device)

    @classmethod
    def step_all(cls, runs: Sequence[Self], count: int = 1) -> None:
        moving = [run for run in runs if not run.stopped]
        together = moving if len(moving) > 1 and count == 1 else []
        super().step_all([run for run in runs if run not in together], count)
        if together:
            elbo = together[0].evaluate(side_by_side([run._proposal() for run in together]))
            points = _Point.at(elbo, together[0].sweeps)
            for k, run in enumerate(together):
                run._judge(elbo[k], _Point(*(part[k] for part in points)))

    def _step(self) -> None:
        self._judge(self.evaluate(self._proposal()))

    def _judge(self, elbo: Elbo, point: _Point | None = None) -> None:
        """Move to a proposal if it is no lower, and otherwise shorten the next step."""
        if elbo.value > -math.inf and elbo.value >= self.elbo:
            self._accept(elbo, self._point, point)
            self.trace.append(elbo.value)
            return
        self.step_size = min(self.step_size / 3, 1.0)
        if self._direction is not None and self.step_size < 0.1:
            self._secants.clear()
            self._direction, self.step_size = None, 0.5
        if self._direction is None and (self.gap < self.tolerance or self.step_size < SMALLEST_STEP):
            self.stopped, self.converged = True, self.gap < self.tolerance

    def _restart(self, q: Factors) -> None:
        self._begin_at(self.evaluate(q))

    def _begin_at(self, elbo: Elbo) -> None:
        self._secants, self._correction, self.newton_in = deque(), None, 0
        self.gap, self.trace = math.inf, [elbo.value]
        self._accept(elbo, None)

    def _proposal(self) -> Factors:
        q, size = self.q, self.step_size * self.scale
        if self._direction is None:
            return self.best.natural_step(size)
        # The logarithms of positive sites go only so far that rounding cannot pass for a higher ELBO.
        changes = _split(self._direction, q)
        logs = _joined(changes[site] for site in q if q[site].log_power)
        longest = float(logs.abs().max()) if logs.numel() else 0.0
        position = self._point.position + (min(size, LONGEST_LOG_STEP / longest) if longest else size) * self._direction
        return {site: q[site].from_coordinates(*pair) for site, pair in _split(position, q).items()}

    def _accept(self, elbo: Elbo, previous: _Point | None, point: _Point | None = None) -> None:
        self.best, self.elbo = elbo, elbo.value
        self._point = point = point or _Point.at(elbo, self.sweeps)
        concave = previous is None or self._remember(previous, point)
        previous_gap, self.newton_in = self.gap, self.newton_in - 1
        direction, slope, self.gap = self._aim(point)
        if self.newton and self.newton_in <= 0 and self.gap > max(NEWTON_GAPS * self.tolerance, previous_gap / FAST):
            self._correction, self.newton_in = newton_correction(elbo), NEWTON_EVERY
            self._secants.clear()
            direction, slope, self.gap = self._aim(point)

        self._direction = direction if slope > 0 else None
        # Where the ELBO curves upward, as it does near a saddle, steps must grow to get away.
        self.step_size = 1.0 if concave or not slope > 0 else min(2 * max(self.step_size, 1.0), 64.0)
        # One small estimate may only mean that the slow directions have not been seen yet.
        leeway = 1 if self.tolerance < FINE_TOLERANCE else 10
        confirmed = max(self.gap, previous_gap / leeway) < self.tolerance or self.gap < self.tolerance / 1000
        self.converged = self.stopped = confirmed

    def _aim(self, point: _Point) -> tuple[Tensor, float, float]:
        """Return the next direction, the ELBO's slope along it, and the estimate of what is left to gain."""
        direction = self._quasi_newton_direction(point)
        slope, plain_slope = self._dots(point.gradient, direction, point.plain_step)
        if not slope > 0:
            self._secants.clear()
            direction, slope = point.plain_step, plain_slope
        return direction, slope, max(abs(slope), abs(plain_slope)) / 2

    def _remember(self, old: _Point, new: _Point) -> bool:
        """Keep the secant if the ELBO is concave along it, and say whether it is."""
        secant = _Point(new.position - old.position, old.gradient - new.gradient, old.plain_step - new.plain_step)
        (curvature,) = self._dots(secant.position, secant.gradient)
        if curvature > 0:
            self._secants.append((secant, curvature))
            if len(self._secants) > min(MEMORY, max(MEMORY_VALUES // len(secant.position), 3)):
                self._secants.popleft()
        return curvature > 0

    def _quasi_newton_direction(self, point: _Point) -> Tensor:
        gradient, direction = point.gradient.clone(), point.plain_step.clone()
        shares = []
        for secant, curvature in reversed(self._secants):
            shares.append(secant.position @ gradient / curvature)  # a tensor, so that the host does not wait for it
            gradient.addcmul_(secant.gradient, shares[-1], value=-1)
            direction.addcmul_(secant.plain_step, shares[-1], value=-1)
        if self._correction is not None:
            positions = _split(torch.arange(len(gradient), device="cpu"), self.q)
            places = flatten(location for location, _ in positions.values())[: len(self._correction)]
            direction[places] += self._correction @ (gradient[places] @ self._correction)
        for (secant, curvature), share in zip(self._secants, reversed(shares), strict=True):
            direction.addcmul_(secant.position, share - secant.gradient @ direction / curvature)
        return direction

    def _dots(self, first: Tensor, *others: Tensor) -> list[float]:
        """Return inner products that decide a branch, so that all processes must have the same."""
        return self.best.rows.processes.agree(torch.stack([first @ other for other in others])).tolist()


def _joined(pairs: Iterable[tuple[Tensor, Tensor]], fits: Sequence[int] = ()) -> Tensor:
    tensors = (tensor for pair in pairs for tensor in pair)
    return torch.cat([tensor.reshape(*fits, tensor.shape[len(fits) :].numel()) for tensor in tensors], dim=-1)


def _split(position: Tensor, like: Factors) -> dict[str, tuple[Tensor, Tensor]]:
    tensors = iter(unflatten(position, [tensor for factor in like.values() for tensor in factor.tensors().values()]))
    return {site: (next(tensors), next(tensors)) for site in like}
