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
from fmvi.inference.covariance.expansion import Panel
from fmvi.inference.covariance.sandwich import design_effect, subjects_variance
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.objective.shrinkage import mackay_update
from fmvi.linalg.dense import cholesky
from fmvi.model.sites import components

CHANCE_SDS = 3.0  # a design effect that is fewer standard errors above 1 is taken as 1
SCALE_SWEEPS = 10  # they touch no rows, so this errs on the side of many
SHORT_STEP = 0.25  # a root mean square change in the linear predictors, within which the likelihood is quadratic
SURPRISE = 0.5  # the share by which a longer step's loss of likelihood may differ from what was expected


def design_effects(panel: Panel, covariance: Tensor, between_groups: Tensor) -> tuple[Tensor, float]:
    """Return the long vector that the prior's precision is to be multiplied by, and the panel's least design effect.

    A covariate has one effect. Only the gate is tempered, since one step is safe only where the likelihood is concave.
    A covariate outside the core panel has been shrunk to next to nothing already.
    """
    expansion = panel.expansion
    tempering = torch.ones_like(expansion.precision)
    if expansion.rows.groups is None or not expansion.specification.n_gates:
        return tempering, 1.0
    # A small sample's scores are shrunk by the fit, but alike between groups and between subjects.
    between_subjects = panel.data if expansion.specification.coarse else subjects_variance(panel)
    gate = expansion.positions["beta"]
    intercepts = torch.searchsorted(panel.positions, torch.from_numpy(gate[:, 0].copy()))
    of_covariates = [own for covariate, own in panel.places.items() if len(own) and not covariate.is_random]
    effects = torch.ones_like(covariance[0])
    for own in (*panel.positions[: expansion.n_family, None], intercepts[:1], *of_covariates):
        onto = panel.projection(covariance, own)
        seen, expected = (onto.T @ variance @ onto for variance in (between_groups, between_subjects))
        effect = design_effect(seen, expected, covariance[own][:, own])
        effects[own] = effect if effect > 1 + CHANCE_SDS * (2 / expansion.units.count) ** 0.5 else 1.0
    effects[intercepts] = float(effects[intercepts[0]])
    effects = expansion.rows.processes.agree(effects)
    tempering[gate] = tempering.index_copy(0, panel.positions, effects)[gate]
    return tempering, float(effects.min())


def tempered_step(panel: Panel, effects: Tensor) -> Factors | None:
    """Return the factors at which the prior, times `design_effects`, balances the likelihood's quadratic expansion.

    If they lie further off than the expansion holds, there are none.
    """
    expansion = panel.expansion
    q = expansion.q
    beta = q["beta"]
    scales = q["shrinkage"]
    tree = expansion.specification.gate.tree
    gate = torch.from_numpy(expansion.positions["beta"])
    runs = beta.blocks.vectors(gate)
    curvatures = [
        part.precision - expansion.precision[run].diag_embed() for part, run in zip(beta.parts, runs, strict=True)
    ]
    gradient = expansion.precision * expansion.coefficients  # at the fit, the data's gradient balances the prior's
    for sweeps_left in reversed(range(SCALE_SWEEPS if tree.n_nodes else 1)):
        precision = expansion.precision_under(q | {"shrinkage": scales})
        prior = (precision * effects)[panel.positions]
        move = panel.covariance(prior) @ (gradient - precision * effects * expansion.coefficients)[panel.positions]
        step = panel.long_vector(move)
        if sweeps_left:
            variance = torch.empty_like(step)
            for run, curvature in zip(runs, curvatures, strict=True):
                shrink = effects[run].rsqrt()
                root = cholesky(curvature * shrink[..., None] * shrink[..., None, :] + precision[run].diag_embed())
                variance[run] = GaussianFactor(step[run], root).variance
            marginals = beta.independent(beta.mean + step[gate], 1 / variance[gate])
            scales = mackay_update(tree, marginals, scales)

    moved = q | {"beta": replace(beta, mean=beta.mean + step[gate]), "shrinkage": scales}
    for site in components(q):
        location, spread = q[site].coordinates()
        moved[site] = q[site].from_coordinates(location + step[expansion.positions[site]], spread)
    agree = expansion.rows.processes.agree
    squares = sum(
        (step[run][..., None, :] @ each @ step[run][..., None]).sum()
        for run, each in zip(runs, curvatures, strict=True)
    )
    if expansion.specification.coarse and agree(squares / curvatures[0][:, 0, 0, 0].sum()) < SHORT_STEP**2:
        return moved
    expected_gain = step @ gradient - move @ panel.data @ move / 2
    after, before = (Elbo.at(expansion.specification, each, expansion.rows).sums.parts.sum() for each in (moved, q))
    return moved if agree(abs(after - before - expected_gain) - SURPRISE * abs(expected_gain)) < 0.5 else None
