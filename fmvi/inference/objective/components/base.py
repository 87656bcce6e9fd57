"""What natural gradients and linear response need of the components' sites, from autograd's derivatives of E log f.

Each site is normal on its unconstrained scale, or gamma with the moments of such a normal. The gradient in its means,
and −2 times that in its variances, give its natural-gradient step.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import where_factors
from fmvi.guides.factors import Factors, GammaFactor
from fmvi.inference.objective.components.first_guess import blurred, first_guess
from fmvi.inference.objective.predictors import Derivatives, PredictorUpdate, Totals, predictor_kl, predictor_sums
from fmvi.model.families.expectation import Moments
from fmvi.model.predictor import LinearPredictor
from fmvi.model.responses import Responses
from fmvi.model.responses.outcome import LOCATION, SLOPES, Shift
from fmvi.model.sites import spans

INITIAL_STEPS = (1.0, 1.0, 0.3, 1.0)  # each is kept if it gains. A start need only be rough.
INITIAL_SWEEPS = 6  # between a regression's slopes and their prior's scales, in each of those
CONJUGATE_SWEEPS = 3


Statistics = tuple[Tensor, Mapping[str, Derivatives | Totals]]  # those of the sites, and each regression's by its name


class Curvature(NamedTuple):
    """The derivatives of E log f in the components' f locations, which take in the slopes of any predictors by visit.

    Attributes:
        scores: (f, L, n).
        information: (f, f) minus the Hessian of Σ r E log f.
        with_means: (f, K, n) each row's part of its columns for the components' means, if a predictor moves those.
    """

    scores: Tensor
    information: Tensor
    with_means: Tensor | None = None


class ComponentUpdates:
    """The updates of a list of responses. Responsibilities r are (L, n), and are multiplied by the weights already.

    Except for `curvature`, q may have a leading axis of E fits. Then r is (L, E, n), and the statistics have that axis.
    """

    def __init__(self, responses: Responses, predictors: Sequence[LinearPredictor]) -> None:
        self.responses = responses
        self.predictors = predictors

    def evaluate(self, q: Factors, rows: Rows) -> tuple[Tensor, Callable[[Tensor], Statistics]]:
        """Return E log f, (L, …, n), and a function from r to the sums over subjects that `targets` needs.

        The function is a backward pass, so it can be called only once unless q itself is being differentiated.
        """
        values = self.responses.under(q, rows)
        is_differentiated = torch.is_grad_enabled() and any(
            moment.requires_grad for moments in values.values() for moment in moments
        )
        for site, moments in values.items():
            inputs = moments if is_differentiated else map(Tensor.detach, moments)
            values[site] = type(moments)(*map(Tensor.requires_grad_, inputs))
        leaves = [moment for moments in values.values() for moment in moments]
        with torch.enable_grad():
            log_density = self.responses.log_density_of(values, rows)
        fits = q[self.responses.ordered_site].mean.shape[:-1]

        def statistics(r: Tensor) -> Statistics:
            weights = r.detach().transpose(0, 1) if fits else r.detach()[None]
            found = torch.autograd.grad(
                log_density, leaves, weights, retain_graph=is_differentiated, materialize_grads=True
            )
            by_site = dict(zip(values, zip(found[::2], found[1::2], strict=True), strict=True))
            of_sites = [part.reshape(*fits, -1) for site in self.responses.priors for part in by_site[site]]
            of_slopes: dict[str, Derivatives | Totals] = {}
            for predictor in self.predictors:
                by_mean, by_variance = (part if fits else part[0] for part in by_site[predictor.site])
                sums: Any = by_mean, -2 * by_variance
                if not isinstance(values[predictor.site], Shift):
                    sums = Totals(*sums)
                elif predictor.role.is_by_visit:
                    sums = predictor_sums(predictor, q, rows, sums)
                of_slopes[predictor.role.name] = sums
            return torch.cat(of_sites, dim=-1), of_slopes

        result = log_density if is_differentiated else log_density.detach()
        return result.transpose(0, 1) if fits else result[0], statistics

    def kl(self, q: Factors) -> Tensor:
        """Return each fit's KL divergence of the sites' factors from their priors."""
        fits = q[self.responses.ordered_site].mean.shape[:-1]
        entries = [q[site].kl(prior).reshape(*fits, -1) for site, prior in self.responses.priors.items()]
        return torch.cat(entries, dim=-1).sum(-1)

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        """Return where a natural-gradient step of size 1 takes each of the sites, with the others held."""
        targets = {}
        # The statistics hold each site's derivatives in its means, and then in its variances.
        sums = iter(statistics.split([shape.numel() for shape in self.responses.shapes.values() for _ in range(2)], -1))
        for site, prior in self.responses.priors.items():
            factor = q[site]
            gradient = next(sums).reshape_as(factor.mean)
            curvature = -2 * next(sums).reshape_as(factor.mean)
            if isinstance(factor, GammaFactor):
                # These are the derivatives in E log x and in −E x, which a conjugate update adds to the prior.
                shape = prior.shape + (gradient + curvature).clamp(min=0)
                targets[site] = type(factor)(shape, torch.addcdiv(prior.rate, curvature, factor.mean))
                continue
            prior_gradient, prior_curvature = prior.pull(factor)
            gradient = gradient + prior_gradient
            precision = curvature + prior_curvature
            if self.responses.is_conjugate:
                targets[site] = type(factor)(torch.addcdiv(factor.mean, gradient, precision), 1 / precision)
            else:
                targets[site] = factor.damped_newton_step(precision, gradient)
        return targets

    @torch.enable_grad()
    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> Curvature:
        """Return what linear response needs.

        Each class gets its own copy of the sites, so that one backward pass differentiates an entry in all the classes.
        """
        responses = self.responses
        sites = [*responses.priors, *(predictor.site for predictor in self.predictors if predictor.role.is_by_visit)]
        places = spans({site: q[site] for site in sites})
        size = places[sites[-1]].stop
        scores = r.new_zeros((size, *r.shape))
        half = r.new_zeros((size, size))  # of the information, which is this plus its transpose
        with_means = None
        with torch.no_grad():
            values = responses.under(q, rows)
        for block in responses.blocks:
            classes = torch.arange(block.point_masses, responses.n_classes, device=r.device)
            leaves = []  # each site's copies, (1, classes, entries)
            positions = []  # of those entries among the f locations
            shifts = []  # the copies of what a regression by subject adds to the location
            for use in sorted(block.sites, key=lambda use: use not in (LOCATION, SLOPES)):
                site = block.sites[use]
                mean = q[site].mean[None] if use == SLOPES and site in places else values[site].mean
                leaf = mean.detach().expand(1, len(classes), -1).clone().requires_grad_()
                values[site] = (Moments if site in places else Shift)(leaf, values[site].variance)
                if site in places:
                    entries = torch.arange(places[site].start, places[site].stop, device=r.device)
                    positions.append(entries.view(mean.shape[1:]).expand(len(classes), -1))
                    leaves.append(leaf)
                else:
                    shifts.append(leaf)
                    with_means = r.new_zeros((size, len(classes), len(rows)))
            weights = r[None, classes].detach().requires_grad_()
            log_density = block.log_density(values, rows, by_weights=True)
            gradients = torch.autograd.grad(log_density, leaves, weights, create_graph=True)

            # The Hessian is symmetric, so a site is differentiated only in itself and in those before it. The location
            # and the slopes come first, since they then leave most of the graph out.
            for count, (gradient, entries) in enumerate(zip(gradients, positions, strict=True), 1):
                others = torch.cat(positions[:count], dim=1)
                for derivative, entry in zip(gradient.unbind(-1), entries.T, strict=True):
                    score, *seconds = torch.autograd.grad(
                        derivative.sum(), [weights, *leaves[:count], *shifts], retain_graph=True, materialize_grads=True
                    )
                    scores[entry, classes] = score[0]
                    second = torch.cat([*seconds[: count - 1], seconds[count - 1] / 2], dim=-1)[0]
                    half.index_put_((entry[:, None].expand_as(others), others), -second, accumulate=True)
                    if shifts and with_means is not None:
                        with_means[entry, classes - block.point_masses] = -seconds[-1][0]
        return Curvature(scores, half + half.T, with_means)

    @torch.no_grad()
    def fit_to(self, r: Tensor, rows: Rows) -> Factors:
        """Return the components' factors, fitted roughly to given responsibilities."""
        r = blurred(r) if self.responses.has_records else r
        q = first_guess(self.responses, self.predictors, r, rows)
        if self.responses.is_conjugate:
            for _ in range(CONJUGATE_SWEEPS):
                q = self.targets(q, self.evaluate(q, rows)[1](r)[0])
            return q
        elbo, q = self._improved(q, r, rows)
        if any(outcome.family.further and not outcome.levels for outcome in self.responses.outcomes):
            other_elbo, other = self._improved(first_guess(self.responses, self.predictors, r, rows, side=-1), r, rows)
            q = where_factors(other_elbo > elbo, other, q)
        return q

    def _improved(self, q: Factors, r: Tensor, rows: Rows) -> tuple[Tensor, Factors]:
        """Take a few steps with the classes held. Return the components' part of each fit's ELBO, and the factors."""
        elbo, targets = self._elbo_and_targets(q, r, rows)
        for step in INITIAL_STEPS:
            moved = {site: factor.toward(targets[site], step) for site, factor in q.items()}
            moved_elbo, next_targets = self._elbo_and_targets(moved, r, rows)
            gains = moved_elbo > elbo
            elbo = torch.where(gains, moved_elbo, elbo)
            q = where_factors(gains, moved, q)
            targets = where_factors(gains, next_targets, targets)
        return elbo, q

    def _elbo_and_targets(self, q: Factors, r: Tensor, rows: Rows) -> tuple[Tensor, Factors]:
        """Return the components' part of each fit's ELBO, and where a step takes all their factors."""
        log_density, statistics = self.evaluate(q, rows)
        of_sites, of_slopes = statistics(r)
        elbo = (r * log_density.clamp(min=-1e12)).sum((0, -1))
        elbo -= self.kl(q)
        targets = self.targets(q, of_sites)
        for predictor in self.predictors:
            sums = of_slopes[predictor.role.name]
            sums = sums if isinstance(sums, Totals) else predictor_sums(predictor, q, rows, sums)
            targets |= PredictorUpdate(predictor, q, sums).settled_targets(INITIAL_SWEEPS, targets)
            elbo -= predictor_kl(predictor, q)
        return elbo.nan_to_num(-torch.inf), targets
