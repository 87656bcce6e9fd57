"""Shrink as much as dependent subjects call for.

The prior's learned scales count every row as evidence, so they take a herd's noise for signal. Here each covariate's
evidence is divided by its design effect, and the fit moves by Newton steps. Rows that are repeated within their
group then give the fit that one of each would.
"""

from dataclasses import replace

import torch
from torch import Tensor

from fmvi.guides.factors import Factors
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.inference.elbo import Elbo
from fmvi.inference.expansion import Expansion
from fmvi.inference.shrinkage import mackay_update
from fmvi.linalg.dense import cholesky
from fmvi.model.sites import components, spans

CHANCE_SDS = 3.0  # a design effect that is fewer standard errors above 1 is taken as 1
MAX_EXPANSIONS = 20
SCALE_SWEEPS = 10
SETTLED = 0.01  # the squared length, in sds, of a step that is not worth another pass
LONGEST_STEP = 1.0  # the root mean square change in the linear predictors, weighted by the rows' information


def column_effects(expansion: Expansion, effects: dict[str, float]) -> Tensor:
    """Return the design effect of each of the gate's coefficients, (L − 1, P). A random effect is its own remedy."""
    by_column, least = torch.ones_like(expansion.precision), 1 + CHANCE_SDS * (2 / expansion.units.count) ** 0.5
    for name, effect in effects.items():
        if effect > least and name not in expansion.design.random_effects:
            by_column[:, expansion.covariates[name]] = effect
    return by_column


def temper(start: Expansion, effects: Tensor) -> tuple[Factors, Expansion]:
    """Return the factors under these `column_effects`, and the last expansion on the way to them.

    With many subjects a column the likelihood is all but quadratic, so the first expansion is the only one.
    """
    specification, expansion = start.specification, start
    curvature = start.q["beta"].precision - start.precision.diag_embed()
    # At the fit, the prior balances the data. What the rows' scores lack of that is taken to stay the same.
    missing = start.whole.vector(start.precision * start.q["beta"].mean) - _score(start)
    for _ in range(MAX_EXPANSIONS):
        gradient = _score(expansion) + missing - start.whole.fixed @ (_locations(expansion.q) - _locations(start.q))
        q, length = _newton_step(expansion, gradient, curvature, effects)
        if specification.coarse or length < SETTLED:
            break
        expansion = Expansion(start.design, specification, q, start.rows)
        curvature = Elbo.at(specification, q, start.rows).sums["beta curvature"]
    return q, expansion


def _newton_step(expansion: Expansion, gradient: Tensor, curvature: Tensor, effects: Tensor) -> tuple[Factors, float]:
    """Return the factors at which the prior, times the design effects, balances the data; and the step's length."""
    panel, q, tree = expansion.whole, expansion.q, expansion.specification.gate.tree
    mean, scales, k = q["beta"].mean, q["shrinkage"], expansion.whole.n_components
    tempered = curvature * effects.rsqrt()[:, None] * effects.rsqrt()[..., None]
    for sweeps_left in reversed(range(SCALE_SWEEPS if tree.n_nodes else 1)):
        precision = tree.column_precision(scales.mean)
        prior = panel.vector(precision * effects)
        step = panel.covariance(prior) @ (gradient - prior * panel.vector(mean))
        beta = GaussianFactor(mean + step[k:].view_as(mean), cholesky(tempered + precision.diag_embed()))
        scales = mackay_update(tree, beta, scales) if sweeps_left else scales
    change = step[k:].view_as(mean)[..., None]
    size = float((change.mT @ curvature @ change).sum() / curvature[:, 0, 0].sum()) ** 0.5
    step *= LONGEST_STEP / max(size, LONGEST_STEP)

    moved = {"beta": replace(beta, mean=mean + step[k:].view_as(mean)), "shrinkage": scales}
    for site, span in spans(components(q)).items():
        location, spread = q[site].coordinates()
        moved[site] = q[site].from_coordinates(location + step[span].view_as(location), spread)
    return q | moved, float(step @ panel.data @ step + prior @ step.square()) / float(effects.max())


def _score(expansion: Expansion) -> Tensor:
    (of_components,) = expansion.rows.processes.add_up([expansion.by_row.components.sum(0, dtype=torch.float64)])
    return torch.cat([of_components, expansion.gradient(expansion.by_row.gate).flatten()])


def _locations(q: Factors) -> Tensor:
    return torch.cat([factor.coordinates()[0].flatten() for factor in (*components(q).values(), q["beta"])])
