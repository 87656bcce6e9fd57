"""Honest covariances for a mean field (Giordano, Broderick and Jordan, 2018).

A mean field ignores that the classes, the components and the gate move together. The covariance that allows
for it is the inverse of the ELBO's negative Hessian in the global locations, with each q(class) at its best.
"""

import torch

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.guides.factorisation import independent_covariance
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.information import Information
from fmvi.inference.covariance.lanczos_inverse import lanczos_inverse
from fmvi.model.sites import n_locations
from fmvi.model.specification import Specification
from fmvi.posteriors.blocks import BlockPosterior
from fmvi.posteriors.variational import VariationalPosterior

SCALES_HELD = (
    "The intervals leave out the uncertainty in the prior's learned scales, because the ELBO's Hessian is "
    "not negative definite in them. Check them with "
)
NO_RESPONSE = (
    "The intervals are the plain mean field's, and too narrow: linear response failed, because the ELBO's "
    "Hessian is not negative definite. Try fewer classes, or "
)


def mean_field_posterior(specification: Specification, q: Factors) -> VariationalPosterior:
    """Return the posterior that has the factors' own spreads."""
    kind = BlockPosterior if specification.in_blocks else VariationalPosterior
    return kind(specification.family, specification.link, q)


@torch.no_grad()
def linear_response(information: Information) -> tuple[VariationalPosterior, Diagnostic | None]:
    """Return the posterior with honest spreads, and what went wrong if anything did."""
    invert = lanczos_inverse if information.specification.in_blocks else _cholesky_inverse
    has_scales = n_locations(information.q) > information.size
    gibbs = Remedy("method", "gibbs")
    posterior = invert(information, has_scales)
    if posterior is not None:
        return posterior, None
    posterior = invert(information, False) if has_scales else None
    if posterior is not None:
        return posterior, Diagnostic(Code.SCALES_HELD, SCALES_HELD, gibbs, ".")
    posterior = mean_field_posterior(information.specification, information.q)
    return posterior, Diagnostic(Code.NARROW_INTERVALS, NO_RESPONSE, gibbs, ".")


def _cholesky_inverse(information: Information, with_scales: bool) -> VariationalPosterior | None:
    matrix = information.matrix()
    size = len(matrix) if with_scales else information.size
    root, failed = torch.linalg.cholesky_ex(matrix[:size, :size])
    if failed:
        return None
    covariance = torch.cholesky_inverse(root)
    if not covariance.isfinite().all():
        return None
    if size < len(matrix):
        covariance = torch.block_diag(covariance, independent_covariance(information.q)[size:, size:])
    specification = information.specification
    return VariationalPosterior(specification.family, specification.link, information.q, covariance)
