"""Shrink as much as dependent subjects call for.

The prior's learned scales count every row as evidence, so they take a herd's noise for signal. Here each covariate's
evidence is divided by its design effect. Rows that are repeated within their group then give the fit that one of each
would. This serves only to make the estimates better: a sandwich's intervals hold without it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from fmvi.guides.factors import Factors
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.inference.covariance.expansion import Expansion
from fmvi.inference.covariance.sandwich import design_effect, subjects_variance
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.objective.shrinkage import mackay_update
from fmvi.linalg.dense import cholesky, double
from fmvi.model.sites import components, spans

CHANCE_SDS = 3.0  # a design effect that is fewer standard errors above 1 is taken as 1
SCALE_SWEEPS = 10  # they touch no rows, so this errs on the side of many
SHORT_STEP = 0.25  # a root mean square change in the linear predictors, within which the likelihood is quadratic
SURPRISE = 0.5  # the share by which a longer step's loss of likelihood may differ from what was expected


def design_effects(expansion: Expansion, covariance: Tensor, between_groups: Tensor) -> tuple[Tensor, float]:
    """Return what each location's prior precision is to be multiplied by, and the least design effect of any location.

    A covariate has one effect. Only the gate is tempered, since one step is safe only where the likelihood is concave.
    """
    panel, effects, gate = expansion.whole, torch.ones_like(covariance[0]), expansion.specification.gate
    if expansion.rows.groups is None or not gate.count:
        return effects, 1.0
    # A small sample's scores are shrunk by the fit, but alike between groups and between subjects.
    between_subjects = panel.data if expansion.specification.coarse else subjects_variance(panel)
    tempered = torch.from_numpy(expansion.positions[gate.site])
    of_covariates = [own for covariate, own in panel.places.items() if len(own) and not covariate.is_random]
    for own in (*panel.positions[: panel.n_family, None], tempered[0, :1], *of_covariates):
        onto = panel.projection(covariance, own)
        effect = design_effect(
            onto.T @ between_groups @ onto, onto.T @ between_subjects @ onto, covariance[own][:, own]
        )
        effects[own] = effect if effect > 1 + CHANCE_SDS * (2 / expansion.units.count) ** 0.5 else 1.0
    effects[tempered[:, 0]] = float(effects[tempered[0, 0]])
    effects = expansion.rows.processes.agree(effects)
    return torch.ones_like(effects).index_copy(0, tempered.flatten(), effects[tempered].flatten()), float(effects.min())


def tempered_step(expansion: Expansion, effects: Tensor) -> Factors | None:
    """Return the factors at which the prior, times `design_effects`, balances the likelihood's quadratic expansion.

    If they lie further off than the expansion holds, there are none.
    """
    panel, q, tree = expansion.whole, expansion.q, expansion.specification.gate.tree
    mean, scales, own = q["beta"].mean, q["shrinkage"], expansion.positions["beta"]
    curvature, shrink = q["beta"].precision - expansion.precision[own].diag_embed(), effects[own].rsqrt()
    gradient = expansion.precision * expansion.coefficients  # at the fit, the data's gradient balances the prior's
    for sweeps_left in reversed(range(SCALE_SWEEPS if tree.n_nodes else 1)):
        precision = tree.column_precision(scales.mean)
        prior = expansion.precision_under(q | {"shrinkage": scales}) * effects
        step = panel.covariance(prior) @ (gradient - prior * expansion.coefficients)
        root = cholesky(curvature * shrink[:, None] * shrink[..., None] + precision.diag_embed())
        beta = GaussianFactor(mean + step[own], root)
        scales = mackay_update(tree, beta, scales) if sweeps_left else scales

    moved = q | {"beta": replace(q["beta"], mean=beta.mean), "shrinkage": scales}
    for site, span in spans(components(q)).items():
        location, spread = q[site].coordinates()
        moved[site] = q[site].from_coordinates(location + step[span].view_as(location), spread)
    return moved if _holds(expansion, moved, curvature, float(step @ (gradient - panel.data @ step / 2))) else None


def _holds(expansion: Expansion, moved: Factors, curvature: Tensor, expected_gain: float) -> bool:
    change, rows = (moved["beta"].mean - expansion.q["beta"].mean)[..., None], expansion.rows
    length = ((change.mT @ curvature @ change).sum() / curvature[:, 0, 0].sum()).sqrt()
    if expansion.specification.coarse and rows.processes.agree(length) < SHORT_STEP:
        return True
    after, before = (Elbo.at(expansion.specification, q, rows).sums["parts"].sum() for q in (moved, expansion.q))
    return bool(rows.processes.agree(double(abs(after - before - expected_gain) - SURPRISE * abs(expected_gain))) < 0.5)
