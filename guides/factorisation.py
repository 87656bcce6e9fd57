"""The whole mean field: which factor each site gets, each subject's q(class), and the factors as plain arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.factors import Factors, GammaFactor, InverseGammaFactor, LogNormalFactor, NormalFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.linalg.blocks import Blocks
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import Matrix
from fmvi.linalg.products import row_products
from fmvi.model.exponential_family import Distributions, ExponentialFamily, RootInverseGamma, stacked
from fmvi.model.links.base import ExpectedGate
from fmvi.model.predictor import LinearPredictor
from fmvi.model.sites import scale_site_of
from fmvi.model.specification import Specification
from fmvi.storage.migrations import State

FLAT_PRECISION = 1e6  # an sd of 0.001, which no link can tell from none

Coefficients = GaussianFactor | BlockFactor
FACTORS: dict[str, Any] = {
    factor.kind: factor
    for factor in (NormalFactor, LogNormalFactor, GammaFactor, InverseGammaFactor, GaussianFactor, RootInverseGamma)
}


def as_factor(prior: ExponentialFamily) -> Any:
    """Return the factor that equals a prior, or else the one that the prior starts it at."""
    if isinstance(prior, RootInverseGamma):
        return LogNormalFactor(prior.mean, prior.variance)
    return FACTORS[prior.kind](**prior.tensors())


def predictor_factors(predictor: LinearPredictor) -> Factors:
    """Return factors for a predictor's coefficients and scales that match its prior, with the scales at their start."""
    tree = predictor.tree
    shape = tree.posterior_shape.repeat(predictor.count, 1)
    scales = GammaFactor(shape, shape / tree.start)
    precision = tree.column_precision(scales.mean)
    mean = torch.zeros_like(precision) if predictor.elicited is None else predictor.elicited.location
    form = BlockFactor(mean, mean, predictor.blocks) if predictor.in_blocks else GaussianFactor(mean, mean)
    return {predictor.site: form.independent(mean, precision), predictor.scale_site: scales}


def point_estimate(like: Coefficients, mean: Tensor, unit: float = 1.0) -> Coefficients:
    """Return a factor of the same form, with this mean and next to no spread."""
    return like.independent(mean, torch.full_like(mean, FLAT_PRECISION / unit**2))


def prior_factors(specification: Specification) -> Factors:
    """Return a mean field that matches the prior, with its sites in the order of `fmvi.model.sites`."""
    q = {site: as_factor(prior) for site, prior in specification.priors.items()}
    by_predictor = {predictor.site: predictor_factors(predictor) for predictor in specification.predictors.values()}
    q |= {site: factors[site] for site, factors in by_predictor.items()}
    gate_first = sorted(by_predictor, key=lambda site: site != specification.gate.site)
    return q | {scale_site_of(site): by_predictor[site][scale_site_of(site)] for site in gate_first}


def side_by_side(fits: Sequence[Factors]) -> Factors:
    """Return several fits' factors as one mean field, whose parameters have a leading axis with an entry for each."""
    return {site: stacked([q[site] for q in fits]) for site in fits[0]}


def repeated(q: Factors, fits: tuple[int, ...]) -> Factors:
    """Return one fit's factors as those of several that are `side_by_side`. With no axis they stay as they are."""
    return {site: factor.map(lambda tensor: tensor.expand(fits + tensor.shape)) for site, factor in q.items()}


def selected(q: Factors, fits: Any) -> Factors:
    """Return one of the fits that are `side_by_side`, or some of them."""
    return {site: factor.map(lambda tensor: tensor[fits]) for site, factor in q.items()}


def where_fits(mask: Tensor, ours: Tensor, theirs: Tensor) -> Tensor:
    """Return `ours` for the fits in a mask, (fits,) or (), and `theirs` for the rest. Both are (fits, …) or (…)."""
    return torch.where(mask.view(mask.shape + (1,) * (ours.ndim - mask.ndim)), ours, theirs)


def where_factors(mask: Tensor, ours: Factors, theirs: Factors) -> Factors:
    """Return each fit's factors from one of two mean fields, as `where_fits` chooses."""
    return {site: factor.map(partial(where_fits, mask), theirs[site]) for site, factor in ours.items()}


def independent_covariance(q: Factors) -> Tensor:
    """Return the covariance of the locations under the mean field itself."""
    return torch.block_diag(*(factor.location_covariance() for factor in q.values()))


def expected_gate(specification: Specification, q: Factors, x: Matrix, at_mean: bool = False) -> ExpectedGate:
    """Return E log p under q(β), for the design rows x and in their dtype. Several fits' rows come end to end.

    Args:
        at_mean: take log p at the mean of q(β), which needs no product with its covariance. Its `derivatives` then
            give no h: use its `curvature`.
    """
    nodes, weights = specification.rule_tensors
    beta = q[specification.gate.site]
    if not at_mean:
        dtype = nodes.dtype if x.dtype == torch.float64 else x.dtype  # the narrower of the two
        mean, variance = (moment.movedim(-2, 0).flatten(1).to(dtype) for moment in beta.project(x))
        return specification.link.expect(mean, variance, nodes.to(dtype), weights.to(dtype))
    eta = row_products(x, beta.mean.to(x.dtype)).to(x.dtype).movedim(-2, 0).flatten(1)
    return specification.link.expect(eta, torch.zeros_like(eta), eta.new_zeros((len(nodes), 1)), eta.new_ones(1))


def expected_log_density(specification: Specification, q: Factors, rows: Rows) -> Tensor:
    """Return each subject's E log f over all its responses, (L, …, n), or −∞ for a class that its label rules out."""
    return rows.restricted(specification.family.expected_log_density(q, rows))


def class_logits(specification: Specification, q: Factors, rows: Rows) -> Tensor:
    """Return the logits of each subject's best q(class), (L, n)."""
    return expected_gate(specification, q, rows.x).log_probabilities + expected_log_density(specification, q, rows)


def factors_state(factors: Distributions) -> State:
    """Return factors, or priors, as names and arrays."""
    return {
        site: {"kind": factor.kind, "arrays": {name: value.numpy() for name, value in factor.tensors().items()}}
        | ({"widths": np.array(factor.blocks.widths)} if isinstance(factor, BlockFactor) else {})
        for site, factor in factors.items()
    }


def factors_from_state(state: State) -> Factors:
    """Invert `factors_state`."""
    factors: Factors = {}
    for site, saved in state.items():
        arrays = {name: double(value) for name, value in saved["arrays"].items()}
        if saved["kind"] == BlockFactor.kind:
            factors[site] = BlockFactor(**arrays, blocks=Blocks.of(saved["widths"]))
        else:
            factors[site] = FACTORS[saved["kind"]](**arrays)
    return factors
