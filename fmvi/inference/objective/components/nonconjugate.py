"""Updates for any `GeneralFamily`, from autograd's derivatives of its quadrature sums."""

import numpy as np
import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import FACTORS, predictor_factors
from fmvi.guides.factors import Factors, LogNormalFactor
from fmvi.inference.objective.components.base import ComponentUpdates, Curvature
from fmvi.inference.objective.predictors import Derivatives, PredictorUpdate, predictor_kl, predictor_sums
from fmvi.linalg.dense import double, identity_like
from fmvi.model.exponential_family import Normal
from fmvi.model.families.general import GeneralFamily, exposure_of

INITIAL_STEPS = 5  # a start need only be rough
GRID_VALUES = 1 << 17  # at a time


class NewtonUpdates(ComponentUpdates):
    """Its statistics are each site's gradient and curvature in turn, and its factors are normal."""

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        priors, targets = self.family.priors, {}
        sums = iter(statistics.split([prior.mean.numel() for prior in priors.values() for _ in range(2)], dim=-1))
        for site, prior in priors.items():
            gradient, curvature = (next(sums).reshape_as(q[site].mean) + pull for pull in prior.pull(q[site]))
            targets[site] = q[site].damped_newton_step(curvature, gradient)
        return targets


class QuadratureUpdates(NewtonUpdates):
    """The factors are normal in a component's location u, with mean a and variance v, and in its log spread (b, w)."""

    family: GeneralFamily

    def statistics(self, q: Factors, r: Tensor, rows: Rows) -> tuple[Tensor, dict[str, Derivatives]]:
        family = self.family
        with torch.enable_grad():
            leaves = a, v, b, w = [moment.detach().requires_grad_() for moment in family.moments(q, rows)]
            total = (r[family.point_masses :].detach() * family.expect(a, v, b, w, rows)).sum()
            by_a, by_v, by_b, by_w = torch.autograd.grad(total, leaves, allow_unused=True, materialize_grads=True)
        # For each site, the gradient in its means and the curvature, −2 ∂/∂variance.
        sums = [by_a, -2 * by_v, by_b, -2 * by_w][: 2 * len(family.priors)]
        statistics = torch.cat([each.sum(-1).reshape(-1, *r.shape[1:-1]) for each in sums]).movedim(0, -1)
        if self.predictor is None:
            return statistics, {}
        return statistics, {self.predictor.role.name: (by_a.movedim(0, -2), -2 * by_v.movedim(0, -2))}

    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> Curvature:
        family = self.family
        (a, v, b, w), r = family.moments(q, rows), r[family.point_masses :]
        with torch.enable_grad():
            means = (a, b) if family.spread_site else (a,)
            leaves = [mean.detach().expand_as(r).clone().requires_grad_() for mean in means]
            v = v.detach().expand_as(r).clone().requires_grad_()
            expected = family.expect(leaves[0], v, leaves[1] if family.spread_site else b, w, rows)
            by_v, *firsts = torch.autograd.grad(expected.sum(), [v, *leaves], create_graph=True)
            # ∂²/∂a² = 2 ∂/∂v (Price's theorem). Autograd would see no curvature at a kink, such as Laplace's.
            seconds = [[2 * by_v.detach()]]
            if family.spread_site:
                cross, of_spread = torch.autograd.grad(firsts[1].sum(), leaves)
                seconds = [[*seconds[0], cross], [cross, of_spread]]
        # Which components' u, and which components' s, each of the family's locations moves: (entries, K).
        identity = identity_like(r.T)
        owners = [identity if site in family.class_sites else identity.sum(0, keepdim=True) for site in family.priors]
        scores = torch.cat([own[..., None] * first.detach() for own, first in zip(owners, firsts, strict=True)])
        bends = [
            torch.cat([own[..., None] * (-r * second) for own, second in zip(owners, row, strict=True)])
            for row in seconds
        ]
        information = torch.cat([bend.sum(2) @ own.T for bend, own in zip(bends, owners, strict=True)], dim=1)
        scores = torch.nn.functional.pad(scores, (0, 0, family.point_masses, 0))
        return Curvature(scores, information, None if self.predictor is None else bends[0])

    def fit_to(self, r: Tensor, rows: Rows) -> Factors:
        family, regression = self.family, self.predictor

        def elbo(q: Factors) -> float:
            fit = (r[family.point_masses :] * family.expect(*family.moments(q, rows), rows)).sum()
            kl = sum(q[site].kl(prior) for site, prior in family.priors.items())
            return float(fit - kl - (0 if regression is None else predictor_kl(regression, q)))

        q = self.first_guess(r, rows)
        height = elbo(q)
        for _ in range(INITIAL_STEPS):
            statistics, derivatives = self.statistics(q, r, rows)
            targets = self.targets(q, statistics)
            if regression is not None:
                sums = predictor_sums(regression, q, rows, derivatives[regression.role.name])
                targets |= PredictorUpdate(regression, q, *sums).targets
            for step in (1.0, 0.3, 0.05):
                moved = {site: factor.toward(targets[site], step) for site, factor in q.items()}
                if (reached := elbo(moved)) > height:
                    q, height = moved, reached
                    break
        return q

    def first_guess(self, r: Tensor, rows: Rows) -> Factors:
        """Match each component's mean, with the slopes at their prior means, and search a grid for the spread."""
        family, r = self.family, r[self.family.point_masses :]
        y, prior, counts = rows.response, family.priors[family.ordered_site], r.sum(1)
        if family.support.is_positive:
            mean, variance = ((r @ y + 0.1 * y[y > 0].min()) / (r @ exposure_of(rows)).clamp(min=1e-9)).log(), 0.1
        else:
            mean = (r @ y) / counts.clamp(min=1e-9)
            variance = float((r * (y - mean[:, None]).square()).sum() / counts.sum() + 1e-12 * prior.variance.min())
        mean = torch.where(counts > 0, mean, prior.mean)
        q: Factors = {family.ordered_site: FACTORS[prior.kind](mean, variance / (counts + 1))}
        if family.spread_site:
            prior = family.priors[family.spread_site]
            grid = prior.mean + prior.variance.sqrt() * double(np.linspace(-4, 4, 33)).view(-1, *[1] * prior.mean.ndim)
            parts = grid.view(len(grid), -1, 1).split(max(GRID_VALUES // r.numel(), 1))
            fits = torch.cat([(r * family.log_components(mean[None, :, None], s, rows)).sum(2) for s in parts])
            fits = (fits if prior.mean.ndim else fits.sum(1)) + prior.expected_log_density(Normal(grid, 0 * grid))
            best = grid.gather(0, fits.nan_to_num(-torch.inf).argmax(0, keepdim=True))[0]
            q[family.spread_site] = LogNormalFactor(best, 1 / ((counts if best.ndim else counts.sum()) + 1))
        if (predictor := self.predictor) is not None:
            q |= predictor_factors(predictor)
            slope, prior = q[predictor.site], predictor.tree.column_precision(q[predictor.scale_site].mean)
            curvature = slope.grams(predictor.role.columns(rows), r) / variance
            q[predictor.site] = slope.newton_step(curvature, prior, torch.zeros_like(slope.mean))
        return q
