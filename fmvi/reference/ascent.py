"""Coordinate ascent to convergence. It is as slow as EM where classes overlap, so its sweeps are extrapolated."""

from contextlib import suppress

import numpy as np

from fmvi.reference.arrays import Model
from fmvi.reference.updates import MeanField, Point, evaluate, updated

MAX_CYCLES = 2000  # a guard against a fit that never ends. Ordinary ones take tens.
HALVINGS = 12
WINDOW = 4  # cycles, whose whole gain must be below the tolerance


@np.errstate(all="ignore")  # an extrapolation may leave the domain. Its ELBO is then NaN, and it is refused.
def ascend(model: Model, start: MeanField, tolerance: float) -> tuple[Point, list[float], bool]:
    """Return the last point, the ELBO at the start and after each cycle, and whether it converged."""
    point = evaluate(model, start)
    trace = [point.elbo]
    for _ in range(MAX_CYCLES):
        reached = _cycle(model, point)
        if not reached.elbo > point.elbo:  # at the optimum that is rounding, and otherwise a failure
            return point, trace, reached.elbo > point.elbo - tolerance
        point = reached
        trace.append(point.elbo)
        if len(trace) > WINDOW and point.elbo - trace[-1 - WINDOW] < tolerance:
            return point, trace, True
    return point, trace, False


def _cycle(model: Model, start: Point) -> Point:
    """Take two sweeps, and go on along their path if that gains more: SQUAREM (Varadhan and Roland, 2008)."""
    first = _sweep(model, start)
    second = _sweep(model, first)
    # The gate's means, and the logs of the rates of its scales, have no units.
    path = [np.append(p.q[model.gate.site][0], np.log(p.q[model.gate.scale_site][1])) for p in (start, first, second)]
    length = np.linalg.norm(path[1] - path[0]) / np.linalg.norm(np.diff(path, 2, axis=0))
    while 1.5 < length < np.inf:
        q = {}
        for site in start.q:
            pairs = zip(start.q[site], first.q[site], second.q[site], strict=True)
            q[site] = tuple(a + 2 * length * (b - a) + length**2 * (c - 2 * b + a) for a, b, c in pairs)
        with suppress(np.linalg.LinAlgError):
            third = _sweep(model, evaluate(model, q), halvings=1)
            if third.elbo > second.elbo:
                return third
        length /= 3
    return second


def _sweep(model: Model, point: Point, halvings: int = HALVINGS) -> Point:
    """Update every factor. The gate's step is halved until the ELBO does not fall."""
    reached = point._replace(elbo=-np.inf)
    for step in 0.5 ** np.arange(halvings):
        with suppress(np.linalg.LinAlgError):
            reached = evaluate(model, updated(model, point, step))
        if reached.elbo >= point.elbo:
            break
    return reached
