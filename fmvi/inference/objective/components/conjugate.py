"""Closed-form updates for the normal and Poisson families."""

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors, GammaFactor, InverseGammaFactor, NormalFactor
from fmvi.inference.objective.components.base import ComponentUpdates, Curvature
from fmvi.inference.objective.predictors import Derivatives
from fmvi.linalg.dense import identity_like
from fmvi.model.families.general import exposure_of


class NormalUpdates(ComponentUpdates):
    """q(mu) is normal, and q(variance) is inverse gamma."""

    def statistics(self, q: Factors, r: Tensor, rows: Rows) -> tuple[Tensor, dict[str, Derivatives]]:
        # Moments about the prior mean keep their digits when y has a large offset.
        centred = rows.y - self.family.priors["mu"].mean.view(-1, *[1] * (r.ndim - 1))
        weighted = r * centred
        return torch.stack([r.sum(-1), weighted.sum(-1), (weighted * centred).sum(-1)]).movedim((0, 1), (-2, -1)), {}

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        count, first, _ = statistics.unbind(-2)
        mu_prior, variance_prior = self.family.priors["mu"], self.family.priors["variance"]
        is_shared = not variance_prior.shape.ndim
        precision = q["variance"].mean[..., None] if is_shared else q["variance"].mean
        mu_variance = 1 / (1 / mu_prior.variance + precision * count)
        halves = ((part.sum(-1) if is_shared else part) / 2 for part in (count, self._squares(q, statistics)))
        return {
            "mu": NormalFactor(mu_prior.mean + mu_variance * precision * first, mu_variance),
            "variance": InverseGammaFactor(variance_prior.shape + next(halves), variance_prior.rate + next(halves)),
        }

    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> Curvature:
        mu, precision = q["mu"], q["variance"].mean[..., None]
        identity = identity_like(r.T)
        owner = identity if "variance" in self.family.class_sites else identity.new_ones((1, self.family.n_classes))
        residuals = rows.y - mu.mean[:, None]
        by_mu, half_squares = precision * residuals, 0.5 * precision * (residuals.square() + mu.variance[:, None])
        scores = torch.cat([identity[..., None] * by_mu, owner[..., None] * (0.5 - half_squares)])

        information = torch.cat([precision.flatten() * r.sum(1), owner @ (r * half_squares).sum(1)]).diag()
        between = -owner * (r * by_mu).sum(1)
        information[self.family.n_classes :, : self.family.n_classes] = between
        information[: self.family.n_classes, self.family.n_classes :] = between.T
        return Curvature(scores, information)

    def _squares(self, q: Factors, statistics: Tensor) -> Tensor:
        """Return Σ r E (y − mu)² for each class."""
        count, first, second = statistics.unbind(-2)
        offset = q["mu"].mean - self.family.priors["mu"].mean
        return second - 2 * offset * first + count * (offset.square() + q["mu"].variance)


class PoissonUpdates(ComponentUpdates):
    """q(rate) is gamma."""

    def statistics(self, q: Factors, r: Tensor, rows: Rows) -> tuple[Tensor, dict[str, Derivatives]]:
        r = r[self.family.point_masses :]
        sums = torch.stack([r.sum(-1) if rows.exposure is None else r @ rows.exposure, r @ rows.response])
        return sums.movedim((0, 1), (-2, -1)), {}

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        exposure, total = statistics.unbind(-2)
        prior = self.family.priors["rate"]
        return {"rate": GammaFactor(prior.shape + total, prior.rate + exposure)}

    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> Curvature:
        rate, owner = q["rate"].mean, identity_like(r.T)[self.family.point_masses :, :, None]
        scores = owner * (rows.response - rate[:, None] * exposure_of(rows))[:, None]
        return Curvature(scores, (rate * self.statistics(q, r, rows)[0][0]).diag())
