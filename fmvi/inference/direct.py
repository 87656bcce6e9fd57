"""Fit in a plain loop of whole-sample steps, with no trainer around it."""

import numpy as np
import pandas as pd
import torch

from fmvi.inference.conclusion import conclude
from fmvi.inference.estimate import Estimate
from fmvi.inference.optimisation.base import Optimisation, Optimum, default_tolerance
from fmvi.inference.optimisation.restarts import Begin
from fmvi.inference.options import Options
from fmvi.inference.warm_start import start_of
from fmvi.model.assembly import Assembled

MAX_STEPS = 2000  # a guard against a fit that never ends. Ordinary ones take tens of steps.


def fit_directly(begin: Begin[Optimisation], method: str, problem: Assembled, options: Options) -> Estimate:
    """Return the estimate of an engine that `Fit.settings` calls `method`."""
    optimum, trace = optimise(begin, problem, options)
    history = pd.DataFrame({"step": np.arange(len(trace)), "elbo": trace})
    return conclude(problem, optimum, options.settings(problem, method), history)


@torch.no_grad()
def optimise(begin: Begin[Optimisation], problem: Assembled, options: Options) -> tuple[Optimum, list[float]]:
    """Run the best restart to convergence, and return its optimum and the ELBO after each of its steps."""
    _, _, specification, rows = problem
    start, run = start_of(begin, problem, options)
    run = run or begin(specification, rows, start.q, 0.0)
    run.tolerance, run.stopped, run.converged = options.tolerance or default_tolerance(rows.n_subjects), False, False
    optimum = run_to_the_end(run)
    return optimum._replace(alternatives=start.alternatives, restarts=start.traces), run.trace


def run_to_the_end(run: Optimisation) -> Optimum:
    """Take steps until none is left."""
    stride = min(run.stride**2, MAX_STEPS)  # with no rival to compare it with, it can go on for longer
    for _ in range(MAX_STEPS // stride):
        if run.finished:
            break
        run.step_all([run], stride)
    return run.optimum()
