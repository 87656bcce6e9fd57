"""Honest covariances for a mean field (Giordano, Broderick and Jordan, 2018).

A mean field ignores that the classes, the components and the gate move together. The covariance that allows
for it is the inverse of the ELBO's negative Hessian in the global locations, with each q(class) at its best:
the complete-data information less the variance of the complete-data score (Louis, 1982).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import expected_gate, expected_log_density, independent_covariance
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components import updates_for
from fmvi.inference.objective.predictors import predictor_information
from fmvi.linalg.dense import double
from fmvi.linalg.products import weighted_grams
from fmvi.model.sites import components, spans
from fmvi.model.specification import Specification
from fmvi.posteriors.variational import VariationalPosterior

CHUNK_ROWS = 32768
CHUNK_VALUES = 1 << 21
LARGEST_SCORE = 1e30  # only a class that a subject cannot be in gives more


class RowDerivatives(NamedTuple):
    """Each row's weighted scores in the k components, (n, k), and in η, (n, L − 1), and its information in η."""

    components: Tensor
    gate: Tensor
    information: Tensor


class DataInformation(NamedTuple):
    """What one pass over the rows gives.

    Attributes:
        components: (k, k) the information in the components' locations, with the family's priors'.
        between: (k, (L − 1) P) that between them and β.
        grams: the sum of what the caller made of each chunk's x and its information in η, (L − 1, L − 1, B).
    """

    components: Tensor
    between: Tensor
    grams: Tensor
    by_row: RowDerivatives | None


@torch.no_grad()
def linear_response(
    specification: Specification, q: Factors, rows: Rows, data: DataInformation | None = None
) -> tuple[VariationalPosterior, Diagnostic | None]:
    """Return the posterior with honest spreads, and what went wrong if anything did. `data` saves a pass."""
    information = negative_hessian(specification, q, rows, data)
    posterior = partial(VariationalPosterior, specification.family, specification.link, q)
    if (covariance := _inverse(information)) is not None:
        return posterior(covariance), None
    held = spans(q)["beta"].stop
    if held < len(information) and (covariance := _inverse(information[:held, :held])) is not None:
        return posterior(torch.block_diag(covariance, independent_covariance(q)[held:, held:])), scales_held()
    return posterior(), no_response()


def scales_held() -> Diagnostic:
    """Return the warning that the response is that of a model whose prior's scales are known."""
    found = (
        "The intervals leave out the uncertainty in the prior's learned scales, because the ELBO's Hessian is "
        "not negative definite in them. Check them with "
    )
    return Diagnostic(Code.SCALES_HELD, found, Remedy("method", "gibbs"), ".")


def no_response() -> Diagnostic:
    """Return the warning that linear response failed."""
    found = (
        "The intervals are the plain mean field's, and too narrow: linear response failed, because the ELBO's "
        "Hessian is not negative definite. Try fewer classes, or "
    )
    return Diagnostic(Code.NARROW_INTERVALS, found, Remedy("method", "gibbs"), ".")


def negative_hessian(
    specification: Specification, q: Factors, rows: Rows, data: DataInformation | None = None
) -> Tensor:
    """Return minus the ELBO's Hessian in the locations of `fmvi.model.sites`."""
    (own, between, grams, _), positions = data or data_information(specification, q, rows, pair_grams), spans(q)
    information = own.new_zeros((max(span.stop for span in positions.values()),) * 2)
    of_components, gate = slice(0, len(own)), positions["beta"]
    information[of_components, of_components] = own
    information[of_components, gate], information[gate, of_components] = between, between.T
    information[gate, gate] = gate_information(grams, specification.n_gates)
    for predictor in specification.predictors:
        index = torch.from_numpy(np.r_[positions[predictor.site], positions[predictor.scale_site]])
        information[index[:, None], index] += predictor_information(predictor, q)
    return information


def pair_grams(x: Tensor, information: Tensor) -> Tensor:
    """Return X' diag(w) X for each pair of classes, from the rows' information in η, (L − 1, L − 1, B)."""
    first, second = torch.triu_indices(len(information), len(information), device="cpu")
    return weighted_grams(x, information[first, second])


