"""A normal outcome with subject effects, which integrate out exactly.

A subject's visits are N(location, σ²I + W CC' W'). Woodbury's identity leaves only q × q matrices, and the residuals
enter only through each subject's sums of products, so a pass does not read the visits at all. The expectation over
the location is exact, and that over log σ and C takes 2d points in d dimensions.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.design.visits import COMMON
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.quadrature import LOG_TWO_PI
from fmvi.model.families.expectation import Moments
from fmvi.model.responses.effects import Effects, log_determinant, lower_triangle, posterior_scale, times_covariance
from fmvi.model.responses.outcome import LOCATION, ROOT, SLOPES, SPREAD, Outcome, Values


class SubjectSums(NamedTuple):
    """Each subject's sums over its visits. A residual is c'θ, for the D columns c = (y, 1, regressors).

    Attributes:
        counts: (n,) of the visits.
        cc, cw, ww: the products of c and the effects' columns w, (D², n), (D, q, n) and (q², n).
    """

    counts: Tensor
    cc: Tensor
    cw: Tensor
    ww: Tensor


class NormalCourse(Outcome):
    """A normal outcome with subject effects that is not censored, rounded or truncated."""

    def cost(self) -> int:
        return 1 + 2 * len(self.random)

    def slope_moments(self, factor: Any, rows: Rows) -> Moments:
        """Return the slopes' mean and whole covariance, (E, K, R, R), since a subject's residuals are dependent."""
        if not self.is_by_visit:
            return super().slope_moments(factor, rows)
        shape = factor.mean.shape[-2:]
        return Moments(factor.mean.reshape(-1, *shape), (factor.scale @ factor.scale.mT).reshape(-1, *shape, shape[1]))

    def log_density(self, values: Values, rows: Rows, by_weights: bool = False) -> Tensor:
        sums = self._sums(rows)
        theta, covariance = self._coefficients(values)
        second_moment = theta[..., None] * theta[..., None, :] + covariance
        squares = second_moment.flatten(-2) @ sums.cc  # E e'e
        products = (_effect_sums(second_moment, sums)[..., None, :] * sums.cw[:, None]).sum(-4)  # E W'e e'W
        if not self.is_by_visit:  # the regression takes the same d off each of a subject's residuals
            d, d_variance = self.shift(values, self.observed(rows))
            d_square = d.square() if d_variance is None else d.square() + d_variance
            squares = squares + d_square * sums.counts - 2 * d * (theta @ sums.cc[len(sums.cw) : 2 * len(sums.cw)])
            w_totals = sums.cw[1]  # W'1
            left = d_square[:, :, None] / 2 * w_totals - d[:, :, None] * _effect_sums(theta, sums)
            half = left[..., None, :] * w_totals
            products = products + half + half.transpose(-3, -2)

        log_sd = values[self.sites[SPREAD]]
        points = _sigma_points(log_sd, values[self.sites[ROOT]])
        precision = (-2 * points[..., :1]).exp()
        root, scale = self._root_and_scale(points, sums)
        # The effects explain tr(B W'e e'W) of e'e / σ², where B = C S S' C' / σ⁴.
        half = ((root * precision[..., None].sqrt()) @ scale.flatten(-2)).view_as(scale)
        explaining = (half[..., None, :, :] * half[..., None, :, :, :]).sum(-2).mean(0)
        level = log_determinant(scale).mean(0) - sums.counts * (log_sd.mean + LOG_TWO_PI / 2)
        return level + ((explaining * products).sum((-3, -2)) - squares * precision.mean(0)) / 2

    def effects(self, values: Values, rows: Rows) -> Effects:
        """Return the effects' posterior at draws of the sites. One node serves, since y's mean is linear in them."""
        sums = self._sums(rows)
        log_sd = values[self.sites[SPREAD]]
        root, scale = self._root_and_scale(_sigma_points(log_sd, values[self.sites[ROOT]])[0], sums)
        effect_sums = _effect_sums(self._coefficients(values)[0], sums)
        if not self.is_by_visit:
            effect_sums = effect_sums - self.shift(values, self.observed(rows)).mean[:, :, None] * sums.cw[1]
        mode = times_covariance(scale, root.mT @ (effect_sums * (-log_sd.mean[..., None]).exp()))
        return Effects(mode[None], torch.zeros_like(mode[None, ..., 0, :]), scale)

    def _root_and_scale(self, points: Tensor, sums: SubjectSums) -> tuple[Tensor, Tensor]:
        """Return C / σ, (…, q, q), and the `Effects.scale`, (…, q, q, n), at values of log σ and of C's entries."""
        size = len(self.random)
        root = lower_triangle(points[..., 1:] * (-points[..., :1]).exp(), size)
        pairs = root.mT[..., :, None, :, None] * root.mT[..., None, :, None, :]  # the ⊗ square of its transpose
        information = pairs.reshape(-1, size**2) @ sums.ww
        return root, posterior_scale(information.view(*root.shape, sums.ww.shape[1]))

    def _coefficients(self, values: Values) -> tuple[Tensor, Tensor | float]:
        """Return the mean of θ, (E, K, D), and its covariance. That is 0 at a draw."""
        location, variance = values[self.sites[LOCATION]]
        means = [torch.full_like(location, -1.0), location - self.filler]
        blocks = [] if variance is None else [torch.cat([0 * variance, variance], dim=-1).diag_embed()]
        if SLOPES in self.sites and self.is_by_visit:
            mean, covariance = values[self.sites[SLOPES]]
            means.append(mean)
            blocks += [] if covariance is None else [covariance]
        if COMMON in self.sites:
            mean, variance = values[self.sites[COMMON]]
            means.append(mean.expand(*location.shape[:2], -1))
            blocks += [] if variance is None else [variance.diag_embed()]
        theta = -torch.cat(means, dim=-1)
        total: Tensor | float = 0.0
        before = 0
        for block in blocks:
            after = theta.shape[-1] - before - block.shape[-1]
            total = total + torch.nn.functional.pad(block, (before, after, before, after))
            before += block.shape[-1]
        return theta, total

    def _sums(self, rows: Rows) -> SubjectSums:
        def sums() -> SubjectSums:
            observed = self.observed(rows)
            assert observed.w is not None
            # y is taken about a typical value, so that its squares keep their digits.
            columns = [observed.filled[None] - self.filler, torch.ones_like(observed.filled[None])]
            for z in (observed.z if self.is_by_visit else None, observed.common):
                columns += [] if z is None else [dense_part(z).T]
            c = torch.cat(columns) * observed.is_seen
            w = observed.w.T * observed.is_seen
            cc, cw, ww = (torch.stack([observed.total(row * b) for row in a]) for a, b in ((c, c), (c, w), (w, w)))
            return SubjectSums(cc[1, 1], cc.flatten(0, 1), cw, ww.flatten(0, 1))

        return rows.remembered((self, SubjectSums), sums)


def _effect_sums(theta: Tensor, sums: SubjectSums) -> Tensor:
    """Return W'e, (…, q, n), for residuals with the coefficients θ, (…, D)."""
    return (theta @ sums.cw.flatten(1)).unflatten(-1, sums.cw.shape[1:])


def _sigma_points(*sites: Moments) -> Tensor:
    """Return equally weighted points, (2d, E, K or 1, d), whose moments are exact up to the third."""
    shape = torch.broadcast_shapes(*(site.mean.shape[:2] for site in sites))
    mean = torch.cat([site.mean.expand(*shape, -1) for site in sites], dim=-1)
    variances = [site.variance.expand(*shape, -1) for site in sites if site.variance is not None]
    if not variances:
        return mean[None]
    steps = (math.sqrt(mean.shape[-1]) * torch.cat(variances, dim=-1).sqrt()).diag_embed().movedim(-2, 0)
    return torch.cat([mean + steps, mean - steps])
