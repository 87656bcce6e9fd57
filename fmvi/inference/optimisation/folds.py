"""Optimise several folds of one sample side by side, with all their restarts.

A fold differs in its rows' weights, and in the priors that it took from its own responses.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import selected, side_by_side
from fmvi.inference.objective.elbo import Objective
from fmvi.inference.optimisation.race import race
from fmvi.inference.optimisation.restarts import ON_WHOLE_SAMPLE, Start, best_start, for_restarts, fresh_starts
from fmvi.inference.optimisation.run import Run
from fmvi.model.assembly import Assembled
from fmvi.model.specification import Specification


@torch.no_grad()
def optimise_folds(
    folds: Sequence[Assembled], rows: Rows, weights: Tensor, restarts: int | None, seed: int, tolerance: float
) -> list[Start]:
    """Return each fold's best restart, taken to its optimum.

    Args:
        rows, weights: all the subjects, in the columns that the folds share, and each fold's weights, (folds, n).
    """
    starts = [fresh_starts(fold.specification, fold.rows, restarts, np.random.default_rng(seed)) for fold in folds]
    fold_of_start = np.repeat(np.arange(len(folds)), [len(fold_starts) for fold_starts in starts])
    objective = Objective(Specification.side_by_side([fold.specification for fold in folds]), rows, weights=weights)

    all_starts = side_by_side([q for fold_starts in starts for q in fold_starts])
    by_start = for_restarts(objective)[fold_of_start.tolist()]
    finishers, traces = race(by_start, all_starts, ON_WHOLE_SAMPLE, fold_of_start)
    winners = []
    for number, fold in enumerate(folds):
        fold_traces = [trace for trace, owner in zip(traces, fold_of_start, strict=True) if owner == number]
        fold_finishers = [finisher for finisher in finishers if finisher.fold == number]
        winners.append(best_start(fold.specification, fold.rows, fold_finishers, fold_traces))

    run = Run.of(objective, side_by_side([winner.q for winner in winners]), tolerance)
    run.climb()
    return [winner._replace(q=selected(run.best.q, number), state=None) for number, winner in enumerate(winners)]
