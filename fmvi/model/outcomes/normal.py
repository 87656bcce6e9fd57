"""A normal outcome, whose subject effects integrate out exactly.

A subject's visits are N(location, σ²I + W CC' W'). Woodbury's identity leaves only q × q matrices, so the cost is
linear in the visits. The expectation over the location is exact, and that over log σ and C takes 2d points in d
dimensions.
"""

import itertools
import math

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.linalg.dense import identity_like
from fmvi.linalg.quadrature import LOG_TWO_PI
from fmvi.model.outcomes.base import (
    LOCATION,
    ROOT,
    SLOPES,
    SPREAD,
    Moments,
    Values,
    Visits,
    location_moments,
    lower_triangle,
)
from fmvi.model.outcomes.by_visit import Effects
from fmvi.model.outcomes.numeric import Numeric


class ExactNormal(Numeric):
    """A normal outcome that is not censored, rounded or truncated."""

    def cost(self) -> int:
        return 1 + 2 * len(self.random)

    def effects(self, values: Values, visits: Visits) -> Effects:
        """At a draw of the sites they are normal. One node serves, since its mean is linear in them."""
        assert visits.w is not None
        sd = values[SPREAD].mean.exp()[..., None]
        root, w = (
            lower_triangle(values[ROOT].mean, len(self.random))[:, :, None] / sd[..., None],
            visits.w * visits.is_seen[..., None],
        )
        residuals, precision = (
            (visits.rows.response - location_moments(values, visits)[0]) / sd,
            root.mT @ (w.mT @ w) @ root,
        )
        factor = torch.linalg.cholesky(precision + identity_like(precision))
        mode = torch.cholesky_solve(root.mT @ (residuals[..., None] * w).sum(-2)[..., None], factor)[..., 0]
        scale = torch.linalg.solve_triangular(factor.mT, identity_like(factor), upper=True)
        return Effects(mode, scale, mode[None], torch.zeros_like(mode[None, ..., 0]))

    def log_density(self, values: Values, rows: Rows) -> Tensor:
        visits, (log_sd, its_variance) = self.visits(rows), values[SPREAD]
        counts = visits.is_seen.sum(-1).double()
        squares, products = _residual_sums(values, visits)
        level = -counts * (log_sd + LOG_TWO_PI / 2)
        if visits.w is None:
            return level - squares * (2 * ((0.0 if its_variance is None else its_variance) - log_sd)).exp() / 2
        points, size, w = (
            _sigma_points(values[SPREAD], values[ROOT]),
            len(self.random),
            visits.w * visits.is_seen[..., None],
        )
        precision = (-2 * points[..., :1]).exp()
        root = lower_triangle(points[..., 1:] * precision.sqrt(), size)  # C / σ
        pairs = (root[..., :, None, :, None] * root[..., None, :, None, :]).flatten(-4, -3).flatten(-2)  # its ⊗ square
        inverse, log_determinant = _inverse_beside_identity(pairs.mT @ (w.mT @ w).flatten(1).T, size)
        explained = (((pairs * precision[..., None]) @ inverse).mean(0) * products).sum(-2)
        return level - (log_determinant.mean(0) + squares * precision.mean(0) - explained) / 2


def _residual_sums(values: Values, visits: Visits) -> tuple[Tensor, Tensor]:
    """Return E e'e, (K, E, n), and E W'e e'W, (K, E, q², n), for each subject's residuals e."""
    (mean, variance), seen = values[LOCATION], visits.is_seen.double()
    residuals, (slopes, covariance) = visits.rows.response - mean[..., None], values.get(SLOPES, (mean, None))
    z = None if visits.z is None else visits.z * seen[..., None]
    if z is not None:
        residuals = residuals - (slopes @ z.flatten(0, 1).T).unflatten(-1, seen.shape)
    residuals = residuals * seen
    squares = residuals.square().sum(-1) + (0.0 if variance is None else variance * seen.sum(-1))
    if z is not None and covariance is not None:
        squares = squares + covariance.flatten(-2) @ (z.mT @ z).flatten(1).T
    if visits.w is None:
        return squares, squares
    w = visits.w * seen[..., None]
    sums = torch.stack([(residuals * column).sum(-1) for column in w.unbind(-1)], dim=-2)  # (K, E, q, n)
    products = sums[..., None, :] * sums[..., None, :, :]
    if variance is not None:
        totals = w.sum(1).T
        products = products + variance[..., None, None] * (totals[:, None] * totals)
    if z is not None and covariance is not None:
        between = (w.mT @ z).permute(1, 2, 0).contiguous()  # (q, R, n)
        products = products + ((covariance[:, :, None] @ between)[:, :, None] * between[:, None]).sum(-2)
    return squares, products.flatten(-3, -2)


def _sigma_points(*sites: Moments) -> Tensor:
    """Return equally weighted points, (2d, K or 1, E, d), whose moments are exact up to the third."""
    count = max(len(site.mean) for site in sites)
    mean = torch.cat([site.mean.expand(count, -1, -1) for site in sites], dim=-1)
    variances = [site.variance.expand(count, -1, -1) for site in sites if site.variance is not None]
    if not variances:
        return mean[None]
    steps = (math.sqrt(mean.shape[-1]) * torch.cat(variances, dim=-1).sqrt()).diag_embed().movedim(-2, 0)
    return torch.cat([mean + steps, mean - steps])


def _inverse_beside_identity(flat: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return (I + A)⁻¹ and log |I + A| for symmetric matrices, (…, size², n), by sweeping one pivot at a time.

    That is many times faster than LAPACK is on so many tiny matrices.
    """
    upper, entries = [*itertools.combinations_with_replacement(range(size), 2)], flat.unbind(-2)
    a = {(j, k): entries[j * size + k] + 1 if j == k else entries[j * size + k] for j, k in upper}
    log_determinant = flat.new_zeros(())
    for pivot in range(size):
        column = [a[min(j, pivot), max(j, pivot)] for j in range(size)]
        log_determinant, scaled = log_determinant + column[pivot].log(), [entry / column[pivot] for entry in column]
        for j, k in upper:
            if j == k == pivot:
                a[j, k] = -column[pivot].reciprocal()
            else:
                a[j, k] = scaled[j + k - pivot] if pivot in (j, k) else a[j, k] - column[j] * scaled[k]
    return -torch.stack([a[min(j, k), max(j, k)] for j in range(size) for k in range(size)], dim=-2), log_determinant
