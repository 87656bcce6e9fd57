"""Coordinate ascent, with Anderson acceleration and a line search. The bound never falls."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from fmvi.model.ordering import MAX_RELABELLINGS, is_ordered, put_in_order
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.model.splits import splits
from fmvi.reference.updates import MeanField, Point, State
from fmvi.results.outcome import RIVAL_NATS, Outcome, default_tolerance, standing

MAX_STEPS = 2000
MEMORY = 8  # sweeps that an extrapolation draws on
WINDOW = 4  # steps that must together gain less than the tolerance
RACE_STEPS = 80
RACE_TOLERANCE = 0.02  # nats
RACE_PATIENCE = 30  # a start is dropped if this many windows at its present gain would not catch the leader
SAME_OPTIMUM = 0.003  # the mean absolute difference between two fits' responsibilities
LONGEST_LEAP = 3.0
SMALLEST_STEP = 1e-6
ROUNDING = 1e-4  # nats that the bound may be off by, where its terms are large


class Climb:
    """One run of CAVI from one start.

    Attributes:
        point: the present point.
        trace: the bound after each step.
    """

    def __init__(self, field: MeanField, start: State) -> None:
        self.field = field
        self.point = field.evaluate(start)
        self.trace = [self.point.elbo]
        self._memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)  # where sweeps went, and how far

    def run(self, tolerance: float, max_steps: int, leader: Point | None = None) -> bool:
        """Step until the bound stops rising, and say whether it did. A line search that finds no way up is a failure.

        Stop early on joining the `leader`, or when too far behind to catch it.
        """
        for _ in range(max_steps):
            moved = self._step()
            if moved is None:
                return False
            self.point = moved
            self.trace.append(self.point.elbo)
            gain = self.trace[-1] - self.trace[-1 - WINDOW] if len(self.trace) > WINDOW else np.inf
            if gain < tolerance:
                return True
            if leader is not None and self.point.elbo < leader.elbo:
                joined = np.abs(self.point.r - leader.r).mean() < SAME_OPTIMUM
                if joined or self.point.elbo + RACE_PATIENCE * gain + RIVAL_NATS < self.standing(leader):
                    break
        return False

    def standing(self, point: Point) -> float:
        """Return what a point is ranked by in a race."""
        return standing(point.elbo, point.r.sum(axis=1), self.field.point_masses)

    def _step(self) -> Point | None:
        try:
            bold = self.field.bold_sweep(self.point)
        except np.linalg.LinAlgError:
            return self._shortened(None)
        return self._extrapolate(_pack(bold)) or self._shortened(self._attempt(lambda: bold))

    def _extrapolate(self, swept: np.ndarray) -> Point | None:
        """Return the blend of recent sweeps that would move least (Anderson, 1965), if it is no lower."""
        state = self.point.state
        movement = swept - _pack(state)
        self._memory.append((swept, movement))
        if len(self._memory) == 1:
            return None
        ends, movements = np.diff(self._memory, axis=0).transpose(1, 0, 2)
        gram = movements @ movements.T
        ridge = np.diag(1e-8 * gram.diagonal() + 1e-300)
        leap = -np.linalg.solve(gram + ridge, movements @ movement) @ ends
        if (movement + leap) @ movement < 0:
            leap = -leap  # The fixed point behind us is a saddle: go the other way.
        # The components go only so far that rounding cannot pass for a higher bound.
        leap /= max(np.abs(leap[: len(state.components)]).max() / LONGEST_LEAP, 1.0)
        for share in (1.0, 0.3):
            landed = self._attempt(partial(_unpack, swept + share * leap, state))
            if landed is not None and landed.elbo >= self.point.elbo:
                return landed
        self._memory = deque([(swept, movement)], maxlen=MEMORY)
        return None

    def _shortened(self, moved: Point | None) -> Point | None:
        """Return `moved`, or if that is lower, a sweep whose step is halved until the bound does not fall."""
        point, step = self.point, 1.0
        while moved is None or moved.elbo < point.elbo:
            step /= 2
            if moved is not None and moved.elbo > point.elbo - 1e-13 * abs(point.elbo):
                return point
            if step < SMALLEST_STEP:
                return point if moved is not None and moved.elbo > point.elbo - ROUNDING else None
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
    specification: Specification, rows: Rows, seed: int, restarts: int | None, tolerance: float | None
) -> Outcome:
    """Race the starts, then run the best to convergence with its classes in order."""
    family, field = specification.family, MeanField(specification, rows)
    climbs: list[Climb] = []
    for classes in splits(specification, rows, restarts, np.random.default_rng(seed)):
        climb = Climb(field, field.start(np.eye(family.n_classes)[:, classes]))
        climb.run(RACE_TOLERANCE, RACE_STEPS, leader=climbs[0].point if climbs else None)
        climbs = sorted([*climbs, climb], key=lambda run: -run.standing(run.point))
    best, *others = climbs
    rivals = [field.to_factors(run.point.state) for run in others if run.point.elbo > best.point.elbo - RIVAL_NATS]

    tolerance = tolerance or default_tolerance(rows._n_subjects)
    converged = best.run(tolerance, MAX_STEPS)
    for attempts_left in range(MAX_RELABELLINGS, -1, -1):
        q = field.to_factors(best.point.state)
        if is_ordered(specification, q):
            break
        # Relabelling need not be a symmetry of the prior, so the fit goes on from there.
        before, ordered, r = best.point, put_in_order(specification, q), best.point.r[family.class_order(q).numpy()]
        gate = (tensor.numpy() for tensor in (ordered["beta"].mean, ordered["beta"].root, ordered["shrinkage"].mean))
        best = Climb(field, State(field.components.update(r, field.components.update(r, None)), *gate))
        converged = best.run(tolerance, MAX_STEPS) if attempts_left else best.point.elbo > before.elbo - tolerance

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
