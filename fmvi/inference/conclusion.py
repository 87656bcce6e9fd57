"""From what an engine found to an `Estimate`: honest intervals, and the warnings that the fit deserves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from fmvi._utils.errors import InputError
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.factors import Factors
from fmvi.inference.block_response import block_response
from fmvi.inference.class_checks import artefact_warnings
from fmvi.inference.diagnostics import class_warnings, restart_warnings
from fmvi.inference.elbo import Elbo
from fmvi.inference.estimate import Estimate, Record
from fmvi.inference.linear_response import data_information, linear_response, pair_grams
from fmvi.inference.optimisation import Optimum
from fmvi.inference.robust import excess_spreads, robust_response
from fmvi.model.assembly import Assembled
from fmvi.model.exponential_family import moved_to
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Posterior
from fmvi.posteriors.blocks import BlockPosterior
from fmvi.posteriors.variational import VariationalPosterior

INTERRUPTED = "Training was interrupted, so the fit has not converged. Do not rely on it."


def mean_field_posterior(specification: Specification, q: Factors) -> VariationalPosterior:
    """Return the posterior that has the factors' own spreads."""
    kind = BlockPosterior if isinstance(q["beta"], BlockFactor) else VariationalPosterior
    return kind(specification.family, specification.link, q)


def conclude(
    problem: Assembled,
    optimum: Optimum,
    settings: dict[str, Any],
    history: pd.DataFrame,
    interrupted: bool = False,
    device: torch.device | None = None,
) -> Estimate:
    """Return the estimate of a variational engine, with intervals by linear response, whose pass a `device` takes."""
    specification, q, failure = problem.specification, optimum.q, None
    if not np.isfinite(optimum.elbo):
        raise InputError("Training diverged. Use a larger batch_size, and look for wild values in the covariates.")
    posterior: VariationalPosterior
    if isinstance(q["beta"], BlockFactor):
        in_blocks, failure = block_response(specification, q, problem.rows)
        posterior = in_blocks.widened(excess_spreads(problem, q)) if problem.rows.needs_sandwich else in_blocks
    elif problem.rows.needs_sandwich:
        posterior, failure = robust_response(problem, q)
        if posterior.q is not q and not specification.coarse:  # tempering has moved it, maybe far
            sizes = Elbo.at(specification, posterior.q, problem.rows).sums["class_sizes"]
            optimum = optimum._replace(class_sizes=sizes.detach().numpy())
    elif optimum.covariance is not None:
        posterior = replace(mean_field_posterior(specification, q), covariance=optimum.covariance)
    else:
        posterior, failure = linear_response(
            specification,
            q,
            problem.rows,
            data_information(specification, moved_to(q, device or "cpu"), problem.rows, pair_grams),
        )
    converged, warnings = optimum.converged and not interrupted, [] if failure is None else [failure]
    if not converged:
        steps = f" after {len(history):,} steps" * (len(history) != 1)
        warnings.insert(0, INTERRUPTED if interrupted else f"The fit had not converged{steps}. Do not rely on it.")
    record = Record(settings, optimum.elbo, converged, optimum.class_sizes, history, warnings, {})
    return checked_estimate(problem, posterior, record, optimum)


def checked_estimate(problem: Assembled, posterior: Posterior, record: Record, optimum: Optimum) -> Estimate:
    """Return any engine's estimate, with the warnings about its classes, its restarts and its covariates."""
    _, encoder, specification, rows = problem
    warnings = [
        *record.warnings,
        *specification.sample_warnings,
        *class_warnings(posterior, record.class_sizes, rows.labels is not None),
        *artefact_warnings(specification, optimum.q, rows),
        *restart_warnings(specification, optimum.q, optimum.alternatives, rows),
        *(f"{name!r} is the same for every subject, so it has no effect." for name in encoder.constant_terms),
    ]
    record = replace(record, warnings=rows.processes.gather(warnings)[0])
    estimate = Estimate(encoder, posterior, record, problem, factors=getattr(posterior, "q", optimum.q))
    if rows.processes.size > 1:
        # A process has only its shard, so what needs all the rows is done now.
        return Estimate(
            encoder, posterior, record, None, estimate.spreads, estimate.evidence, estimate.means, estimate.assignments
        )
    return estimate
