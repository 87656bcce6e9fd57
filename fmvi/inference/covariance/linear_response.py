"""Honest covariances for a mean field (Giordano, Broderick and Jordan, 2018).

A mean field ignores that the classes, the components and the gate move together. The covariance that allows
for it is the inverse of the ELBO's negative Hessian in the global locations, with each q(class) at its best.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import independent_covariance
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.information import DataInformation, data_information, family_information, joined
from fmvi.inference.objective.predictors import predictor_information
from fmvi.model.sites import n_locations, spans, without_scales
from fmvi.model.specification import Specification
from fmvi.posteriors.variational import VariationalPosterior


@torch.no_grad()
def linear_response(
    specification: Specification, q: Factors, rows: Rows, data: DataInformation | None = None
) -> tuple[VariationalPosterior, Diagnostic | None]:
    """Return the posterior with honest spreads, and what went wrong if anything did. `data` saves a pass."""
    information = negative_hessian(specification, q, rows, data)
    posterior = partial(VariationalPosterior, specification.family, specification.link, q)
    if (covariance := _inverse(information)) is not None:
        return posterior(covariance), None
    held = n_locations(without_scales(q))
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
    (own, between, coefficients, _), positions = data or data_information(specification, q, rows), spans(q)
    assert coefficients is not None
    information = joined(own + family_information(specification, q), between, coefficients)
    information = torch.nn.functional.pad(information, (0, n_locations(q) - len(information)) * 2)
    for predictor in specification.predictors.values():
        index = torch.from_numpy(np.r_[positions[predictor.site], positions[predictor.scale_site]])
        information[index[:, None], index] += predictor_information(predictor, q)
    return information


def _inverse(information: Tensor) -> Tensor | None:
    root, failed = torch.linalg.cholesky_ex(information)
    covariance = None if failed else torch.cholesky_inverse(root)
    return covariance if covariance is not None and covariance.isfinite().all() else None
