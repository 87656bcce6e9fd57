"""Fit a model again without each of several parts of its subjects."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from fmvi._utils.errors import FoldError, InputError
from fmvi._utils.memory import IN_MEMORY
from fmvi._utils.progress import progress
from fmvi._utils.sharing import shared
from fmvi._utils.workers import own_threads
from fmvi.data.data import Data, altered, frequencies_of, weights_of
from fmvi.data.records import Records, has_records_or_events, with_visits
from fmvi.inference.optimisation.base import default_tolerance
from fmvi.inference.optimisation.folds import optimise_folds
from fmvi.inference.optimisation.restarts import SUBSAMPLE_ROWS, Start
from fmvi.inference.options import Procedure
from fmvi.mixture import fit_mixture
from fmvi.model.assembly import Assembled, Unassembled, is_small
from fmvi.model.layout import Layout
from fmvi.results.fit import Fit

FOLD_TOLERANCE = 0.005  # nats: a fold only predicts, and ties between models are 4 nats wide


def fit_folds(procedure: Procedure, data: Data, folds: np.ndarray, label: str) -> Iterator[tuple[Fit, Data]]:
    """Yield each fold's fit to the rest of the data, and the rows that it holds out.

    Small folds that choose the same terms share the first one's columns, and are optimised side by side.

    Args:
        folds: (folds, n), how much of each row's frequency each fold holds out.
    """
    model, method, options = procedure
    if options.tolerance is None and not options.by_autograd:
        options = replace(options, tolerance=max(FOLD_TOLERANCE, default_tolerance(len(data))))
    options = replace(options, is_checked=False)
    prepared = _side_by_side(procedure._replace(options=options), data, folds) if _may_share(procedure, data) else {}
    for number, held in enumerate(progress(folds, label)):
        problem, start = prepared.get(number, (None, None))
        with in_fold(number):
            kept, others = _split(data, held.astype(float).tobytes())
            fit = fit_mixture(model, method, replace(options, start=start), kept, problem)
        yield fit, others


@contextmanager
def in_fold(number: int) -> Iterator[None]:
    """Say which fold a fault in the input is in."""
    try:
        yield
    except InputError as error:
        raise FoldError(f"With fold {number} held out: {error}") from error


def _may_share(procedure: Procedure, data: Data) -> bool:
    """Say whether the folds take the plain loop on all their rows, in columns that no response shapes."""
    model, method, options = procedure
    reads_y = model.untrained or model.missing == "impute" or model.needs_records or has_records_or_events(data)
    is_plain = method == "svi" and not options.needs_trainer and options.model is None
    return is_plain and not reads_y and is_small(data) and len(data) <= 2 * SUBSAMPLE_ROWS[0]


def _side_by_side(procedure: Procedure, data: Data, folds: np.ndarray) -> dict[int, tuple[Assembled, Start | None]]:
    """Return each fold's problem by its number, with its optimum if it had others to run beside."""
    model, _, options = procedure
    assert options.tolerance is not None
    prepared: dict[int, tuple[Assembled, Start | None]] = {}
    subjects = [_split(data, held.astype(float).tobytes())[0] for held in folds]
    alike: dict[Hashable, list[int]] = {}
    for number, kept in enumerate(subjects):
        with in_fold(number):
            problem = Unassembled(model, kept, Layout(options.guide), IN_MEMORY).for_process()
        prepared[number] = problem, None
        alike.setdefault(_form_of(problem) or number, []).append(number)

    is_counted = weights_of(data) > 0
    for numbers in (numbers for numbers in alike.values() if len(numbers) > 1):
        encoder = prepared[numbers[0]][0].encoder
        is_kept = (frequencies_of(data) > folds[numbers]) & is_counted
        is_used = is_kept.any(axis=0)
        rows = encoder.rows(data[is_used]).replace(weights=None)
        counted = (subjects[number][weights_of(subjects[number]) > 0] for number in numbers)
        problems = [
            prepared[number][0]._replace(encoder=encoder, rows=encoder.rows(kept))
            for number, kept in zip(numbers, counted, strict=True)
        ]
        weights = rows.x.new_zeros((len(numbers), len(rows)), dtype=torch.float64)
        weights[torch.from_numpy(is_kept[:, is_used])] = torch.cat([problem.rows.frequencies for problem in problems])
        with own_threads():
            starts = optimise_folds(problems, rows, weights, options.restarts, options.seed, options.tolerance)
        prepared.update(zip(numbers, zip(problems, starts, strict=True), strict=True))
    return prepared


def _form_of(problem: Assembled) -> Hashable | None:
    """Return what two folds must have in common to run side by side, or None if this one must run alone."""
    specification = problem.specification
    is_elicited = any(predictor.elicited is not None for predictor in specification.predictors.values())
    if specification.in_blocks or specification.has_slips or is_elicited:
        return None
    terms = [term for design in problem.encoder.designs.values() for term in design.terms]
    columns = tuple((term.name, term.kind, term.width, *getattr(term, "levels", ())) for term in terms)
    return columns, specification.ordered, specification.coarse, *map(type, specification.priors.values())


@shared
def _split(data: Data, held_bytes: bytes) -> tuple[Data, Data]:
    """Return the training data and the held-out rows, given the held-out frequencies as hashable bytes.

    A held-out row is gone from the training data, so its y can reach no start, scale or basis.
    """
    held = np.frombuffer(held_bytes)
    left = frequencies_of(data) - held
    kept = data[held == 0] if data.weights is None else altered(data, weights=left)[left > 0]
    return kept, _without_new_categories(data, (left > 0) & (weights_of(data) > 0))[held > 0]


def _without_new_categories(data: Data, is_trained_on: np.ndarray) -> Data:
    """Return the data with the categories that training never saw as missing values."""
    scalars = {
        name: column.set_categories(column[is_trained_on].remove_unused_categories().categories)
        for name, column in data.scalars.items()
        if isinstance(column, pd.Categorical)
    }
    data = altered(data, scalars=data.scalars | scalars)
    if isinstance(data, Records):
        is_seen = np.isin(np.arange(len(data.visits)), data[is_trained_on].places)
        return with_visits(data, _without_new_categories(data.visits, is_seen))
    return data
