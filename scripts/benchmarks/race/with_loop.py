"""What fmvi takes by default on a small sample: whole-sample steps in a plain loop, with no trainer."""

from typing import Any

import torch

from fmvi.engines import needs_watching
from fmvi.inference.optimisation.base import default_tolerance
from fmvi.inference.optimisation.run import Run
from race.watch import Watch
from race.with_fmvi import estimate_of, prepared, start_of
from race.work import Work


def settings(work: Work) -> list[dict[str, Any]]:
    return [] if needs_watching(prepared(work)) else [{}]


@torch.no_grad()
def run(work: Work, watch: Watch, seed: int) -> None:
    problem = prepared(work)
    first = start_of(work, problem)
    watch.restart()
    ascent = Run.at(problem.specification, problem.rows, first, default_tolerance(len(work.y)))
    while not ascent.finished:
        ascent.step()
        watch(lambda: estimate_of(ascent.best.q))
