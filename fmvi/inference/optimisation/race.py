"""Optimise several starts side by side, and drop each as soon as it has converged, cannot win or has joined another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmvi.guides.factorisation import selected
from fmvi.guides.factors import Factors
from fmvi.inference.objective.elbo import Objective
from fmvi.inference.optimisation import ascent
from fmvi.inference.optimisation.ascent import Settings, State
from fmvi.inference.optimisation.ranking import CLOSE_NATS, merit
from fmvi.inference.optimisation.relabelling import MAX_RELABELLINGS, are_ordered, put_in_order
from fmvi.model.sites import components

MAX_STEPS = 60  # restarts need only be ranked, and the winner goes on
FEWEST_STEPS = 6  # before a restart may be abandoned
STEPS_A_LOOK = 3  # between checks of which restarts to sort or drop, on a sample so small that a check costs a step
SMALL_VALUES = 1 << 15  # the most entries in such a sample's design matrix
SAME_CLASSES = 0.003  # two restarts are compared only if their class shares differ by less, on average
MOST_VALUES = 1 << 20  # in the factors of all the restarts that run at once


class StoppingRule(NamedTuple):
    """When a restart stops.

    Attributes:
        tolerance: when this many nats are left to gain.
        patience: when this many times what seems left would still not bring it close to the best.
        same_optimum: when the KL divergence between its components and a better one's is below this.
    """

    tolerance: float
    patience: float
    same_optimum: float


class Finisher(NamedTuple):
    """Where one restart ended, its ELBO at each of its steps, and the fold that it is for."""

    state: State
    trace: list[float]
    fold: int

    @property
    def q(self) -> Factors:
        return self.state.best.q

    @property
    def elbo(self) -> float:
        return float(self.state.progress.elbo)

    @property
    def merit(self) -> float:
        """What restarts are ranked by."""
        best = self.state.best
        return float(merit(self.elbo, best.class_sizes, best.specification.family.point_masses))


def is_near(q: Factors, other: Factors, nats: float) -> bool:
    """Say whether two fits have come to one optimum: whether their components' KL divergence is below `nats`."""
    return sum(float(factor.kl(other[site]).sum()) for site, factor in components(q).items()) < nats


def fits_at_once(q: Factors) -> int:
    """Return how many fits with factors like these may run side by side."""
    return max(MOST_VALUES // sum(tensor.numel() for factor in q.values() for tensor in factor.tensors().values()), 1)


def race(
    objective: Objective, starts: Factors, rule: StoppingRule, folds: np.ndarray | None = None
) -> tuple[list[Finisher], list[list[float]]]:
    """Return the restarts that did not join a better one on the way, best first, and the traces of all.

    Args:
        folds: each start's fold, if there are several. It is compared only with the others of that fold.
    """
    at_once = fits_at_once(selected(starts, 0))
    traces: list[list[float]] = [[] for _ in starts["beta"].mean]
    folds = np.zeros(len(traces), dtype=int) if folds is None else folds
    finishers: list[Finisher] = []
    for first in range(0, len(traces), at_once):
        batch = slice(first, first + at_once)
        _run_batch(objective[batch], selected(starts, batch), traces[batch], folds[batch], finishers, rule)
    return sorted(finishers, key=lambda finisher: finisher.merit, reverse=True), traces


def _run_batch(
    objective: Objective,
    starts: Factors,
    traces: list[list[float]],
    folds: np.ndarray,
    finishers: list[Finisher],
    rule: StoppingRule,
) -> None:
    """Run as many restarts as fit in memory. Add to their traces, and to the finishers."""
    settings = Settings(rule.tolerance)
    state = ascent.init(objective(starts), settings)
    relabellings = np.zeros(len(traces), dtype=int)
    steps_a_look = STEPS_A_LOOK if objective.rows.x.numel() <= SMALL_VALUES else 1
    for step in range(1, MAX_STEPS + 1):
        for trace, elbo in zip(traces, state.progress.elbo.tolist(), strict=True):
            trace.append(elbo)
        if step % steps_a_look == 0 or step == MAX_STEPS or state.progress.stopped.all():
            # The ELBO depends on which class is first, so restarts are ranked with theirs in order.
            specification = state.best.specification
            q = state.best.q
            is_out_of_order = ~are_ordered(specification, q)
            if (is_out_of_order & (relabellings < MAX_RELABELLINGS - 1)).any():
                relabellings += is_out_of_order
                relabelled = objective(put_in_order(specification, q))
                state = ascent.reevaluated(state, relabelled, settings, afresh=is_out_of_order)

            has_joined, has_ended = _joined_and_ended(state, folds, finishers, rule, step)
            for k in np.flatnonzero(has_ended & ~has_joined).tolist():
                finishers.append(Finisher(state[k], traces[k], folds[k]))
            goes_on = np.flatnonzero(~(has_joined | has_ended)).tolist()
            if not goes_on:
                return
            if len(goes_on) < len(traces):
                state = state[goes_on]
                objective = objective[goes_on]
                relabellings = relabellings[goes_on]
                folds = folds[goes_on]
                traces = [traces[k] for k in goes_on]
        state = ascent.step(state, objective, settings)


def _joined_and_ended(
    state: State, folds: np.ndarray, finishers: Sequence[Finisher], rule: StoppingRule, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """Say which restarts are on the path of a better one, and which have ended, both (fits,)."""
    progress = state.progress
    sizes = state.best.class_sizes
    # These have an entry for each that is running, and then for each finisher.
    elbos = np.append(progress.elbo, [finisher.elbo for finisher in finishers])
    all_sizes = np.vstack([sizes, *(finisher.state.best.class_sizes for finisher in finishers)])
    merits = merit(elbos, all_sizes, state.best.specification.family.point_masses)
    is_rival = folds[:, None] == np.append(folds, [finisher.fold for finisher in finishers])
    is_better = is_rival & (elbos > progress.elbo[:, None])

    def factors(k: int) -> Factors:
        return selected(components(state.best.q), k) if k < len(sizes) else finishers[k - len(sizes)].q

    # Only one with nearly the same shares is worth comparing with.
    distances = np.where(is_better, np.abs(sizes[:, None] - all_sizes).mean(axis=2), np.inf)
    has_joined = distances.min(axis=1) < SAME_CLASSES * sizes.sum(axis=1)
    for k in np.flatnonzero(has_joined).tolist():
        has_joined[k] = is_near(factors(k), factors(int(distances[k].argmin())), rule.same_optimum)

    to_beat = np.where(is_rival, merits, -np.inf).max(axis=1)
    is_hopeless = (step >= FEWEST_STEPS) & (progress.elbo + rule.patience * progress.gap + CLOSE_NATS < to_beat)
    has_ended = progress.stopped | is_hopeless
    # The best so far must be optimised further in any case, which costs next to nothing while others are running.
    if not (has_joined | has_ended).all():
        has_ended &= is_better.any(axis=1)
    return has_joined, has_ended | (step == MAX_STEPS)
