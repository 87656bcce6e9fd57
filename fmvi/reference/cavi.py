"""Coordinate ascent, with a line search and SQUAREM (Varadhan and Roland, 2008). The bound never falls."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from fmvi.model.ordering import is_ordered, put_in_order
from fmvi.model.specification import Specification
from fmvi.model.splits import splits
from fmvi.reference.updates import MeanField, Point, State
from fmvi.results.outcome import RIVAL_NATS, Outcome, default_tolerance

MAX_CYCLES = 500
RACE_CYCLES = 25
RACE_TOLERANCE = 0.02  # nats
SAME_OPTIMUM = 0.003  # the mean absolute difference between two fits' responsibilities
SMALLEST_STEP = 1e-6
MAX_RELABELLINGS = 3


class Climb:
    """One run of CAVI from one start.

    Attributes:
        point: the present point.
        trace: the bound after each cycle.
    """

    def __init__(self, field: MeanField, start: State) -> None:
        self.field = field
        self.point = field.evaluate(start)
        self.trace = [self.point.elbo]
        self._reach = 4.0  # the longest extrapolation to try

    def run(self, tolerance: float, max_cycles: int, leader: Point | None = None) -> bool:
        """Cycle until two cycles together gain less than `tolerance`, and say whether they did.

        Stop early on joining the `leader`, or when too far behind to catch it.
        """
        for _ in range(max_cycles):
            self._cycle()
            gain = self.trace[-1] - self.trace[-3] if len(self.trace) > 2 else np.inf
            if gain < tolerance:
                return True
            if leader is not None and self.point.elbo < leader.elbo:
                joined = np.abs(self.point.r - leader.r).mean() < SAME_OPTIMUM
                if joined or self.point.elbo + 30 * gain + RIVAL_NATS < leader.elbo:
                    break
        return False

    def _cycle(self) -> None:
        """Sweep twice, leap along the path that the sweeps took, and keep the leap only if it is higher."""
        first = self._sweep(self.point)
        second = self._sweep(first)
        origin, middle, end = (_pack(point.state) for point in (self.point, first, second))
        velocity, bend = middle - origin, end - 2 * middle + origin
        length = min(np.linalg.norm(velocity) / (np.linalg.norm(bend) + 1e-300), self._reach)
        self.point = second
        if length > 1:
            leap = self._attempt(lambda: _unpack(origin + 2 * length * velocity + length**2 * bend, second.state))
            landed = leap and self._attempt(partial(self.field.bold_sweep, leap))
            if landed and landed.elbo >= second.elbo:
                self.point, self._reach = landed, max(self._reach, 4 * length)
            else:
                self._reach = max(length / 4, 1.5)
        self.trace.append(self.point.elbo)

    def _sweep(self, point: Point) -> Point:
        """Return the point after a sweep whose step is halved until the bound does not fall."""
        moved, step = self._attempt(partial(self.field.bold_sweep, point)), 1.0
        while moved is None or moved.elbo < point.elbo:
            step /= 2
            if step < SMALLEST_STEP or (moved is not None and moved.elbo > point.elbo - 1e-13 * abs(point.elbo)):
                return point
            moved = self._attempt(partial(self.field.sweep, point, step))
        return moved

    def _attempt(self, propose: Callable[[], State]) -> Point | None:
        """Evaluate a proposal, or return None if it has left the region where the arithmetic holds."""
        try:
            with np.errstate(all="ignore"):
                point = self.field.evaluate(propose())
        except np.linalg.LinAlgError:
            return None
        return point if np.isfinite(point.elbo) else None


def fit_cavi(
    specification: Specification,
    x: np.ndarray,
    y: np.ndarray,
    seed: int,
    restarts: int | None,
    tolerance: float | None,
) -> Outcome:
    """Race the starts, then run the best to convergence with its classes in order."""
    family, field = specification.family, MeanField(specification, x, y)
    climbs: list[Climb] = []
    for classes in splits(family, y, restarts, np.random.default_rng(seed)):
        climb = Climb(field, field.start(np.eye(family.n_classes)[:, classes]))
        climb.run(RACE_TOLERANCE, RACE_CYCLES, leader=climbs[0].point if climbs else None)
        climbs = sorted([*climbs, climb], key=lambda run: -run.point.elbo)
    best, *others = climbs
    rivals = [field.to_factors(run.point.state) for run in others if run.point.elbo > best.point.elbo - RIVAL_NATS]

    tolerance = tolerance or default_tolerance(len(y))
    converged = best.run(tolerance, MAX_CYCLES)
    for attempts_left in range(MAX_RELABELLINGS, -1, -1):
        q = field.to_factors(best.point.state)
        if is_ordered(family, q):
            break
        # Relabelling need not be a symmetry of the prior, so the fit goes on from there.
        before, ordered, r = best.point, put_in_order(family, q), best.point.r[family.class_order(q).numpy()]
        gate = (tensor.numpy() for tensor in (ordered["beta"].mean, ordered["beta"].root, ordered["shrinkage"].mean))
        best = Climb(field, State(field.components.update(r, before.state.components), *gate))
        converged = best.run(tolerance, MAX_CYCLES) if attempts_left else best.point.elbo > before.elbo - tolerance

    history = pd.DataFrame({"step": np.arange(len(best.trace)), "elbo": best.trace})
    q = field.to_factors(best.point.state)
    return Outcome(q, best.point.elbo, converged, history, best.point.r.sum(axis=1), rivals)


def _pack(state: State) -> np.ndarray:
    """Return the state as an unconstrained vector."""
    diagonal = state.root.diagonal(0, 1, 2)
    parts = state.components, state.m, np.log(diagonal), state.root / diagonal[..., None], np.log(state.nodes)
    return np.concatenate([part.ravel() for part in parts])


def _unpack(vector: np.ndarray, like: State) -> State:
    shapes = like.components, like.m, like.m, like.root, like.nodes
    pieces = np.split(vector, np.cumsum([array.size for array in shapes])[:-1])
    components, m, log_diagonal, unit, log_nodes = (p.reshape(a.shape) for p, a in zip(pieces, shapes, strict=True))
    return State(components, m, unit * np.exp(log_diagonal)[..., None], np.exp(log_nodes))
