"""The CAVI engine: the paper's updates where it has them, and otherwise the core's whole-sample steps."""

import pandas as pd

from fmvi.inference.conclusion import conclude
from fmvi.inference.direct import fit_directly
from fmvi.inference.estimate import Estimate
from fmvi.inference.optimisation.base import Optimum, default_tolerance
from fmvi.inference.optimisation.relabelling import is_ordered, put_in_order
from fmvi.inference.options import Options
from fmvi.inference.warm_start import start_of
from fmvi.model.assembly import Source
from fmvi.reference.adapter import is_conjugate, read_factors, read_model, with_factors
from fmvi.reference.ascent import ascend

RELABELLINGS = 3  # classes with the same mean could swap for ever


def fit_cavi(source: Source, options: Options) -> Estimate:
    """Return the optimum that coordinate ascent reaches from the start that all engines share."""
    _, _, specification, rows = problem = options.problem(source)
    if not is_conjugate(specification) or specification.edit is not None:
        return fit_directly("cavi", problem, options)
    model = read_model(specification, rows)
    tolerance = options.tolerance or default_tolerance(rows.n_subjects)
    start = start_of(problem, options)
    q = start.q
    for _ in range(RELABELLINGS):
        point, trace, converged = ascend(model, read_factors(q), tolerance)
        q = with_factors(q, point.q)
        if is_ordered(specification, q):
            break
        q = put_in_order(specification, q)  # the ELBO depends on which class is first, so it must go on from there
        converged = False
    optimum = Optimum(q, point.elbo, converged, point.r.sum(1), start.alternatives, restarts=start.traces)
    history = pd.DataFrame({"step": range(len(trace)), "elbo": trace})
    return conclude(problem, optimum, options.settings(problem, "cavi"), history)
