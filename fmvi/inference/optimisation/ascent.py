"""The optimiser: natural-gradient steps on the whole sample, accelerated and never downhill.

Plain steps crawl where classes overlap, as EM does. This is L-BFGS with the plain step as its preconditioner
(the QN2 of Jamshidian and Jennrich, 1997), under a backtracking line search. Each step evaluates the ELBO once.

All of it takes a leading axis of fits, which one fit lacks. Vectors stay on the device. The few numbers that decide
each fit's next step are on the host, and are the same in all processes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmvi.guides.factors import Factors
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.coordinates import Coordinates
from fmvi.inference.optimisation.secants import Point, Secants

LONGEST_LOG_STEP = 5.0  # a factor of 150 in a positive site. Beyond it, rounding could pass for a higher ELBO.
LONGEST_STEP = 64.0
SHORTEST_ACCELERATED_STEP = 0.1  # below it, the secants are given up for a plain step
SHORTEST_STEP = 1e-6  # of a plain step, below which the line search has failed
FINE_TOLERANCE = 1e-3  # nats. A finer one, such as a small sample's default, must be met twice running.


class Settings(NamedTuple):
    """How steps are taken.

    Attributes:
        tolerance: a fit stops when no more than this many nats seem left to gain.
        sweeps: how often a plain step lets coefficients and their prior's scales adjust to each other.
        rate: multiplies the length of every step.
    """

    tolerance: float
    sweeps: int = 1
    rate: float = 1.0


class Progress(NamedTuple):
    """The numbers on the host that decide each fit's next step, each (…,).

    Attributes:
        elbo, gap: the highest ELBO so far, and the estimate of what is left to gain.
        step_size: the next step's share of its direction.
        is_plain: whether acceleration has failed, so that the next step is a plain one.
        stopped: no further step will help. `converged` says whether that is because of the tolerance.
    """

    elbo: np.ndarray
    gap: np.ndarray
    step_size: np.ndarray
    is_plain: np.ndarray
    stopped: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True)
class State:
    """Where some fits are, and what they have learned. `state[k]` is one fit's, and `state[indices]` that of some.

    Attributes:
        best, point: the highest ELBO so far, and its point.
        correction: C, (k, k). The plain step of the first k coordinates gains CC' times their gradient.
    """

    best: Elbo
    point: Point
    direction: Tensor
    progress: Progress
    secants: Secants
    coordinates: Coordinates
    correction: Tensor | None = None

    def __getitem__(self, fits: Any) -> "State":
        return replace(
            self,
            best=self.best[fits],
            point=Point(*(vector[fits] for vector in self.point)),
            direction=self.direction[fits],
            progress=Progress(*(numbers[fits] for numbers in self.progress)),
            secants=self.secants[fits],
        )


def init(elbo: Elbo, settings: Settings) -> State:
    """Return the state of fits that start where an ELBO was evaluated."""
    coordinates = Coordinates(elbo.q, len(elbo.shape))
    point = _point(elbo, coordinates.of(elbo.q), coordinates, settings)
    none_yet = np.zeros(elbo.shape, dtype=bool)
    progress = Progress(elbo.values, np.full(elbo.shape, np.inf), np.ones(elbo.shape), none_yet, none_yet, none_yet)
    state = State(elbo, point, point.plain_step, progress, Secants.none(point.position), coordinates)
    return _with_direction(state, settings)


def step(state: State, evaluate: Callable[[Factors], Elbo], settings: Settings) -> State:
    """Evaluate one proposal for each fit. Move to it if it is no lower, and otherwise shorten the next step.

    A fit that has stopped may take more steps beside others, and still counts as stopped.
    """
    position = _proposal(state, settings)
    trial = evaluate(state.coordinates.factors(position))
    is_accepted = (trial.values >= state.progress.elbo) & (trial.values > -np.inf)
    if is_accepted.all():
        return _moved(state, trial, trial.values, _point(trial, position, state.coordinates, settings), settings)
    shortened = _shortened(state.progress, settings)
    _forget(state, shortened.is_plain & ~is_accepted)
    if not is_accepted.any():
        return replace(state, progress=shortened)

    # The fits that stay "move" to where they are, which adds no secant.
    mask = _on_device(is_accepted, position)
    points = zip(_point(trial, position, state.coordinates, settings), state.point, strict=True)
    point = Point(*(torch.where(mask[..., None], new, old) for new, old in points))
    moved = _moved(state, trial.where(mask, state.best), trial.values, point, settings)
    progress = Progress(*(np.where(is_accepted, *pair) for pair in zip(moved.progress, shortened, strict=True)))
    return replace(moved, direction=torch.where(mask[..., None], moved.direction, state.direction), progress=progress)


def reevaluated(state: State, elbo: Elbo, settings: Settings, afresh: np.ndarray | None = None) -> State:
    """Return the state at a more exact ELBO of the same factors. It keeps what it has learned.

    Args:
        afresh: a mask of the fits whose factors have been changed, and which forget their earlier steps.
    """
    none_yet = np.zeros(elbo.shape, dtype=bool)
    progress = state.progress._replace(elbo=elbo.values, stopped=none_yet, converged=none_yet)
    if afresh is not None:
        _forget(state, afresh)
        progress = progress._replace(gap=np.where(afresh, np.inf, progress.gap))
    point = _point(elbo, state.coordinates.of(elbo.q), state.coordinates, settings)
    return _with_direction(replace(state, best=elbo, point=point, progress=progress), settings)


def _with_direction(state: State, settings: Settings, curvature: Tensor | None = None) -> State:
    """Return the state with its next direction, and with what that says is left to gain.

    Args:
        curvature: s'y of the step that led here. Where the ELBO curves upward, as near a saddle, steps grow.
    """
    point = state.point
    earlier = state.progress
    correct = None if state.correction is None else _corrector(state.correction)
    direction = state.secants.direction(point, correct)
    slopes = [torch.linalg.vecdot(point.gradient, step) for step in (direction, point.plain_step)]
    numbers = torch.stack([*slopes, torch.ones_like(slopes[0]) if curvature is None else curvature])
    slope, plain_slope, secant_curvature = state.best.rows.processes.agree(numbers).cpu().numpy()
    is_downhill = ~(slope > 0)
    if is_downhill.any():
        _forget(state, is_downhill)
        direction = torch.where(_on_device(is_downhill, direction)[..., None], point.plain_step, direction)
        slope = np.where(is_downhill, plain_slope, slope)

    gap = np.maximum(abs(slope), abs(plain_slope)) / 2  # what a whole step would gain on a quadratic
    # One small estimate may only mean that the slow directions have not been seen yet.
    leeway = 1 if settings.tolerance < FINE_TOLERANCE else 10
    is_confirmed = np.maximum(gap, earlier.gap / leeway) < settings.tolerance
    converged = earlier.converged | is_confirmed | (gap < settings.tolerance / 1000)
    is_plain = ~(slope > 0)
    longer = np.minimum(2 * np.maximum(earlier.step_size, 1.0), LONGEST_STEP)
    step_size = np.where((secant_curvature > 0) | is_plain, 1.0, longer)
    progress = Progress(earlier.elbo, gap, step_size, is_plain, earlier.stopped | converged, converged)
    return replace(state, direction=direction, progress=progress)


def _point(elbo: Elbo, position: Tensor, coordinates: Coordinates, settings: Settings) -> Point:
    gradient = coordinates.join(elbo.gradients().values())
    return Point(position, gradient, coordinates.of(elbo.settled_targets(settings.sweeps)) - position)


def _proposal(state: State, settings: Settings) -> Tensor:
    """Return the position that each fit tries next, (…, D)."""
    position = state.point.position
    is_plain = state.progress.is_plain
    sizes = state.progress.step_size * settings.rate
    longest = (state.direction * state.coordinates.is_log).abs().amax(-1)
    size = torch.minimum(_on_device(sizes, position), LONGEST_LOG_STEP / longest)
    proposal = torch.addcmul(position, size.unsqueeze(-1), state.direction)
    # A short enough natural-gradient step goes uphill from anywhere.
    for plain_size in set(sizes[is_plain].tolist()):
        plain = state.coordinates.of(state.best.natural_step(plain_size))
        proposal = torch.where(_on_device(is_plain & (sizes == plain_size), position)[..., None], plain, proposal)
    return proposal


def _moved(state: State, elbo: Elbo, values: np.ndarray, point: Point, settings: Settings) -> State:
    """Return the state after an accepted proposal."""
    curvature = state.secants.add(state.point, point)
    progress = state.progress._replace(elbo=values)
    return _with_direction(replace(state, best=elbo, point=point, progress=progress), settings, curvature)


def _shortened(progress: Progress, settings: Settings) -> Progress:
    """Return the progress after a rejected proposal: the line search backtracks."""
    size = np.minimum(progress.step_size / 3, 1.0)
    gives_up = ~progress.is_plain & (size < SHORTEST_ACCELERATED_STEP)
    size = np.where(gives_up, 0.5, size)
    is_plain = progress.is_plain | gives_up
    converged = progress.converged | (is_plain & (progress.gap < settings.tolerance))
    stopped = progress.stopped | converged | (size < SHORTEST_STEP)
    return Progress(progress.elbo, progress.gap, size, is_plain, stopped, converged)


def _corrector(correction: Tensor) -> Callable[[Tensor], Tensor]:
    def correct(gradient: Tensor) -> Tensor:
        added = gradient[..., : len(correction)] @ correction @ correction.T
        return torch.nn.functional.pad(added, (0, gradient.shape[-1] - len(correction)))

    return correct


def _forget(state: State, fits: np.ndarray) -> None:
    if fits.any():
        state.secants.forget(_on_device(fits, state.direction))


def _on_device(numbers: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(numbers, device=like.device)
