"""Updates for a `Joint` family, from autograd's derivatives of each record's expected log density."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.design.visits import ANSWERS
from fmvi.guides.factorisation import as_factor, predictor_factors
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components.base import Curvature, Statistics, Totals
from fmvi.inference.objective.components.nonconjugate import NewtonUpdates
from fmvi.inference.objective.predictors import PredictorUpdate, predictor_kl
from fmvi.linalg.dense import double
from fmvi.model.outcomes.base import GAPS, LATER_ODDS, LOCATION, ROOT, SLOPES, SPREAD, Moments, Outcome
from fmvi.model.outcomes.by_visit import ByVisit
from fmvi.model.outcomes.joint import Joint
from fmvi.model.outcomes.levels import Categorical
from fmvi.model.sites import components, n_locations, positions_of

INITIAL_STEPS = 4  # a start need only be rough
BLUR = (
    0.1  # of each subject, that a start spreads over the classes. A class that began without some level would stay so.
)
FIRST_SDS = (0.4, 0.15)  # units: of a subject's first effect and of its others. At zero they would stay there.


def blurred(r: Tensor) -> Tensor:
    """Return a start's weighted responsibilities, (L, n), with a little of each subject in every class."""
    return r.lerp(r.sum(0) * r.sum(1, keepdim=True) / r.sum(), BLUR)


