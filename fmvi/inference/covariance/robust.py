"""Give any engine's posterior the spreads that groups or sampling weights call for.

The sandwich is worked out on panels of the information. A full covariance is one panel, and a guide in blocks has
several. Nothing else differs between the two.
"""

from dataclasses import replace

import torch
from torch import Tensor

from fmvi._utils.advice import Diagnostic
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.expansion import Expansion, Panel
from fmvi.inference.covariance.linear_response import linear_response
from fmvi.inference.covariance.sandwich import floored, for_few_groups, sandwich_covariance, score_variance
from fmvi.inference.covariance.tempering import design_effects, tempered_step
from fmvi.model.assembly import Assembled
from fmvi.posteriors.revision import Revision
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
    posterior, failure = linear_response(expansion)
    sandwiches = map(Sandwich, expansion.panels(expansion.precision, expansion.determined))
    core = next(sandwiches)
    effects, common = design_effects(core.panel, core.held, core.variance.raw)
    moved = tempered_step(core.panel, effects) if (effects > 1).any() else None
    if moved is None:
        moved = q
        effects = torch.ones_like(effects)
    precision = expansion.precision_under(moved)
    revisions = [core.revision(precision, effects), *(each.revision(precision, effects) for each in sandwiches)]
    return replace(posterior, q=moved).revised(revisions), failure, common


@torch.no_grad()
def untempered_revisions(problem: Assembled, q: Factors) -> list[Revision]:
    """Return the sandwiches about an optimum, for a posterior that is made of draws."""
    _, encoder, specification, rows = problem
    expansion = Expansion(encoder.designs, specification, q, rows)
    precision = expansion.precision
    panels = expansion.panels(precision, expansion.determined)
    return [Sandwich(panel).revision(precision, torch.ones_like(precision)) for panel in panels]


class Sandwich:
    """One panel's sandwich.

    Attributes:
        held: the inverse of its information, with the prior's scales held.
        variance: of its score, between the groups.
    """

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.held = panel.covariance(panel.expansion.precision[panel.positions])
        self.variance = score_variance(panel, self.held)

    def revision(self, precision: Tensor, effects: Tensor) -> Revision:
        """Return the change to the locations that it answers for, under long vectors of a prior and design effects."""
        panel = self.panel
        rows = panel.expansion.rows
        precision = precision[panel.positions]
        effects = effects[panel.positions]
        # The least variance is that of as many independent subjects, with no sampling weights.
        share = rows.processes.total(float(rows.repeats.sum())) / panel.expansion.n_subjects
        independent = panel._replace(data=panel.data * share).covariance(precision)
        bread = panel.covariance(precision * effects)
        sandwich = sandwich_covariance(panel, bread, precision * effects**2, self.variance.corrected)
        sandwich = for_few_groups(panel, floored(panel, sandwich, independent), bread, self.variance)
        own = panel.own_places
        return Revision(panel.positions[own], self.held[own][:, own], sandwich[own][:, own])
