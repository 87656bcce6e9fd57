"""Choose where training starts: several short fits race on a pilot sample, and the best is kept."""

from typing import NamedTuple

import numpy as np
import torch

from fmvi.model.factors import Factors, GaussianFactor
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.model.splits import memberships, splits
from fmvi.results.outcome import RIVAL_NATS, standing
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.bound import Evaluation

PILOT_ROWS = (2048, 16384)  # between these, a pilot is one row in 128
PILOT_ROWS_A_COLUMN = 20
PILOT_LABELS = 256
FEWEST_MEMBERS = 5  # of each class, in a pilot that can be trusted
RACE_STEPS = 60
HEAD_START = 6  # steps before a start may be abandoned


class Race(NamedTuple):
    """A start stops `tolerance` nats from its top, or when `patience` times its next gain would not lead.

    It also stops on joining the leader: when their components' KL divergence is below `same_optimum`.
    """

    tolerance: float
    patience: float
    same_optimum: float


WHOLE_RACE = Race(tolerance=0.02, patience=100, same_optimum=0.01)
# A subsample's own optimum is not worth finding closely.
SUBSAMPLE_RACE = Race(tolerance=0.5, patience=20, same_optimum=0.5)


class Start(NamedTuple):
    """The winning factors, the number of rows that they have seen, and other optima that came close."""

    q: Factors
    n_rows: int
    rivals: list[Factors]


@torch.no_grad()
def find_start(specification: Specification, rows: Rows, restarts: int | None, rng: np.random.Generator) -> Start:
    """Race up to `restarts` starts.

    If a subsample cannot choose between the leaders, or hardly holds one of the classes, they race on a larger one.
    A new start joins them there, since a rare class may only now have been drawn.
    """
    size = max(int(np.clip(len(rows) // 128, *PILOT_ROWS)), PILOT_ROWS_A_COLUMN * rows.x.shape[1])
    pilot = _pilot(rows, size)
    runners = _new_starts(specification, pilot, restarts, rng)
    while len(pilot) < len(rows):
        leaders = _race(specification, runners, pilot, SUBSAMPLE_RACE)
        if len(leaders) == 1 and leaders[0].statistics.class_sizes.min() >= FEWEST_MEMBERS:
            return Start(_scale_up(leaders[0], rows._n_subjects / pilot._n_subjects), len(pilot), [])
        larger = _pilot(rows, 4 * len(pilot))
        runners = [_scale_up(leader, larger._n_subjects / pilot._n_subjects) for leader in leaders]
        runners, pilot = runners + _new_starts(specification, larger, 1, rng), larger
    winner, *rivals = _race(specification, runners, rows, WHOLE_RACE)
    return Start(winner.q, len(rows), [rival.q for rival in rivals])


def start_from(specification: Specification, rows: Rows, classes: np.ndarray) -> Factors:
    """Return factors fitted roughly to the given classes, (n,)."""
    q = specification.prior_factors() | specification.family.start(
        memberships(specification.family, rows, classes), rows
    )
    # One Newton step from a gate that is almost surely flat, with every subject's class taken as known.
    flat = q["beta"].mean
    q["beta"] = GaussianFactor(flat, torch.full_like(flat, 1e3).diag_embed())
    return q | {
        "beta": Evaluation.at(specification, q, rows._replace(labels=torch.from_numpy(classes))).targets["beta"]
    }


def _new_starts(specification: Specification, rows: Rows, count: int | None, rng: np.random.Generator) -> list[Factors]:
    return [start_from(specification, rows, classes) for classes in splits(specification, rows, count, rng)]


def _pilot(rows: Rows, size: int) -> Rows:
    """Return a sample of its own, evenly spaced in the order of y, so that it has every class's share.

    Subjects with labels are added, since they say which class is which.
    """
    if len(rows) <= 2 * size:
        return rows
    order = np.argsort(rows._response.numpy())
    # Rows are taken in proportion to their weights, and then count alike.
    totals = rows._frequencies.numpy()[order].cumsum()
    chosen = order[np.searchsorted(totals, (np.arange(size) + 0.5) * totals[-1] / size)]
    if rows.labels is not None:
        labelled = np.flatnonzero(rows.labels.numpy() >= 0)
        chosen = np.append(chosen, np.setdiff1d(labelled[:: len(labelled) // PILOT_LABELS + 1], chosen))
    weight = min(totals[-1] / len(rows), 1.0)
    weights = None if weight == 1 else torch.full((len(chosen),), weight, dtype=torch.float64)
    return rows[torch.from_numpy(chosen)]._replace(n_total=len(chosen), weights=weights)


def _race(specification: Specification, runners: list[Factors], rows: Rows, race: Race) -> list[Evaluation]:
    """Return the best finish, then the other optima that came close to it."""
    results: list[Evaluation] = []
    for q in runners:
        results.append(_climb(specification, q, rows, race, results[0] if results else None))
        results.sort(key=_standing, reverse=True)
    best = results[0]
    close = [run for run in results[1:] if run.elbo > best.elbo - RIVAL_NATS]
    return [best, *(run for run in close if _distance(run, best) > race.same_optimum)]


def _climb(specification: Specification, q: Factors, rows: Rows, race: Race, leader: Evaluation | None) -> Evaluation:
    """Climb until there is little left to gain, or the start has joined the leader or cannot catch it."""
    ascent = Ascent(race.tolerance)
    for step in range(RACE_STEPS):
        q = ascent.advance(Evaluation.at(specification, q, rows))
        if ascent.finished:
            break
        if leader is not None and ascent.best is not None and ascent.best.elbo < leader.elbo:
            reach = ascent.best.elbo + race.patience * ascent.gap + RIVAL_NATS
            hopeless = step >= HEAD_START and reach < _standing(leader)
            if hopeless or _distance(ascent.best, leader) < race.same_optimum:
                break
    return ascent.best or Evaluation.at(specification, q, rows)


def _standing(run: Evaluation) -> float:
    return standing(run.elbo, run.statistics.class_sizes, run.specification.family.point_masses)


def _distance(runner: Evaluation, leader: Evaluation) -> float:
    return sum(float(runner.q[site].kl(leader.q[site])) for site in runner.specification.family.priors)


def _scale_up(pilot: Evaluation, ratio: float) -> Factors:
    """Keep the pilot's means, with the spreads that a sample `ratio` times as large would give."""
    targets = Evaluation(pilot.specification, pilot.q, pilot.statistics.times(ratio)).targets
    return {
        site: factor.from_coordinates(factor.coordinates()[0], targets[site].coordinates()[1])
        for site, factor in pilot.q.items()
    }
