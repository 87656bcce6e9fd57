"""Find the best of several optima. Every variational engine chooses its start in this way.

Each restart splits the sorted y into classes at different points, and is optimised on a subsample. The best wins.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from fmvi._utils.process_group import SINGLE_PROCESS
from fmvi._utils.workers import in_parallel
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import class_logits, point_estimate, prior_factors
from fmvi.guides.factors import Factors
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import SAME_CLASSES, Optimisation
from fmvi.inference.optimisation.initialisation import initial_classes
from fmvi.inference.optimisation.ranking import CLOSE_NATS
from fmvi.inference.optimisation.subsample import subsample_of
from fmvi.linalg.indexed import IndexedMatrix, dense_part
from fmvi.model.exponential_family import moved_to
from fmvi.model.predictor import LinearPredictor
from fmvi.model.specification import Specification

SUBSAMPLE_ROWS = (2048, 16384)  # between these, a subsample is one row in 128
ROWS_A_COLUMN = 20  # twice the usual ten events for each coefficient
MOST_SUBSAMPLE_VALUES = 1 << 25  # beyond it, the best restarts go on with the whole sample where it lies
EXTRA_VALUES = 32  # what putting a row in a first class takes
FEWEST_MEMBERS = 5  # of each class, in a subsample that can be trusted
MAX_STEPS = 60  # restarts need only be ranked, and the winner goes on
FEWEST_STEPS = 6  # before a restart may be abandoned, and between two looks at its classes
FEWEST_ROWS = 3.0  # that can show a spread, as Kish's effective number
APART_NATS = 8.0  # between a row's likeliest class and the next. A spike gains about 4.
WILD = 8.0  # times as far from a column's median as nine tenths of its values are

Run = TypeVar("Run", bound=Optimisation)
Origin = Factors | np.ndarray  # factors, or a class for each subject
Begin = Callable[[Specification, Rows, Origin, float], Run]  # an engine's `Optimisation.begin`


class StoppingRule(NamedTuple):
    """When a restart stops.

    Attributes:
        tolerance: when this many nats are left to gain.
        patience: when this many times what seems left would still not bring it close to the best.
        same_optimum: when the KL divergence between its components and the best's is below this.
    """

    tolerance: float
    patience: float
    same_optimum: float


ON_WHOLE_SAMPLE = StoppingRule(tolerance=0.02, patience=100, same_optimum=0.01)
# A subsample's own optimum is not worth finding closely.
ON_SUBSAMPLE = StoppingRule(tolerance=0.5, patience=20, same_optimum=0.5)


class Start(NamedTuple):
    """The best restart's factors, the number of rows that they have seen, and other optima that came close.

    `traces` has each restart's ELBO at each of its steps, on the sample where they were first compared.
    """

    q: Factors
    n_rows: int
    alternatives: list[Factors]
    traces: Sequence[list[float]] = ()


@torch.no_grad()
def find_start(
    begin: Begin[Run],
    specification: Specification,
    rows: Rows,
    restarts: int | None,
    seed: int,
) -> tuple[Start, Run | None]:
    """Return the best of up to `restarts` starts, and if it ran on all the rows, its optimisation so far.

    If a subsample cannot choose between the best, or hardly holds one of the classes, they go on with a larger one.
    A new restart joins them there, since a rare class may only now have been drawn. All processes find the same start.
    """
    if specification.in_blocks:
        return _start_in_blocks(begin, specification, rows, restarts, seed), None
    rng, n_subjects, width = np.random.default_rng(seed), rows.n_subjects, rows.x.shape[1]
    sample = subsample_of(rows, max(int(np.clip(rows.n_rows // 128, *SUBSAMPLE_ROWS)), ROWS_A_COLUMN * width))
    starts: list[Origin] = [*initial_classes(specification, sample, restarts, rng)]

    traces: list[list[float]] = []
    while len(sample) < rows.n_rows:
        runs, own = _compared(begin, specification, sample, starts, ON_SUBSAMPLE)
        best, traces = _one_a_hill(begin, sample, _best_of(runs, ON_SUBSAMPLE)), traces or own
        if len(best) == 1 and best[0].class_sizes.min() >= FEWEST_MEMBERS:
            q = best[0].for_larger_sample(n_subjects / sample.n_subjects)
            return Start(moved_to(q, "cpu"), len(sample), [], traces), None
        is_last = 4 * len(sample) * (width + EXTRA_VALUES) > MOST_SUBSAMPLE_VALUES
        larger = rows if is_last else subsample_of(rows, 4 * len(sample))
        starts = [run.for_larger_sample(larger.n_subjects / sample.n_subjects) for run in best]
        starts += [] if is_last else initial_classes(specification, larger, 1, rng)
        sample = larger
        if is_last:
            break
    if (
        specification.has_slips
        and rows.processes.size == 1
        and 0.5 < (is_tame := _is_tame(specification, sample)).double().mean() < 1
    ):
        # One wild covariate can hold its coefficient at zero, or give it away. So a start is made without such rows.
        tame = sample[is_tame].as_shard(SINGLE_PROCESS)
        starts.append(find_start(begin, replace(specification, has_slips=False), tame, restarts, seed)[0].q)
    runs, own = _compared(begin, specification, sample, starts, ON_WHOLE_SAMPLE)
    traces = traces or own
    winner, *others = _best_of([run for run in runs if not _has_a_spike(run, sample)] or runs, ON_WHOLE_SAMPLE)
    return Start(moved_to(winner.q, "cpu"), rows.n_rows, [moved_to(other.q, "cpu") for other in others], traces), winner


def _has_a_spike(run: Optimisation, rows: Rows) -> bool:
    """Say whether a class with its own spread has closed in on a heavy row or two that lie among the others."""
    family = run.specification.family
    if rows.weights is None or family.spread_site not in family.class_sites or family.n_components < 2:
        return False
    logits = class_logits(run.specification, moved_to(run.q, "cpu"), rows).clamp(min=-1e100)
    shares, (first, second) = rows.weighted(logits.softmax(0))[family.point_masses :], logits.topk(2, dim=0).values
    sizes, squares, margins = rows.processes.add_up([shares.sum(1), shares.square().sum(1), shares @ (first - second)])
    is_spike = (sizes > 1) & (sizes**2 < FEWEST_ROWS * squares) & (margins < APART_NATS * sizes)
    return bool(is_spike.any())


def _is_tame(specification: Specification, rows: Rows) -> torch.Tensor:
    """Say which rows have no design column that is far out, (n,)."""
    columns = torch.cat(
        [dense_part(each.role.columns(rows)).double() for each in specification.row_predictors.values()], 1
    )
    deviations = (columns - columns.median(0).values).abs()
    usual = deviations.kthvalue(max(int(0.9 * len(rows)), 1), dim=0).values
    return ((deviations <= WILD * usual) | (usual == 0)).all(1)


def _start_in_blocks(
    begin: Begin[Optimisation], specification: Specification, rows: Rows, restarts: int | None, seed: int
) -> Start:
    """Compare restarts on few columns, since a subsample for all of them would cost as much as the fit.

    Given the classes, a concave predictor has one optimum, so it keeps only its intercept. Others keep what is dense.
    """
    wide = [predictor for predictor in specification.predictors.values() if predictor.in_blocks]
    narrow = rows
    for role in (predictor.role for predictor in wide):
        narrow = role.with_columns(narrow, dense_part(role.columns(rows))[:, : 1 if role.is_concave else None])
    plain = specification.with_predictors(*(each.narrowed(each.role.columns(narrow).shape[1]) for each in wide))
    start, q = find_start(begin, plain, narrow, restarts, seed)[0], prior_factors(specification)
    winner = dict(start.q)
    for predictor in wide:
        mean, _ = winner.pop(predictor.site).mean, winner.pop(predictor.scale_site)
        mean = torch.nn.functional.pad(mean, (0, predictor.width - mean.shape[1]))
        q[predictor.site] = point_estimate(q[predictor.site], mean, predictor.unit)
    q |= winner
    # Each level of an indexed term needs its own rows.
    is_indexed = any(isinstance(predictor.role.columns(rows), IndexedMatrix) for predictor in wide)
    sample = rows if is_indexed else rows[:: len(rows) // SUBSAMPLE_ROWS[0] + 1]
    return Start(with_spreads(specification, q, sample, wide), 0, [], start.traces)


def with_spreads(specification: Specification, q: Factors, rows: Rows, predictors: list[LinearPredictor]) -> Factors:
    """Return q with the covariances that the rows give some predictors at their present means."""
    sums, q = Elbo.at(specification, q, rows).sums, dict(q)
    for predictor in predictors:
        beta, prior = q[predictor.site], predictor.tree.column_precision(q[predictor.scale_site].mean)
        curvature = sums[f"{predictor.site} curvature"]
        q[predictor.site] = beta.independent(beta.mean, prior).damped_newton_step(curvature, prior, 0 * beta.mean)
    return q


def _compared(
    begin: Begin[Run], specification: Specification, rows: Rows, starts: list[Origin], rule: StoppingRule
) -> tuple[list[Run], list[list[float]]]:
    """Optimise from each start. Return the runs that did not join a better one on the way, and the traces of all.

    Where a step is dear, the first runs alone, so that the others can be abandoned as soon as they cannot win.
    """
    begun: list[Run] = []
    runs: list[Run] = []
    while len(begun) < len(starts):
        running = [begin(specification, rows, starts[len(begun)], rule.tolerance)]
        count = running[0].at_once if runs or running[0].stride > 1 else 1
        running += in_parallel(
            lambda start: begin(specification, rows, start, rule.tolerance),
            starts[len(begun) :][1:count],
            alone=not running[0].is_compiled,
        )
        begun, runs = begun + running, runs + running
        for step in range(0, MAX_STEPS - 1, stride := runs[0].stride):
            if step and step % FEWEST_STEPS == 0:
                for run in running:
                    run.sort_early()
                joined = [run for run in running if _has_joined(run, runs, rule)]
                runs, running = ([run for run in own if run not in joined] for own in (runs, running))
            best = max(runs, key=lambda run: run.merit) if runs[1:] else runs[0]
            if not (running := [run for run in running if not (run.finished or _cannot_win(run, best, rule, step))]):
                break
            best.step_all(running, min(stride, MAX_STEPS - 1 - step))
    return runs, [[*run.trace] for run in begun]


def _has_joined(run: Run, runs: list[Run], rule: StoppingRule) -> bool:
    """Say whether a better run is on the same path, so that only one need follow it."""
    sizes = run.class_sizes
    is_alike = np.abs(np.array([other.class_sizes for other in runs]) - sizes).mean(axis=1) < SAME_CLASSES * sizes.sum()
    return any(other.elbo > run.elbo and run.is_near(other, rule.same_optimum) for other in compress(runs, is_alike))


def _best_of(runs: list[Run], rule: StoppingRule) -> list[Run]:
    """Return the best optimisation, then those that came close to it at other optima."""
    runs = sorted(runs, key=lambda run: run.merit, reverse=True)
    close = [run for run in runs[1:] if run.elbo > runs[0].elbo - CLOSE_NATS]
    return [runs[0], *(run for run in close if not run.is_near(runs[0], rule.same_optimum))]


def _one_a_hill(begin: Begin[Run], rows: Rows, runs: list[Run]) -> list[Run]:
    """Drop each run that no valley parts from a better one. Where classes overlap, runs stop far apart on a ridge."""
    kept: list[Run] = []
    for run in runs:
        halfway = (begin(run.specification, rows, _between(run.q, other.q), 0.0).elbo for other in kept)
        kept += [] if any(elbo > run.elbo - run.tolerance for elbo in halfway) else [run]
    return kept


def _between(first: Factors, second: Factors) -> Factors:
    pairs = {site: zip(factor.coordinates(), second[site].coordinates(), strict=True) for site, factor in first.items()}
    return {site: first[site].from_coordinates(*((a + b) / 2 for a, b in pairs[site])) for site in first}


def _cannot_win(run: Optimisation, best: Optimisation, rule: StoppingRule, step: int) -> bool:
    if run.elbo >= best.elbo:
        return False
    is_hopeless = step >= FEWEST_STEPS and run.elbo + rule.patience * run.gap + CLOSE_NATS < best.merit
    return is_hopeless or run.is_near(best, rule.same_optimum)
