"""Turn a natural-gradient step of the locations into Newton's.

A natural-gradient step takes the classes as known, so it falls short by the share of the information that is lost with
them. Where classes overlap, that share is near 1 in many directions at once, which L-BFGS takes many passes to learn.
"""

import torch
from torch import Tensor

from fmvi.inference.covariance.information import Information
from fmvi.inference.objective.elbo import Elbo
from fmvi.linalg.dense import cholesky
from fmvi.model.exponential_family import moved_to
from fmvi.model.sites import n_locations, spans, without_scales

MOST_LOCATIONS = 2000  # beyond which the eigenvectors take seconds
ROWS_A_LOCATION, FEWEST_ROWS = 200, 32768  # in the subsample that gives the curvature
LONGEST_STRETCH = 30.0  # of the plain step, in any direction. With 300, most steps overshoot on 5 classes of flights.


def can_correct(elbo: Elbo) -> bool:
    """Say whether `newton_correction` is affordable."""
    return not elbo.specification.in_blocks and n_locations(without_scales(elbo.q)) <= MOST_LOCATIONS


@torch.no_grad()
def newton_correction(elbo: Elbo) -> Tensor:
    """Return C, (k, k), such that Newton's step in the k locations is the plain step plus CC' times the gradient.

    The prior's scales are held. Where the ELBO curves upward, the step goes uphill as far as if it curved downward.
    """
    q = moved_to(elbo.q, "cpu")
    size = n_locations(without_scales(elbo.q))
    sites = [site for site, span in spans(q).items() if span.start < size]
    root = torch.block_diag(*(cholesky(q[site].location_covariance()) for site in sites))
    stride = max(elbo.rows.n_rows // max(ROWS_A_LOCATION * size, FEWEST_ROWS), 1)
    subsample = elbo.rows[::stride]
    subsample = subsample.replace(weights=subsample.frequencies * (len(elbo.rows) / len(subsample)))
    information = Information(elbo.specification.to(root.device), q, subsample, elbo.specification.device)
    whitened = root.T @ information.matrix()[:size, :size] @ root
    # Each eigenvalue is the share of the information that is kept when the classes are unknown.
    kept, directions = torch.linalg.eigh(whitened.nan_to_num(0.0, 0.0, 0.0))
    correction = root @ directions * (1 / kept.abs().clamp(1 / LONGEST_STRETCH, 1.0) - 1).sqrt()
    return elbo.rows.processes.synchronise([correction.to(elbo.specification.device)])[0]
