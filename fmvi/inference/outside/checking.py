"""How far a mean field is from its optimum, when something other than our own optimiser has trained it."""

import torch

from fmvi.guides.factors import Factors
from fmvi.inference.optimisation.base import Optimum, default_tolerance, noisy_tolerance
from fmvi.inference.optimisation.run import Run
from fmvi.model.assembly import Assembled

CHECKED_STEPS = 10


@torch.no_grad()
def optimum_after(problem: Assembled, q: Factors, n_steps: int) -> Optimum:
    """Return where some steps on the whole sample lead from q, with the classes in order. With 0, that is q itself."""
    _, _, specification, rows = problem
    run = Run.at(specification, rows, q, default_tolerance(rows.n_subjects))
    for _ in range(n_steps):
        run.step()
    return run.optimum()


def checked_optimum(problem: Assembled, q: Factors, tolerance: float | None = None) -> Optimum:
    """Return q, which counts as converged if a few more steps would gain less than `tolerance` nats."""
    optimum = optimum_after(problem, q, 0)
    gain = optimum_after(problem, q, CHECKED_STEPS).elbo - optimum.elbo
    return optimum._replace(converged=gain < (tolerance or noisy_tolerance(problem.rows.n_subjects)))
