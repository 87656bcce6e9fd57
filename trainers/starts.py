"""Choose where training starts: several short fits race on a pilot sample, and the best is kept."""

from typing import NamedTuple

import numpy as np
import torch

from fmvi.model.factors import Factors, GaussianFactor
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.model.splits import splits
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.bound import Evaluation, gather

PILOT_ROWS = (2048, 16384)  # between these, a pilot is one row in 128
PILOT_ROWS_A_COLUMN = 20
RACE_STEPS = 60
HEAD_START = 6  # steps before a start may be abandoned


class Race(NamedTuple):
    """A start stops `tolerance` nats from its top, or when `patience` times its next gain would not lead."""

    tolerance: float
    patience: float


WHOLE_RACE = Race(tolerance=0.02, patience=100)
SUBSAMPLE_RACE = Race(tolerance=0.5, patience=20)  # a subsample's own optimum is not worth finding closely


class Start(NamedTuple):
    """The winning factors, the number of rows that they have seen, and the bound that each start reached there."""

    q: Factors
    n_rows: int
    elbos: list[float]


@torch.inference_mode()
def find_start(specification: Specification, rows: Rows, restarts: int | None, rng: np.random.Generator) -> Start:
    """Race up to `restarts` starts, and return the best."""
    pilot = _pilot(rows)
    assert pilot.y is not None
    race = WHOLE_RACE if len(pilot) == len(rows) else SUBSAMPLE_RACE
    results: list[Evaluation] = []
    for classes in splits(specification.family, pilot.y.numpy(), restarts, rng):
        leader = max(results, key=lambda result: result.elbo, default=None)
        results.append(_climb(specification, start_from(specification, pilot, classes), pilot, race, leader))
    winner = max(results, key=lambda result: result.elbo)
    q = winner.q if len(pilot) == len(rows) else _scale_up(winner, len(rows) / len(pilot))
    return Start(q, len(pilot), [result.elbo for result in results])


def start_from(specification: Specification, rows: Rows, classes: np.ndarray) -> Factors:
    """Return factors fitted roughly to the given classes, (n,)."""
    q = specification.prior_factors()
    # One Newton step from a gate that is almost surely flat.
    flat = q["beta"].mean
    q["beta"] = GaussianFactor(flat, torch.full_like(flat, 1e3).diag_embed())
    statistics = gather(specification, q, rows, torch.from_numpy(classes))
    for _ in range(3):
        q |= specification.family.targets(q, statistics.family)
    return q | {"beta": Evaluation(specification, q, statistics).targets["beta"]}


def _pilot(rows: Rows) -> Rows:
    """Return a sample of its own, evenly spaced in the order of y, so that it has every class's share."""
    size = max(int(np.clip(len(rows) // 128, *PILOT_ROWS)), PILOT_ROWS_A_COLUMN * rows.x.shape[1])
    if len(rows) <= 2 * size:
        return rows
    assert rows.y is not None
    ranks = ((np.arange(size) + 0.5) * len(rows) / size).astype(int)
    pilot = rows[torch.from_numpy(np.argsort(rows.y.numpy())[ranks])]
    return Rows(pilot.x, pilot.y)


def _climb(specification: Specification, q: Factors, rows: Rows, race: Race, leader: Evaluation | None) -> Evaluation:
    """Climb until there is little left to gain, or the start has joined the leader or cannot catch it."""
    ascent = Ascent(race.tolerance)
    for step in range(RACE_STEPS):
        q = ascent.advance(Evaluation.at(specification, q, rows))
        if ascent.finished:
            break
        if leader is not None and ascent.best is not None and ascent.best.elbo < leader.elbo:
            if _has_joined(ascent.best, leader):
                return leader
            if step >= HEAD_START and ascent.best.elbo + race.patience * ascent.gap < leader.elbo:
                break
    return ascent.best or Evaluation.at(specification, q, rows)


def _has_joined(runner: Evaluation, leader: Evaluation) -> bool:
    """Say whether the components are within about one posterior sd of the leader's."""
    return sum(float(runner.q[site].kl(leader.q[site])) for site in runner.specification.family.priors) < 0.5


def _scale_up(pilot: Evaluation, ratio: float) -> Factors:
    """Keep the pilot's means, with the spreads that a sample `ratio` times as large would give."""
    targets = Evaluation(pilot.specification, pilot.q, pilot.statistics.times(ratio)).targets
    return {
        site: factor.from_coordinates(factor.coordinates()[0], targets[site].coordinates()[1])
        for site, factor in pilot.q.items()
    }
