"""Coordinate ascent to convergence. It is as slow as EM where classes overlap, so its sweeps are extrapolated."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fmvi.reference.arrays import Model
from fmvi.reference.updates import MeanField, Point, evaluate, updated

MAX_CYCLES = 2000  # a guard against a fit that never ends. Ordinary ones take tens.
HALVINGS = 12
WINDOW = 6  # cycles, whose whole gain must be below the tolerance
MEMORY = 20  # sweeps that an extrapolation draws on


@np.errstate(all="ignore")  # an extrapolation may leave the domain. Its ELBO is then NaN, and it is refused.
def ascend(model: Model, start: MeanField, tolerance: float) -> tuple[Point, list[float], bool]:
    """Return the last point, the ELBO at the start and after each cycle, and whether it converged."""
    point = evaluate(model, start)
    trace = [point.elbo]
    sweeps: deque[tuple[MeanField, MeanField]] = deque(maxlen=MEMORY)
    for _ in range(MAX_CYCLES):
        reached = _sweep(model, point)
        if not reached.elbo > point.elbo:  # at the optimum that is rounding, and otherwise a failure
            return point, trace, reached.elbo > point.elbo - tolerance
        sweeps.append((point.q, reached.q))
        point = reached
        with suppress(np.linalg.LinAlgError):
            point = max(reached, evaluate(model, _extrapolated(model, sweeps)), key=lambda each: each.elbo)
        trace.append(point.elbo)
        if len(trace) > WINDOW and point.elbo - trace[-1 - WINDOW] < tolerance:
            return point, trace, True
    return point, trace, False


def _extrapolated(model: Model, sweeps: Sequence[tuple[MeanField, MeanField]]) -> MeanField:
    """Return the mixture of some sweeps' ends whose steps most nearly cancel (Anderson, 1965)."""
    # The steps are measured in the gate's means and in the logs of its scales' rates, which have no units.
    ends = [[np.append(q[model.gate.site][0], np.log(q[model.gate.scale_site][1])) for q in sweep] for sweep in sweeps]
    steps = np.diff(ends, axis=1)[:, 0]
    products = steps @ steps.T
    shares = np.linalg.solve(products + 1e-10 * np.diag(products.diagonal()), np.ones(len(steps)))
    shares /= shares.sum()
    q = {}
    for site in sweeps[0][1]:
        parameters = zip(*(end[site] for _, end in sweeps), strict=True)
        q[site] = tuple(np.tensordot(shares, values, 1) for values in parameters)
    return q


def _sweep(model: Model, point: Point) -> Point:
    """Update every factor. The gate's step is halved until the ELBO does not fall."""
    reached = point._replace(elbo=-np.inf)
    for step in 0.5 ** np.arange(HALVINGS):
        with suppress(np.linalg.LinAlgError):
            reached = evaluate(model, updated(model, point, step))
        if reached.elbo >= point.elbo:
            break
    return reached
