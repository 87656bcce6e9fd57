"""From what an engine found to an `Estimate`: with honest intervals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import InputError
from fmvi.inference.covariance.information import Information
from fmvi.inference.covariance.linear_response import linear_response, mean_field_posterior
from fmvi.inference.covariance.robust import robust_response
from fmvi.inference.estimate import Estimate
from fmvi.inference.findings import Training
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import Optimum
from fmvi.inference.record import Record
from fmvi.model.assembly import Assembled
from fmvi.posteriors.variational import VariationalPosterior

MORE_STEPS = "Allow more steps with ", Remedy("max_epochs"), ", or a looser ", Remedy("tolerance"), "."


def conclude(
    problem: Assembled,
    optimum: Optimum,
    settings: dict[str, Any],
    history: pd.DataFrame,
    interrupted: bool = False,
    device: torch.device | None = None,
) -> Estimate:
    """Return the estimate of a variational engine, with intervals by linear response, whose pass a `device` takes."""
    specification = problem.specification
    q = optimum.q
    failure = None
    effect = 1.0
    if not np.isfinite(optimum.elbo):
        raise InputError(
            f"Training diverged. Use a larger {Remedy('batch_size')}, and look for wild values in the covariates."
        )
    posterior: VariationalPosterior
    if problem.rows.needs_sandwich:
        posterior, failure, effect = robust_response(problem, q, device)
        if posterior.q is not q and not specification.coarse:  # tempering has moved it, maybe far
            sizes = Elbo.at(specification, posterior.q, problem.rows).sums.class_sizes
            optimum = optimum._replace(class_sizes=sizes.detach().numpy())
    elif optimum.covariance is not None:
        posterior = replace(mean_field_posterior(specification, q), covariance=optimum.covariance)
    else:
        posterior, failure = linear_response(Information(specification, q, problem.rows, device))
    warnings = filter(None, [_unfinished(optimum, len(history), interrupted), failure])
    converged = optimum.converged and not interrupted
    record = Record(
        settings, optimum.elbo, converged, optimum.class_sizes, history, tuple(warnings), {}, optimum.restarts
    )
    if specification.edit is not None:
        record = replace(record, added=specification.edit.latent_draws(posterior))
    return Estimate(
        problem.encoder, posterior, record, Training(problem, optimum, posterior, posterior.q, effect, device)
    )


def networks_unfinished() -> Diagnostic:
    """Return the warning that a limit ended the networks' training."""
    found = "The networks were still improving when their training ended. Allow more with "
    return Diagnostic(Code.NOT_CONVERGED, found, Remedy("max_epochs"), ".")


def _unfinished(optimum: Optimum, n_steps: int, interrupted: bool) -> Diagnostic | None:
    if interrupted:
        found = "Training was interrupted, so the fit has not converged. Do not rely on it. To end sooner, loosen "
        return Diagnostic(Code.INTERRUPTED, found, Remedy("tolerance"), ".")
    if optimum.converged:
        return None
    steps = "" if n_steps == 1 else f" after {n_steps:,} steps"
    return Diagnostic(Code.NOT_CONVERGED, f"The fit had not converged{steps}. Do not rely on it. ", *MORE_STEPS)
