"""Choose where training starts: several short fits race on a pilot sample, and the best is kept."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from fmvi.model.factors import Factors
from fmvi.model.priors.base import INTERCEPT_SCALE
from fmvi.model.priors.tree import TreeBuilder
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.model.splits import memberships, splits
from fmvi.results.outcome import RIVAL_NATS, standing
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.bound import Evaluation
from fmvi.trainers.pilots import pilot_of

PILOT_ROWS = (2048, 16384)  # between these, a pilot is one row in 128
PILOT_ROWS_A_COLUMN = 20
MOST_PILOT_VALUES = 1 << 25  # beyond it, the leaders race on the whole sample where it lies
PILOT_EXTRA_VALUES = 32  # what cutting y into classes takes for a row
FLAT_PRECISION = 1e6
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
    """Race up to `restarts` starts. All processes find the same one.

    If a subsample cannot choose between the leaders, or hardly holds one of the classes, they race on a larger one.
    A new start joins them there, since a rare class may only now have been drawn.
    """
    if specification.blocks is not None:
        return _start_of_blocks(specification, rows, restarts, rng)
    n_rows, n_subjects, width = rows._n_rows, rows._n_subjects, rows.x.shape[1]
    size = max(int(np.clip(n_rows // 128, *PILOT_ROWS)), PILOT_ROWS_A_COLUMN * width)
    pilot = pilot_of(rows, size)
    runners = _new_starts(specification, pilot, restarts, rng)
    while len(pilot) < n_rows:
        leaders = _race(specification, runners, pilot, SUBSAMPLE_RACE)
        if len(leaders) == 1 and leaders[0].statistics.class_sizes.min() >= FEWEST_MEMBERS:
            return Start(_scale_up(leaders[0], n_subjects / pilot._n_subjects), len(pilot), [])
        if 4 * len(pilot) * (width + PILOT_EXTRA_VALUES) > MOST_PILOT_VALUES:
            runners, pilot = [_scale_up(leader, n_subjects / pilot._n_subjects) for leader in leaders], rows
            break
        larger = pilot_of(rows, 4 * len(pilot))
        runners = [_scale_up(leader, larger._n_subjects / pilot._n_subjects) for leader in leaders]
        runners, pilot = runners + _new_starts(specification, larger, 1, rng), larger
    winner, *rivals = _race(specification, runners, pilot, WHOLE_RACE)
    return Start(winner.q, n_rows, [rival.q for rival in rivals])


def start_from(specification: Specification, rows: Rows, classes: np.ndarray) -> Factors:
    """Return factors fitted roughly to the given classes, (n,)."""
    q = specification.prior_factors() | specification.family.start(
        memberships(specification.family, rows, classes), rows
    )
    # One Newton step from a gate that is almost surely flat, with every subject's class taken as known.
    flat = q["beta"].mean
    q["beta"] = q["beta"].independent(flat, torch.full_like(flat, FLAT_PRECISION))
    known = Evaluation.at(specification, q, rows._replace(labels=torch.from_numpy(classes)))
    return q | {"beta": known.settled_targets(0)["beta"]}


def _start_of_blocks(specification: Specification, rows: Rows, restarts: int | None, rng: np.random.Generator) -> Start:
    """Race with no covariates, since a pilot for so many columns would be as dear as the fit."""
    tree = TreeBuilder(1)
    tree.cover(0, precision=INTERCEPT_SCALE**-2)
    plain = replace(specification, tree=tree.finish(), statements=None, blocks=None)
    winner = find_start(plain, rows._replace(x=rows.x[:, :1]), restarts, rng).q
    q = specification.prior_factors()
    mean = torch.nn.functional.pad(winner["beta"].mean, (0, rows.x.shape[1] - 1))
    q |= {site: winner[site] for site in specification.family.priors}
    q["beta"] = q["beta"].independent(mean, torch.full_like(mean, FLAT_PRECISION))
    sample = rows[:: len(rows) // PILOT_ROWS[0] + 1]
    return Start(q | {"beta": replace(Evaluation.at(specification, q, sample).targets["beta"], mean=mean)}, 0, [])


def _new_starts(specification: Specification, rows: Rows, count: int | None, rng: np.random.Generator) -> list[Factors]:
    return [start_from(specification, rows, classes) for classes in splits(specification, rows, count, rng)]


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
