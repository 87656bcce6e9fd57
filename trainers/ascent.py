"""Whole-sample ascent: natural-gradient steps, accelerated and never downhill.

Plain steps crawl where classes overlap, as EM does. This is L-BFGS with the plain step as its preconditioner
(the QN2 of Jamshidian and Jennrich, 1997), under a backtracking line search.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fmvi.model.factors import Factors
from fmvi.model.ordering import MAX_RELABELLINGS, is_ordered, put_in_order
from fmvi.trainers.bound import Evaluation

MEMORY = 15
MEMORY_VALUES = 1 << 25  # fewer secants are kept when the covariance is large
LONGEST_LOG_STEP = 5.0
SMALLEST_STEP = 1e-6
NUMBERS = ("gap", "step_size", "converged", "finished", "_relabellings")


class _Point(NamedTuple):
    """Flat coordinates, the gradient and the plain step, or their changes between two points."""

    position: Tensor
    gradient: Tensor
    plain_step: Tensor


class Ascent:
    """Told the evaluation at its last proposal, proposes the next point.

    Args:
        tolerance: stop when no more than this many nats seem left to gain.
        sweeps: how often a plain step lets β and its prior's scales adjust to each other.

    Attributes:
        best: the highest evaluation so far.
        gap: the estimate of what is left to gain, in nats.
        finished: no further proposal will help. `converged` says whether that is because of the tolerance.
    """

    def __init__(self, tolerance: float, sweeps: int = 1) -> None:
        self.tolerance = tolerance
        self.sweeps = sweeps
        self.best: Evaluation | None = None
        self.gap = float("inf")
        self.step_size = 1.0
        self.converged = False
        self.finished = False
        self._relabellings = 0
        self._secants: deque[tuple[_Point, float]] = deque()
        self._point: _Point | None = None
        self._direction: Tensor | None = None  # None while falling back on plain natural-gradient steps

    def advance(self, evaluation: Evaluation) -> Factors:
        """Return the factors to evaluate next, or the best ones once finished."""
        if self.best is None or (evaluation.is_finite and evaluation.elbo >= self.best.elbo):
            self._accept(evaluation)
        else:
            self._retreat()
        assert self.best is not None
        assert self._point is not None
        specification = self.best.specification
        if self.finished and self._relabellings < MAX_RELABELLINGS and not is_ordered(specification, self.best.q):
            return self._start_again(put_in_order(specification, self.best.q))
        if self.finished:
            return self.best.q
        if self._direction is None:
            return self.best.natural_step(self.step_size)
        return self._along_direction(self.best.q, self._point.position, self._direction)

    def progress(self) -> dict[str, Any]:
        """Return all that `resume` needs."""
        return {name: getattr(self, name) for name in NUMBERS} | {
            "best": self.best and self.best.q,
            "secants": [*self._secants],
            "point": self._point,
            "direction": self._direction,
        }

    def resume(self, progress: dict[str, Any], evaluate: Callable[[Factors], Evaluation], device: torch.device) -> None:
        """Go on from where `progress` was called."""

        def point(parts: Iterable[Tensor]) -> _Point:
            return _Point(*(part.to(device) for part in parts))

        vars(self).update({name: progress[name] for name in NUMBERS})
        self.best = progress["best"] and evaluate(progress["best"])
        self._secants = deque((point(secant), curvature) for secant, curvature in progress["secants"])
        self._point = progress["point"] and point(progress["point"])
        self._direction = None if progress["direction"] is None else progress["direction"].to(device)

    def _along_direction(self, q: Factors, position: Tensor, direction: Tensor) -> Factors:
        """Step, but not so far in the logarithms of positive sites that rounding could pass for a higher bound."""
        changes = _split(direction, q)
        logs = _flatten(changes[site] for site in q if q[site].log_power)
        longest = float(logs.abs().max()) if logs.numel() else 0.0
        size = min(self.step_size, LONGEST_LOG_STEP / longest) if longest else self.step_size
        return {site: q[site].from_coordinates(*pair) for site, pair in _split(position + size * direction, q).items()}

    def _accept(self, evaluation: Evaluation) -> None:
        q, previous, previous_gap = evaluation.q, self._point, self.gap
        position = _flatten(factor.coordinates() for factor in q.values())
        settled = evaluation.settled_targets(self.sweeps)
        point = _Point(
            position,
            _flatten(factor.gradient(evaluation.targets[site]) for site, factor in q.items()),
            _flatten(settled[site].coordinates() for site in q) - position,
        )
        concave = previous is None or self._remember(previous, point)
        direction = self._quasi_newton_direction(point)
        slope, plain_slope = float(point.gradient @ direction), float(point.gradient @ point.plain_step)
        if not slope > 0:
            self._secants.clear()
            direction, slope = point.plain_step, plain_slope

        self.best, self._point = evaluation, point
        self._direction = direction if slope > 0 else None
        # Where the bound curves upward, as it does near a saddle, steps must grow to get away.
        self.step_size = 1.0 if concave or not slope > 0 else min(2 * max(self.step_size, 1.0), 64.0)
        self.gap = max(abs(slope), abs(plain_slope)) / 2
        # One small estimate may only mean that the slow directions have not been seen yet.
        confirmed = max(self.gap, previous_gap / 10) < self.tolerance or self.gap < self.tolerance / 1000
        self.converged = self.finished = confirmed

    def _retreat(self) -> None:
        self.step_size = min(self.step_size / 3, 1.0)
        if self._direction is not None and self.step_size < 0.1:
            self._secants.clear()
            self._direction, self.step_size = None, 0.5
        if self._direction is None and (self.gap < self.tolerance or self.step_size < SMALLEST_STEP):
            self.finished, self.converged = True, self.gap < self.tolerance

    def _start_again(self, q: Factors) -> Factors:
        self._relabellings += 1
        self._secants.clear()
        self.best = self._point = None
        self.gap, self.converged, self.finished = float("inf"), False, False
        return q

    def _remember(self, old: _Point, new: _Point) -> bool:
        """Keep the secant if the bound is concave along it, and say whether it is."""
        secant = _Point(new.position - old.position, old.gradient - new.gradient, old.plain_step - new.plain_step)
        curvature = float(secant.position @ secant.gradient)
        if curvature > 0:
            self._secants.append((secant, curvature))
            if len(self._secants) > min(MEMORY, max(MEMORY_VALUES // len(secant.position), 3)):
                self._secants.popleft()
        return curvature > 0

    def _quasi_newton_direction(self, point: _Point) -> Tensor:
        gradient, direction = point.gradient.clone(), point.plain_step.clone()
        shares = []
        for secant, curvature in reversed(self._secants):
            shares.append(float(secant.position @ gradient) / curvature)
            gradient.sub_(secant.gradient, alpha=shares[-1])
            direction.sub_(secant.plain_step, alpha=shares[-1])
        for (secant, curvature), share in zip(self._secants, reversed(shares), strict=True):
            direction.add_(secant.position, alpha=share - float(secant.gradient @ direction) / curvature)
        return direction


def _flatten(pairs: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    return torch.cat([tensor.flatten() for pair in pairs for tensor in pair])


def _split(position: Tensor, like: Factors) -> dict[str, tuple[Tensor, Tensor]]:
    shapes = [tensor.shape for factor in like.values() for tensor in factor.tensors().values()]
    pieces = position.split([shape.numel() for shape in shapes])
    tensors = (piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True))
    return {site: (next(tensors), next(tensors)) for site in like}
