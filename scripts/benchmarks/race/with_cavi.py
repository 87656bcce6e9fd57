"""The engine that fmvi takes by default on a small sample: coordinate ascent, with no trainer."""

from typing import Any

import torch

from fmvi.engines import fastest_method
from fmvi.inference.optimisation.base import default_tolerance
from fmvi.reference.cavi import CoordinateAscent
from race.watch import Watch
from race.with_fmvi import estimate_of, prepared, start_of
from race.work import Work


def settings(work: Work) -> list[dict[str, Any]]:
    return [{}] if fastest_method(prepared(work)) == "cavi" else []


@torch.no_grad()
def run(work: Work, watch: Watch, seed: int) -> None:
    problem = prepared(work)
    first = start_of(work, problem)
    watch.restart()
    ascent = CoordinateAscent.begin(problem.specification, problem.rows, first, default_tolerance(len(work.y)))
    while not ascent.finished:
        ascent.step()
        watch(lambda: estimate_of(ascent.q))
