"""All the global sites as one vector of unconstrained locations, for covariances that span sites.

The order is that of the factors: the family's sites, `beta` class by class, then `shrinkage`. A positive site's
location is its logarithm, and a variance's is that of its inverse.
"""

import torch
from torch import Tensor

from fmvi.model.factors import Factors


def spans(q: Factors) -> dict[str, slice]:
    """Return each site's positions in the vector."""
    positions, start = {}, 0
    for site, factor in q.items():
        positions[site] = slice(start, start + factor.mean.numel())
        start += factor.mean.numel()
    return positions


def independent_covariance(q: Factors) -> Tensor:
    """Return the covariance of the locations under the mean field itself."""
    return torch.block_diag(*(factor.location_covariance() for factor in q.values()))
