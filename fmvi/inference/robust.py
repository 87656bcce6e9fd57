"""Give any engine's posterior the spreads that groups or sampling weights call for."""

from dataclasses import replace

import torch

from fmvi.guides.factorisation import independent_covariance
from fmvi.guides.factors import Factors
from fmvi.inference.expansion import Expansion
from fmvi.inference.linear_response import linear_response
from fmvi.inference.sandwich import design_effects, floored, sandwich_covariance, score_variance
from fmvi.inference.tempering import column_effects, temper
from fmvi.linalg.dense import cholesky
from fmvi.model.assembly import Assembled
from fmvi.posteriors.base import Excess
from fmvi.posteriors.variational import VariationalPosterior


@torch.no_grad()
def robust_response(problem: Assembled, q: Factors) -> tuple[VariationalPosterior, str | None]:
    """Do as `linear_response` does, but temper the fit, and put the sandwich in the place of the inverse Hessian."""
    _, encoder, specification, rows = problem
    expansion = Expansion(encoder.design, specification, q, rows)
    posterior, failure = linear_response(specification, q, rows, expansion.data)
    panel = expansion.whole
    held = panel.covariance(panel.vector(expansion.precision))
    variance = score_variance(panel, held).corrected
    effects = column_effects(expansion, {} if rows.groups is None else design_effects(panel, held, variance))
    if (effects > 1).any():
        q, last = temper(expansion, effects)
        if last is not expansion:
            panel = last.whole
            variance = score_variance(panel, panel.covariance(panel.vector(last.precision * effects))).corrected
    precision = specification.gate.tree.column_precision(q["shrinkage"].mean).expand_as(effects)
    sandwich = sandwich_covariance(panel, panel.vector(precision), variance, panel.vector(effects, fill=1.0))
    sandwich = floored(panel, sandwich, panel.covariance(panel.vector(precision)))

    # What the uncertainty in the prior's scales added to the covariance stays.
    size, covariance = len(held), independent_covariance(q) if posterior.covariance is None else posterior.covariance
    covariance[:size, :size] = sandwich + (0 if posterior.covariance is None else covariance[:size, :size] - held)
    return replace(posterior, q=q, covariance=covariance), failure


@torch.no_grad()
def excess_spreads(problem: Assembled, q: Factors) -> list[Excess]:
    """Return the sandwich's excess over the inverse Hessian, for a posterior that has no one covariance to replace."""
    _, encoder, specification, rows = problem
    expansion, found = Expansion(encoder.design, specification, q, rows), []
    for panel in expansion.panels():
        precision = panel.vector(expansion.precision)
        held = panel.covariance(precision)
        excess = sandwich_covariance(panel, precision, score_variance(panel, held).corrected) - held
        own = torch.cat([panel.places[name] for name in panel.own]) if found else torch.ones_like(precision).bool()
        root = cholesky(held[own][:, own])
        half = torch.linalg.solve_triangular(root, excess[own][:, own], upper=False)
        values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
        kept = values > 1e-3
        found.append(Excess(panel.positions[own].numpy(), (root @ vectors[:, kept] * values[kept].sqrt()).numpy()))
    return found
