"""Fit in a plain loop of whole-sample steps, with no trainer around it."""

import numpy as np
import pandas as pd
import torch

from fmvi.inference.conclusion import conclude
from fmvi.inference.estimate import Estimate
from fmvi.inference.objective.elbo import Objective
from fmvi.inference.optimisation.base import Optimum, default_tolerance
from fmvi.inference.optimisation.run import Run
from fmvi.inference.options import Options
from fmvi.inference.warm_start import start_of
from fmvi.model.assembly import Assembled


def fit_directly(method: str, problem: Assembled, options: Options) -> Estimate:
    """Return the estimate of an engine that `Fit.settings` calls `method`."""
    optimum, trace = optimise(problem, options)
    history = pd.DataFrame({"step": np.arange(len(trace)), "elbo": trace})
    return conclude(problem, optimum, options.settings(problem, method), history)


@torch.no_grad()
def optimise(problem: Assembled, options: Options) -> tuple[Optimum, list[float]]:
    """Run the best restart to convergence, and return its optimum and the ELBO after each of its steps."""
    start = start_of(problem, options)
    tolerance = options.tolerance or default_tolerance(problem.rows.n_subjects)
    run = Run.of(Objective(problem.specification, problem.rows), start.q, tolerance, start.state)
    optimum = run.finish()
    return optimum._replace(alternatives=start.alternatives, restarts=start.traces), run.trace
