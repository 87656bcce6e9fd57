"""Give any engine's posterior the spreads that groups or sampling weights call for."""

from dataclasses import replace

import torch

from fmvi._utils.advice import Diagnostic
from fmvi.guides.factorisation import independent_covariance
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.expansion import Expansion
from fmvi.inference.covariance.linear_response import linear_response
from fmvi.inference.covariance.sandwich import floored, for_few_groups, sandwich_covariance, score_variance
from fmvi.inference.covariance.tempering import design_effects, tempered_step
from fmvi.linalg.dense import cholesky
from fmvi.model.assembly import Assembled
from fmvi.posteriors.base import Excess
from fmvi.posteriors.variational import VariationalPosterior


@torch.no_grad()
def robust_response(
    problem: Assembled, q: Factors, device: torch.device | None = None
) -> tuple[VariationalPosterior, Diagnostic | None, float]:
    """Do as `linear_response` does, but temper the fit, and put the sandwich in the place of the inverse Hessian.

    Last comes the design effect that all the parameters have in common.
    """
    _, encoder, specification, rows = problem
    expansion = Expansion(encoder.designs, specification, q, rows, device)
    panel = expansion.whole
    held = panel.covariance(expansion.precision)
    variance = score_variance(panel, held)
    effects, common = design_effects(expansion, held, variance.raw)
    posterior, failure = linear_response(specification, q, rows, expansion.data)
    if (effects > 1).any() and (moved := tempered_step(expansion, effects)) is not None:
        q = moved
    else:
        effects = torch.ones_like(effects)

    precision = expansion.precision_under(q)
    # The least variance is that of as many independent subjects, with no sampling weights.
    independent = panel._replace(
        data=panel.data * (rows.processes.total(float(rows.repeats.sum())) / expansion.n_subjects)
    )
    sandwich = sandwich_covariance(panel, precision, variance.corrected, effects)
    sandwich = floored(panel, sandwich, independent.covariance(precision))
    sandwich = for_few_groups(panel, sandwich, panel.covariance(precision * effects), variance)

    # What the uncertainty in the prior's scales added to the covariance stays.
    size, covariance = len(held), independent_covariance(q) if posterior.covariance is None else posterior.covariance
    covariance[:size, :size] = sandwich + (0 if posterior.covariance is None else covariance[:size, :size] - held)
    return replace(posterior, q=q, covariance=covariance), failure, common


@torch.no_grad()
def excess_spreads(problem: Assembled, q: Factors, device: torch.device | None = None) -> list[Excess]:
    """Return the sandwich's excess over the inverse Hessian, for a posterior that has no one covariance to replace."""
    _, encoder, specification, rows = problem
    expansion = Expansion(encoder.designs, specification, q, rows, device)
    found: list[Excess] = []
    for panel in expansion.panels(expansion.precision, expansion.determined):
        precision = expansion.precision[panel.positions]
        held = panel.covariance(precision)
        sandwich = sandwich_covariance(panel, precision, (variance := score_variance(panel, held)).corrected)
        excess = for_few_groups(panel, sandwich, held, variance) - held
        own = torch.cat([panel.places[each] for each in panel.own]) if found else torch.ones_like(precision).bool()
        root = cholesky(held[own][:, own])
        half = torch.linalg.solve_triangular(root, excess[own][:, own], upper=False)
        values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
        kept = values > 1e-3
        found.append(Excess(panel.positions[own].numpy(), (root @ vectors[:, kept] * values[kept].sqrt()).numpy()))
    return found