def gate_information(grams: Tensor, n_gates: int) -> Tensor:
    """Return `pair_grams` as one matrix, class by class."""
    (first, second), width = torch.triu_indices(n_gates, n_gates, device="cpu"), grams.shape[-1]
    blocks = grams.new_zeros((n_gates, n_gates, width, width))
    blocks[first, second] = blocks[second, first] = grams
    return blocks.transpose(1, 2).reshape(n_gates * width, n_gates * width)


def family_information(specification: Specification, q: Factors) -> Tensor:
    """Return the information in the priors of the family's sites."""
    return torch.block_diag(*(q[site].prior_information(prior) for site, prior in specification.family.priors.items()))


@torch.no_grad()
def data_information(
    specification: Specification,
    q: Factors,
    rows: Rows,
    grams: Callable[[Tensor, Tensor], Tensor] | None,
    keep_rows: bool = False,
) -> DataInformation:
    """Take one pass over the rows of all processes, on the device of q. The sums come back to the CPU."""
    specification = specification.to(q["beta"].mean.device)
    n_gates, n_components = specification.n_gates, spans(q)["beta"].start
    values_a_row = (n_gates + 1) * max(n_components, n_gates, len(specification.rule.weights))
    size = max(min(CHUNK_ROWS, CHUNK_VALUES // values_a_row, 2 * CHUNK_VALUES // rows.x.shape[1]), 64)
    dtype, sums, kept = q["beta"].product_dtype(rows.x), [double(0.0)] * 3, []
    for chunk in rows.chunks(size):
        chunk = chunk.to(specification.device, non_blocking=True)
        chunk = chunk.replace(x=chunk.x.to(dtype).contiguous())
        own, between, observed, scores = _sums(specification, q, chunk)
        parts = own, between, double(0.0) if grams is None else grams(chunk.x, observed)
        sums = [total + part for total, part in zip(sums, parts, strict=True)]
        kept += [(*scores(), observed.permute(2, 0, 1))] if keep_rows else []
    (own, between, total), priors = rows.processes.add_up(sums), family_information(specification, q)
    own[: len(priors), : len(priors)] += priors
    by_row = RowDerivatives(*map(torch.cat, zip(*kept, strict=True))) if kept else None
    return DataInformation(own.cpu(), -between.flatten(1).cpu(), total.cpu(), by_row)


def _sums(
    specification: Specification, q: Factors, rows: Rows
) -> tuple[Tensor, Tensor, Tensor, Callable[[], tuple[Tensor, Tensor]]]:
    """Return a chunk's information in the components, its scores' covariance with β, and each row's information in η.

    Last comes what gives each row's scores.
    """
    x, dtype = rows.x, rows.x.dtype
    # With many rows the predictors' variances hardly change the curvature, and cost half of the pass.
    gate = expected_gate(specification, q, x, at_mean=specification.coarse)
    r = (gate.log_probabilities + expected_log_density(specification, q, rows)).softmax(0)
    (family_scores, complete), r = updates_for(specification).curvature(q, rows.weighted(r), rows), r.to(dtype)
    gate_scores, in_eta = gate.curvature(r)
    # Scores in units of each location's sd stay within float32's range, whatever the units of y.
    sd = independent_covariance(components(q)).diagonal().sqrt()
    scores = (family_scores * sd[:, None, None]).to(dtype).clamp(-LARGEST_SCORE, LARGEST_SCORE), gate_scores
    component_scores, gate_scores = (s - (r * s).sum(1, keepdim=True) for s in scores)

    weighted = rows.weighted(r) * component_scores
    return (
        complete - (weighted.flatten(1) @ component_scores.flatten(1).T) / torch.outer(sd, sd),
        ((weighted[:, None] * gate_scores).sum(2) @ x) / sd[:, None, None],
        rows.weighted(in_eta - ((r * gate_scores)[:, None] * gate_scores).sum(2)),
        lambda: (rows.weighted((r * scores[0]).sum(1)).T / sd, rows.weighted(gate.derivatives(r)[0]).T),
    )


def _inverse(information: Tensor) -> Tensor | None:
    root, failed = torch.linalg.cholesky_ex(information)
    covariance = None if failed else torch.cholesky_inverse(root)
    return covariance if covariance is not None and covariance.isfinite().all() else None