class RecordUpdates(NewtonUpdates):
    """The gradient in a site's means, and −2 times that in its variances, give its Newton step. Likewise for slopes."""

    family: Joint

    def evaluate(self, q: Factors, rows: Rows) -> tuple[Tensor, Callable[[Tensor], Statistics]]:
        if torch.is_grad_enabled() and any(
            own.requires_grad for f in components(q).values() for own in f.tensors().values()
        ):
            return super().evaluate(q, rows)
        return self._differentiated(q, rows)

    def statistics(self, q: Factors, r: Tensor, rows: Rows) -> Statistics:
        return self._differentiated(q, rows)[1](r)

    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> Curvature:
        """Each class gets its own copy of the sites, so that one pass differentiates an entry in all the classes."""
        family, given, size = self.family, self.family.under(q), n_locations(components(q))
        places = positions_of({site: factor.mean.shape for site, factor in components(q).items()})
        scores, information = r.new_zeros((size, *r.shape)), r.new_zeros((size, size))
        for block in family.blocks:
            classes = torch.arange(block.point_masses, family.n_classes, device=r.device)
            values = family.values(block, given)
            at = [
                np.broadcast_to(places[block.sites[use]].reshape(len(own.mean), -1), (len(classes), own.mean.shape[-1]))
                for use, own in values.items()
            ]
            positions = torch.tensor(np.hstack(at), device=r.device)  # (K, p)
            with torch.enable_grad():
                means = (
                    torch.cat([own.mean.expand(len(classes), -1, -1) for own in values.values()], -1)
                    .detach()
                    .requires_grad_()
                )
                weights, parts = (
                    r[classes, None].detach().requires_grad_(),
                    means.split([own.shape[1] for own in at], -1),
                )
                leaves = {
                    use: Moments(part, own.variance) for (use, own), part in zip(values.items(), parts, strict=True)
                }
                (gradient,) = torch.autograd.grad(block.log_density(leaves, rows), means, weights, create_graph=True)
                for entry, own in enumerate(positions.T):
                    second, score = torch.autograd.grad(
                        gradient[..., entry].sum(), (means, weights), retain_graph=True, materialize_grads=True
                    )
                    scores[own, classes] = score[:, 0]
                    information.index_put_(
                        (own[:, None].expand_as(positions), positions), -second[:, 0], accumulate=True
                    )
        return Curvature(scores, (information + information.T) / 2)

    def fit_to(self, r: Tensor, rows: Rows) -> Factors:
        r = blurred(r)
        q = {site: as_factor(prior) for site, prior in self.family.priors.items()}
        for predictor in self.predictors:
            q |= predictor_factors(predictor)
        for block in self.family.blocks:
            q |= self._first_guess(block, q, r[block.point_masses :], rows)
        best, height, step = q, -np.inf, 1.0
        targets = q
        for _ in range(INITIAL_STEPS):
            log_density, statistics = self.evaluate(q, rows)
            kl = sum(q[site].kl(prior) for site, prior in self.family.priors.items())
            reached = float(
                (r * log_density.clamp(min=-1e12)).sum() - kl - sum(predictor_kl(each, q) for each in self.predictors)
            )
            if reached > height:
                best, height, (sums, totals) = q, reached, statistics(r)
                targets = self.targets(q, sums)
                for predictor in self.predictors:
                    targets |= PredictorUpdate(predictor, q, *totals[predictor.role.name]).targets
            else:
                step /= 3
            q = {site: factor.toward(targets[site], step) for site, factor in best.items()}
        return best

    def _differentiated(self, q: Factors, rows: Rows) -> tuple[Tensor, Callable[[Tensor], Statistics]]:
        with torch.enable_grad():
            pairs = self.family.under(q).items()
            given = {
                site: (mean.detach().requires_grad_(), variance.detach().requires_grad_())
                for site, (mean, variance) in pairs
            }
            log_density = self.family.log_density_of(given, rows)

        def statistics(r: Tensor) -> Statistics:
            leaves = [leaf for pair in given.values() for leaf in pair]
            found = torch.autograd.grad(log_density, leaves, r.detach(), materialize_grads=True)
            sums = {site: Totals(g, -2 * h) for site, g, h in zip(given, found[::2], found[1::2], strict=True)}
            own = [part.reshape(*r.shape[1:-1], -1) for site in self.family.priors for part in sums[site]]
            return torch.cat(own, dim=-1), {each.role.name: sums[each.site] for each in self.predictors}

        return log_density.detach(), statistics

    def _first_guess(self, block: Outcome, q: Factors, r: Tensor, rows: Rows) -> Factors:
        """Match each component's mean, with no slopes, and search a grid for the spread."""

        def factor(use: str, mean: Tensor, variance: Tensor | float) -> Factors:
            like = q[block.sites[use]]
            return {
                block.sites[use]: type(like)(mean.reshape_as(like.mean), (variance + 0 * mean).reshape_as(like.mean))
            }

        if isinstance(block, Categorical):
            chosen, passed = (r @ rows.extras[ANSWERS].double().flatten(1) + 1).chunk(2, dim=1)
            mean, variance = (passed / chosen).log(), 1 / chosen + 1 / passed
            later = factor(LATER_ODDS, mean[:, 1:], variance[:, 1:]) if LATER_ODDS in block.sites else {}
            return factor(LOCATION, mean[:, 0], variance[:, 0]) | later
        assert isinstance(block, ByVisit)
        visits, prior = block.visits(rows), q[block.sites[LOCATION]]
        y, counts = visits.rows.response, r @ visits.is_seen.sum(1).double() + 1
        sizes = visits.is_seen.double() if visits.rows.exposure is None else visits.rows.exposure
        # One visit's worth of the whole sample keeps an empty class's mean in range.
        means = (r @ visits.total(y) + visits.total(y).sum() / visits.total(sizes).sum()) / (
            r @ visits.total(sizes) + 1
        )
        if block.levels:
            shares = means / (len(block.levels) - 1)
            means = prior.mean + shares.logit(1e-3) - (counts @ shares / counts.sum()).logit(1e-3)
        elif block.support.is_positive:
            means = means.logit(1e-6) if block.support.has_trials else means.clamp(min=1e-300).log()
        noise = 0.25 * block.unit**2
        guess, values = factor(LOCATION, means, noise / counts), {LOCATION: Moments(means[:, None, None])}
        if SPREAD in block.sites:
            prior = q[block.sites[SPREAD]]
            grid = (
                prior.mean.view(-1, 1, 1)
                + prior.variance.sqrt().view(-1, 1, 1) * double(np.linspace(-3, 3, 13))[:, None]
            )
            logs = block.log_visits(means.view(-1, 1, 1, 1), None, values | {SPREAD: Moments(grid)}, visits)
            fits = (r[:, None] * visits.total(logs)).nan_to_num(-1e300).sum(-1)
            fits = (fits if prior.mean.ndim else fits.sum(0, keepdim=True)) - double(np.linspace(-3, 3, 13)) ** 2 / 2
            spread = grid[..., 0].gather(1, fits.argmax(1, keepdim=True))[:, 0]
            guess |= factor(SPREAD, spread, 1 / (counts if prior.mean.ndim else counts.sum()))
        if GAPS in block.sites:
            guess |= factor(GAPS, q[block.sites[GAPS]].mean, 1 / counts.sum())
        if ROOT in block.sites:
            sds = np.diag([FIRST_SDS[0], *[FIRST_SDS[1]] * (len(block.random) - 1)])[np.tril_indices(len(block.random))]
            guess |= factor(ROOT, q[block.sites[ROOT]].mean + block.unit * double(sds), noise / counts.sum())
        for predictor in (each for each in self.predictors if each.site == block.sites.get(SLOPES)):
            slopes, weights = q[predictor.site], (r[..., None] * visits.is_seen).flatten(1)
            curvature = slopes.grams(predictor.role.columns(rows).double(), weights) / noise
            precision = predictor.tree.column_precision(q[predictor.scale_site].mean)
            guess[predictor.site] = slopes.newton_step(curvature, precision, torch.zeros_like(slopes.mean))
        return guess
