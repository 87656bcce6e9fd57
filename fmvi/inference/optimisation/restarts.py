"""Find the best of several optima. Every variational engine chooses its start in this way.

Each restart splits the sorted y into classes at different points, and is optimised on a subsample. The best wins.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from fmvi._utils.process_group import SINGLE_PROCESS
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import class_logits, point_estimate, prior_factors, selected, side_by_side
from fmvi.guides.factors import Factors
from fmvi.inference.objective.elbo import Elbo, Objective
from fmvi.inference.optimisation.ascent import State
from fmvi.inference.optimisation.initialisation import factors_for_classes, initial_classes
from fmvi.inference.optimisation.race import Finisher, StoppingRule, is_near, race
from fmvi.inference.optimisation.ranking import CLOSE_NATS
from fmvi.inference.optimisation.subsample import subsample_of
from fmvi.linalg.indexed import IndexedMatrix, dense_part
from fmvi.linalg.quadrature import rule_for_restarts
from fmvi.model.exponential_family import moved_to
from fmvi.model.predictor import LinearPredictor
from fmvi.model.specification import Specification

SUBSAMPLE_ROWS = (2048, 16384)  # between these, a subsample is one row in 128
ROWS_A_COLUMN = 20  # twice the usual ten events for each coefficient
MOST_SUBSAMPLE_VALUES = 1 << 25  # beyond it, the best restarts go on with the whole sample where it lies
EXTRA_VALUES = 32  # for each row beside its design, which the first guesses at the classes take
FEWEST_MEMBERS = 5  # of each class, in a subsample that can be trusted
FEWEST_ROWS = 3.0  # that can show a spread, as Kish's effective number
APART_NATS = 8.0  # between a row's likeliest class and the next. A spike gains about 4.
OUTLIER_RATIO = 8.0  # times as far from a column's median as nine tenths of its values are

ON_WHOLE_SAMPLE = StoppingRule(tolerance=0.02, patience=20, same_optimum=0.01)
# A subsample's own optimum is not worth finding closely.
ON_SUBSAMPLE = StoppingRule(tolerance=0.5, patience=20, same_optimum=0.5)


class Start(NamedTuple):
    """The best restart's factors, the number of rows that they have seen, and other optima that came close.

    Attributes:
        traces: each restart's ELBO at each of its steps, on the sample where they were first compared.
        state: the optimiser's, if the best restart ran on all the rows.
    """

    q: Factors
    n_rows: int
    alternatives: list[Factors]
    traces: Sequence[list[float]] = ()
    state: State | None = None


@torch.no_grad()
def find_start(
    specification: Specification, rows: Rows, restarts: int | None, seed: int, device: torch.device | str = "cpu"
) -> Start:
    """Return the best of up to `restarts` starts, which run on a device. All processes find the same one.

    If a subsample cannot choose between the best, or hardly holds one of the classes, they go on with a larger one.
    A new restart joins them there, since a rare class may only now have been drawn.
    """
    if specification.in_blocks:
        return _start_in_blocks(specification, rows, restarts, seed, device)
    rng = np.random.default_rng(seed)
    width = rows.x.shape[1]
    sample = subsample_of(rows, max(int(np.clip(rows.n_rows // 128, *SUBSAMPLE_ROWS)), ROWS_A_COLUMN * width))
    starts = fresh_starts(specification, sample, restarts, rng)

    first_traces: list[list[float]] = []
    while len(sample) < rows.n_rows and sample is not rows:
        objective = _objective(specification, sample, device)
        finishers, traces = race(objective, moved_to(side_by_side(starts), device), ON_SUBSAMPLE)
        first_traces = first_traces or traces
        best = [finisher.state.best for finisher in _best_of(objective, finishers, ON_SUBSAMPLE)]
        if len(best) == 1 and best[0].class_sizes.min() >= FEWEST_MEMBERS:
            return Start(_for_larger_sample(best[0], rows.n_subjects), len(sample), [], first_traces)
        is_last = 4 * len(sample) * (width + EXTRA_VALUES) > MOST_SUBSAMPLE_VALUES
        sample = rows if is_last else subsample_of(rows, 4 * len(sample))
        starts = [_for_larger_sample(elbo, sample.n_subjects) for elbo in best]
        if not is_last:
            starts += fresh_starts(specification, sample, 1, rng)

    if specification.has_slips and rows.processes.size == 1:
        # One outlier in a covariate can hold its coefficient at zero, so one start is made without such rows.
        is_usual = _has_no_outlier(specification, sample)
        if 0.5 < is_usual.double().mean() < 1:
            usual = sample[is_usual].as_shard(SINGLE_PROCESS)
            starts.append(find_start(replace(specification, has_slips=False), usual, restarts, seed, device).q)
    objective = _objective(specification, sample, device)
    finishers, traces = race(objective, moved_to(side_by_side(starts), device), ON_WHOLE_SAMPLE)
    return best_start(specification, sample, finishers, first_traces or traces)


def best_start(specification: Specification, rows: Rows, finishers: list[Finisher], traces: list[list[float]]) -> Start:
    """Return the start that restarts on all the rows have found."""
    sound = [finisher for finisher in finishers if not _has_a_spike(specification, finisher.q, rows)]
    objective = _objective(specification, rows, finishers[0].q["beta"].mean.device)
    best_first = _best_of(objective, sound or finishers, ON_WHOLE_SAMPLE)
    q, *alternatives = (moved_to(finisher.q, "cpu") for finisher in best_first)
    return Start(q, rows.n_rows, alternatives, traces, best_first[0].state)


def fresh_starts(
    specification: Specification, rows: Rows, count: int | None, rng: np.random.Generator
) -> list[Factors]:
    """Return factors that are fitted roughly to up to `count` different splits of the subjects."""
    classes = np.stack(initial_classes(specification, rows, count, rng))
    q = factors_for_classes(specification, rows, classes)
    return [selected(q, k) for k in range(len(classes))]


def for_restarts(objective: Objective) -> Objective:
    """Return the objective with a cheaper quadrature rule."""
    specification = objective.specification
    return replace(objective, specification=replace(specification, rule=rule_for_restarts(specification.rule)))


def _objective(specification: Specification, rows: Rows, device: torch.device | str) -> Objective:
    return for_restarts(Objective(specification, rows.to(device) if rows.x.numel() <= MOST_SUBSAMPLE_VALUES else rows))


def _for_larger_sample(elbo: Elbo, n_subjects: float) -> Factors:
    return moved_to(elbo.with_spreads_of_larger_sample(n_subjects / elbo.rows.n_subjects), "cpu")


def _has_a_spike(specification: Specification, q: Factors, rows: Rows) -> bool:
    """Say whether a class with its own spread has collapsed on to a few heavily weighted rows that are no outliers."""
    family = specification.family
    if rows.weights is None or family.spread_site not in family.class_sites or family.n_components < 2:
        return False
    logits = class_logits(specification, moved_to(q, "cpu"), rows).clamp(min=-1e100)
    shares = rows.weighted(logits.softmax(0))[family.point_masses :]
    first, second = logits.topk(2, dim=0).values
    sizes, squares, margins = rows.processes.add_up([shares.sum(1), shares.square().sum(1), shares @ (first - second)])
    is_spike = (sizes > 1) & (sizes**2 < FEWEST_ROWS * squares) & (margins < APART_NATS * sizes)
    return bool(is_spike.any())


def _has_no_outlier(specification: Specification, rows: Rows) -> torch.Tensor:
    """Say which rows have no design column that is far out, (n,)."""
    predictors = specification.row_predictors.values()
    columns = torch.cat([dense_part(predictor.role.columns(rows)).double() for predictor in predictors], 1)
    deviations = (columns - columns.median(0).values).abs()
    usual = deviations.kthvalue(max(int(0.9 * len(rows)), 1), dim=0).values
    return ((deviations <= OUTLIER_RATIO * usual) | (usual == 0)).all(1)


@torch.no_grad()
def is_poor(specification: Specification, rows: Rows, q: Factors) -> bool:
    """Say whether a plain split of y leads to a clearly better optimum than the classes that q gives the subjects."""
    if specification.family.n_components < 2:
        return False
    sample = subsample_of(rows, SUBSAMPLE_ROWS[0])
    given = class_logits(specification, q, sample).argmax(0).numpy()
    specification, sample = _narrowed(specification, sample, [specification.gate, *_in_blocks(specification)])
    (plain,) = initial_classes(specification, sample, 1, np.random.default_rng(0))
    starts = factors_for_classes(specification, sample, np.stack([given, plain]))
    (best, *others), traces = race(_objective(specification, sample, "cpu"), starts, ON_SUBSAMPLE)
    return any(other.trace is traces[0] and other.merit < best.merit - CLOSE_NATS for other in others)


def _in_blocks(specification: Specification) -> list[LinearPredictor]:
    return [predictor for predictor in specification.predictors.values() if predictor.in_blocks]


def _narrowed(specification: Specification, rows: Rows, wide: list[LinearPredictor]) -> tuple[Specification, Rows]:
    """Return the model and its rows with few columns for some predictors.

    Given the classes, a concave predictor has one optimum, so it keeps only its intercept. Others keep what is dense.
    """
    for role in (predictor.role for predictor in wide):
        rows = role.with_columns(rows, dense_part(role.columns(rows))[:, : 1 if role.is_concave else None])
    if specification.edit is not None and any(predictor.site in specification.edit.sites for predictor in wide):
        specification = replace(specification, edit=None)  # it needs all their columns
    narrow = [predictor.narrowed(predictor.role.columns(rows).shape[1]) for predictor in wide]
    return specification.with_predictors(*narrow), rows


def _start_in_blocks(
    specification: Specification, rows: Rows, restarts: int | None, seed: int, device: torch.device | str
) -> Start:
    """Compare restarts on few columns, since a subsample for all of them would cost as much as the fit."""
    wide = _in_blocks(specification)
    start = find_start(*_narrowed(specification, rows, wide), restarts, seed, device)
    q = prior_factors(specification)
    winner = dict(start.q)
    for predictor in wide:
        mean = winner.pop(predictor.site).mean
        del winner[predictor.scale_site]
        mean = torch.nn.functional.pad(mean, (0, predictor.width - mean.shape[1]))
        q[predictor.site] = point_estimate(q[predictor.site], mean, predictor.unit)
    q |= winner
    # Each level of an indexed term needs its own rows.
    is_indexed = any(isinstance(predictor.role.columns(rows), IndexedMatrix) for predictor in wide)
    sample = rows if is_indexed else rows[:: len(rows) // SUBSAMPLE_ROWS[0] + 1]
    return Start(with_spreads(Objective(specification, sample), q, wide), 0, [], start.traces)


def with_spreads(objective: Objective, q: Factors, predictors: list[LinearPredictor]) -> Factors:
    """Return q with the covariances that the data give some predictors at their present means."""
    sums = objective(q).sums
    q = dict(q)
    for predictor in predictors:
        beta = q[predictor.site]
        prior = predictor.tree.column_precision(q[predictor.scale_site].mean)
        curvature = sums.predictors[predictor.site].curvature
        q[predictor.site] = beta.independent(beta.mean, prior).damped_newton_step(curvature, prior, 0 * beta.mean)
    return q


def _best_of(objective: Objective, finishers: list[Finisher], rule: StoppingRule) -> list[Finisher]:
    """Return the best finisher, and then those that came close to it at other optima.

    Where classes overlap, restarts stop far apart on one ridge. So one counts as another optimum only if the ELBO is
    lower halfway between it and every better one.
    """
    kept = finishers[:1]
    for finisher in finishers[1:]:
        if finisher.elbo < kept[0].elbo - CLOSE_NATS or is_near(finisher.q, kept[0].q, rule.same_optimum):
            continue
        better = torch.stack([other.state.point.position for other in kept])
        halfway = finisher.state.coordinates.factors((finisher.state.point.position + better) / 2)
        if objective(halfway).values.max() <= min(finisher.elbo, kept[0].elbo) - rule.tolerance:
            kept.append(finisher)
    return kept
