"""What the training sample says about each covariate of the components' means.

The tests are those of the gate, except that their null distributions come from the scores at the fit itself.
"""

import numpy as np
import torch
from torch import Tensor

from fmvi.design.design import Design
from fmvi.design.spreads import Spreads, covariate_columns
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.expansion import Expansion, Panel
from fmvi.inference.covariance.sandwich import unit_scores
from fmvi.inference.evidence.covariates import (
    LEFT_OUT,
    RIVAL_LEVEL,
    Evidence,
    Variances,
    adjusted,
    found_in,
    kernels_for,
    score_variances,
)
from fmvi.inference.evidence.score_tests import FlipMoments, Kernels, Score
from fmvi.linalg.dense import flatten
from fmvi.model.assembly import Assembled
from fmvi.model.sites import SLOPE, components, spans

NEGLIGIBLE = 0.1  # an effect on the mean: in sds of y, or in its log


@torch.no_grad()
def gather_mean_evidence(problem: Assembled, q: Factors, spreads: Spreads) -> dict[str, Evidence]:
    """Return the evidence on each covariate in `regress`."""
    definition, encoder, specification, rows = problem
    design, predictor = encoder.regression, specification.regression
    assert design is not None
    assert predictor is not None
    panel = next(Expansion(encoder.design, specification, q, rows).panels())
    positions = panel.positions[spans(q)[SLOPE]].view_as(q[SLOPE].mean)
    columns = {name: slice(span.start - 1, span.stop - 1) for name, span in covariate_columns(design).items()}
    places = {name: positions[:, span].flatten() for name, span in columns.items() if span.start < span.stop}
    comparisons = np.eye(predictor.count) / np.sqrt(predictor.count)
    kernels, linear = kernels_for(design, spreads, comparisons, definition.prior), _linear_term(panel)

    fixed = {name: own for name, own in places.items() if name not in design.random_effects}
    own, slopes = torch.cat([positions[:0, 0], *fixed.values()]), torch.zeros_like(linear)
    left_out = panel._replace(slopes=panel.slopes.index_fill(0, own, LEFT_OUT / predictor.unit**2))
    # With no covariates, the residuals would also hold all that they explain.
    slopes[positions] = q[SLOPE].mean
    explained = max(float(slopes[own] @ panel.data[own][:, own] @ slopes[own]), 0.0) / panel.expansion.n_subjects
    alone = _tests(design, left_out, linear, places, kernels, 1 + explained)[0]
    freed = panel.slopes.clone()
    for name, own in fixed.items():
        if alone[name] < RIVAL_LEVEL and predictor.tree.n_nodes:
            freed[own] = freed[own].clamp(max=len(own) / predictor.count / predictor.unit**2)
    beside, scores, variances = _tests(design, panel._replace(slopes=freed), linear, places, kernels)

    found = dict.fromkeys(columns, Evidence(1.0, 1.0, 0.0, None, NEGLIGIBLE * predictor.unit))
    found |= {
        name: Evidence(beside[name], beside[name], None, None, NEGLIGIBLE * predictor.unit)
        for name in design.random_effects
    }
    for name in fixed:
        rest = found_in(
            panel.expansion,
            predictor,
            columns[name],
            scores[name],
            variances[name],
            spreads[name],
            comparisons,
            found[name].negligible,
        )
        found[name] = Evidence(
            beside[name], alone[name], rest[0], rest[1] if name in design.functions else None, found[name].negligible
        )
    return found


def _linear_term(panel: Panel) -> Tensor:
    """Return the gradient of the expansion, (K,), where the slopes and the gate's coefficients are zero."""
    expansion, q = panel.expansion, panel.expansion.q
    of_components = flatten(f.mean if site == SLOPE else torch.zeros_like(f.mean) for site, f in components(q).items())
    location = torch.cat([of_components, q["beta"].mean[:, panel.columns].flatten()])
    gradient = panel.vector(expansion.precision) * location  # the data's gradient balances the prior's
    (scores,) = expansion.rows.processes.add_up([expansion.by_row.components.sum(0, dtype=torch.float64)])
    gradient[spans(q)[SLOPE]] = scores[spans(q)[SLOPE]]
    return gradient + (panel.data + panel.fixed) @ location


def _tests(
    design: Design, panel: Panel, linear: Tensor, places: dict[str, Tensor], kernels: Kernels, inflation: float = 1.0
) -> tuple[dict[str, float], dict[str, Score], dict[str, Variances]]:
    """Return the adjusted p-values, the scores and their variances, under the panel's priors on the slopes."""
    precision, units = panel.vector(panel.expansion.precision), panel.expansion.units
    covariance = panel.covariance(precision)
    scores = {name: Score.of(panel, covariance, precision, linear, own) for name, own in places.items()}
    variances, moments = (
        score_variances(panel, covariance, scores),
        {name: FlipMoments(*kernels[name]) for name in scores},
    )
    for block, of_units in unit_scores(panel, units):
        for name, score in scores.items():
            moments[name].add(
                of_units @ score.projection * (inflation * variances[name].inflation) ** 0.5, block.counts
            )
    for own in moments.values():
        own.sums = units.add_up(own.sums)
    return adjusted(design, {name: moments[name].p_value(score) for name, score in scores.items()}), scores, variances
