"""Honest covariances for a mean field (Giordano, Broderick and Jordan, 2018).

A mean field ignores that the classes, the components and the gate move together. The covariance that allows
for it is the inverse of the bound's negative Hessian in the global locations, with each q(class) at its best:
the complete-data information less the variance of the complete-data score (Louis, 1982).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from fmvi.model.factors import Factors, double
from fmvi.model.layout import spans
from fmvi.model.products import weighted_grams
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification

CHUNK_ROWS = 32768
CHUNK_VALUES = 1 << 21
LARGEST_SCORE = 1e30  # only a class that a subject cannot be in gives more
SCALES_HELD = (
    "The intervals leave out the uncertainty in the prior's learned scales, because the bound's Hessian is "
    "not negative definite in them. Check them with method='gibbs'."
)
NO_RESPONSE = (
    "The intervals are the plain mean field's, and too narrow: linear response failed, because the bound's "
    "Hessian is not negative definite. Try fewer classes, or method='gibbs'."
)


@torch.no_grad()
def response_covariance(specification: Specification, q: Factors, rows: Rows) -> tuple[Tensor | None, str | None]:
    """Return the covariance of the locations in `fmvi.model.layout`, and what went wrong if anything did."""
    information = negative_hessian(specification, q, rows)
    if (covariance := _inverse(information)) is not None:
        return covariance, None
    held = spans(q)["shrinkage"].start
    if held < len(information) and (covariance := _inverse(information[:held, :held])) is not None:
        return torch.block_diag(covariance, q["shrinkage"].location_covariance()), SCALES_HELD
    return None, NO_RESPONSE


def negative_hessian(specification: Specification, q: Factors, rows: Rows) -> Tensor:
    """Return minus the Hessian of the bound in the locations. q(β)'s covariance follows the prior's scales."""
    positions = spans(q)
    components, gate = slice(0, positions["beta"].start), positions["beta"]
    n_gates, width = q["beta"].mean.shape
    information = torch.zeros((positions["shrinkage"].stop,) * 2, dtype=torch.float64)
    information[gate.start :, gate.start :] = specification.tree.information(q["beta"], q["shrinkage"])

    first, second = torch.triu_indices(n_gates, n_gates)
    own, between, grams = data_information(specification, q, rows, lambda x, w: weighted_grams(x, w[first, second]))
    information[components, components] = own
    information[components, gate] = between
    information[gate, components] = between.T
    blocks = information.new_zeros((n_gates, n_gates, width, width))
    blocks[first, second] = blocks[second, first] = grams
    information[gate, gate] += blocks.transpose(1, 2).reshape(n_gates * width, n_gates * width)
    if specification.statements is not None:
        information[gate, gate] += torch.block_diag(*specification.statements.quadratic)
    return information


def data_information(
    specification: Specification, q: Factors, rows: Rows, grams: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the information in the k components, with their priors', and between them and β, (k, (L − 1) P).

    Third comes the sum of `grams`, which is given each chunk's x and its information in η, (L − 1, L − 1, B).
    """
    n_gates, n_components = specification.n_gates, spans(q)["beta"].start
    values_a_row = (n_gates + 1) * max(n_components, n_gates, len(specification.rule.weights))
    size = max(min(CHUNK_ROWS, CHUNK_VALUES // values_a_row, 2 * CHUNK_VALUES // rows.x.shape[1]), 64)
    dtype, sums = q["beta"].product_dtype(rows.x), [double(0.0)] * 3
    for chunk in rows._chunks(size):
        chunk = chunk._replace(x=chunk.x.to(dtype))
        own, between, observed = _sums(specification, q, chunk)
        sums = [total + part for total, part in zip(sums, (own, between, grams(chunk.x, observed)), strict=True)]
    own, between, total = rows._team.add_up(sums)
    priors = (q[site].prior_information(prior) for site, prior in specification.family.priors.items())
    return own + torch.block_diag(*priors), -between.flatten(1), total


def _sums(specification: Specification, q: Factors, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Return a chunk's information in the components, its scores' covariance with β, and each row's in η."""
    x, dtype, family = rows.x, rows.x.dtype, specification.family
    # With many rows the predictors' variances hardly change the curvature, and cost half of the pass.
    gate = specification.gate_at_mean(q, x) if specification.coarse else specification.expected_gate(q, x)
    r = (gate.log_probabilities + specification.expected_log_density(q, rows)).softmax(0)
    (family_scores, complete), r = family.curvature(q, rows._weighted(r), rows), r.to(dtype)
    gate_scores, gate_information = gate.curvature(r)
    # Scores in units of each location's sd stay within float32's range, whatever the units of y.
    sd = torch.cat([q[site].location_covariance().diagonal() for site in family.priors]).sqrt()
    scores = (family_scores * sd[:, None, None]).to(dtype).clamp(-LARGEST_SCORE, LARGEST_SCORE), gate_scores
    component_scores, gate_scores = (s - (r * s).sum(1, keepdim=True) for s in scores)

    weighted = rows._weighted(r) * component_scores
    return (
        complete - (weighted.flatten(1) @ component_scores.flatten(1).T) / torch.outer(sd, sd),
        ((weighted[:, None] * gate_scores).sum(2) @ x) / sd[:, None, None],
        rows._weighted(gate_information - ((r * gate_scores)[:, None] * gate_scores).sum(2)),
    )


def _inverse(information: Tensor) -> Tensor | None:
    root, failed = torch.linalg.cholesky_ex(information)
    covariance = None if failed else torch.cholesky_inverse(root)
    return covariance if covariance is not None and covariance.isfinite().all() else None
