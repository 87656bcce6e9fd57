"""Families with no conjugate prior: a log density is all that they have to supply."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from fmvi.model.factors import Factors, GaussianFactor, LogNormalFactor, NormalFactor, double
from fmvi.model.families.base import SLOPE, Family, moments, pick
from fmvi.model.layout import spans
from fmvi.model.quadrature import gauss_hermite
from fmvi.model.rows import Rows

SLOPE_SCALE = 2.5  # for one sd of a scalar: in sds of y, or in the log of the mean
LARGEST_LOG = 300.0
MANY_ROWS = 20_000  # with more, the parameters vary so little that fewer nodes serve
KEPT_PRECISION = 0.25  # a step keeps at least this share, since a log density need not be concave
START_STEPS = 5


class GeneralFamily(Family):
    """A component's density depends on its location u and on s, the log of its spread.

    u is the mean, or for a positive response its log, plus any regression and the log of any exposure. The factors
    are normal in u and s, expectations are Gauss–Hermite sums, and steps take autograd's derivatives of those sums.
    """

    log_spread_prior: ClassVar[tuple[float, float]] = (1.0, 2.0)  # mean and sd. For real y, in units of its sd.

    @abstractmethod
    def log_component(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        """Return the log density of y. The arguments broadcast."""

    @abstractmethod
    def component(self, u: Tensor, s: Tensor) -> Any:
        """Return the same distribution as Pyro's."""

    @classmethod
    def default_priors(cls, rows: Rows, n_components: int, own_spreads: bool) -> Factors:
        y, ones = rows._response, torch.ones(n_components, dtype=torch.float64)
        if cls.support.is_positive:
            logs, unit = (y / _exposure(rows))[y > 0].log(), 1.0
            centre = math.log(rows._weighted(y).sum() / rows._weighted(_exposure(rows)).sum())
            reach = max(float(logs.max() - logs.min()) / 2, 2.5)
            location: NormalFactor = LogNormalFactor(ones * centre, ones * reach**2)
        else:
            centre, variance = moments(rows)
            location, unit = NormalFactor(ones * centre, ones * (y.max() - y.min()) ** 2), variance**0.5
        priors: Factors = {cls.ordered_site: location}
        if cls.spread_site:
            (mean, sd), shape = cls.log_spread_prior, ones if own_spreads else double(1.0)
            priors[cls.spread_site] = LogNormalFactor(shape * (mean + math.log(unit)), shape * sd**2)
        if rows.z is not None:
            zeros = torch.zeros((n_components, rows.z.shape[1]), dtype=torch.float64)
            priors[SLOPE] = GaussianFactor(zeros, (zeros + 1 / (SLOPE_SCALE * unit)).diag_embed())
        return priors

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        from fmvi.model.distributions import ZeroOr

        components = (classes - self.point_masses).clamp(min=0)
        u = draws[self.ordered_site].log() if self.support.is_positive else draws[self.ordered_site]
        if rows.z is not None:
            u = u + (rows.z[:, None] * draws[SLOPE]).sum(-1)
        s = draws[self.spread_site].log() if self.spread_site else u.new_zeros(())
        s = pick(s, components) if self.spread_site in self.class_sites else s
        component = self.component(self._shifted(pick(u, components), rows), s)
        return ZeroOr(classes > 0, component, self.support.is_count) if self.point_masses else component

    def expected_log_density(self, q: Factors, rows: Rows) -> Tensor:
        return self._with_point_mass(self._expect(*self._moments(q, rows), rows), rows._response)

    def log_predictive(self, q: Factors, covariance: Tensor, rows: Rows) -> Tensor:
        (a, _, b, _), (to_u, to_s) = self._moments(q, rows), self._jacobians(rows)
        pairs = (to_u, to_u), (to_u, to_s), (to_s, to_s)
        var_u, cross, var_s = ((first * torch.tensordot(covariance, second, 1)).sum(0) for first, second in pairs)
        sd_s = var_s.sqrt()
        along = cross / sd_s.clamp(min=1e-300)
        own, shared, weights = self._rule(9, a)
        u = a + along * shared + (var_u - along.square()).clamp(min=0).sqrt() * own
        terms = self._log_components(u, b + sd_s * shared, rows) + weights.log()
        return self._with_point_mass(terms.logsumexp((0, 1)), rows._response)

    def statistics(self, q: Factors, r: Tensor, rows: Rows) -> Tensor:
        with torch.enable_grad():
            leaves = a, v, b, w = [moment.detach().requires_grad_() for moment in self._moments(q, rows)]
            total = (r[self.point_masses :].detach() * self._expect(a, v, b, w, rows)).sum()
            by_a, by_v, by_b, by_w = torch.autograd.grad(total, leaves, allow_unused=True, materialize_grads=True)
        # For each site, the gradient in its means and the curvature, −2 ∂/∂variance.
        sums = [by_a.sum(1), -2 * by_v.sum(1)] + ([by_b, -2 * by_w] if self.spread_site else [])
        if rows.z is not None:
            sums += [by_a @ rows.z, -2 * (rows.z.T * by_v[:, None]) @ rows.z]
        return torch.cat([part.flatten() for part in sums])

    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        sizes = [tensor.numel() for prior in self.priors.values() for tensor in prior.tensors().values()]
        parts = iter(statistics.split(sizes))
        return {site: _newton_target(q[site], prior, next(parts), next(parts)) for site, prior in self.priors.items()}

    def curvature(self, q: Factors, r: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        (a, v, b, w), r = self._moments(q, rows), r[self.point_masses :]
        with torch.enable_grad():
            means = (a, b) if self.spread_site else (a,)
            leaves = [mean.detach().expand_as(r).clone().requires_grad_() for mean in means]
            expected = self._expect(leaves[0], v, leaves[1] if self.spread_site else b, w, rows)
            firsts = torch.autograd.grad(expected.sum(), leaves, create_graph=True)
            seconds = [torch.autograd.grad(first.sum(), leaves, retain_graph=True) for first in firsts]
        jacobians = [jacobian.expand(-1, *r.shape) for jacobian in self._jacobians(rows)]
        scores = sum(jacobian * first.detach() for jacobian, first in zip(jacobians, firsts, strict=False))
        information = sum(
            -(jacobians[i] * (r * second)).flatten(1) @ jacobians[j].flatten(1).T
            for i, row in enumerate(seconds)
            for j, second in enumerate(row)
        )
        return torch.nn.functional.pad(double(scores), (0, 0, self.point_masses, 0)), double(information)

    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        u = draws[self.ordered_site].T[..., None]
        u = u.log() if self.support.is_positive else u
        if rows.z is not None:
            u = u + draws[SLOPE].transpose(0, 1) @ rows.z.T
        s = draws[self.spread_site].log().movedim(0, -1)[..., None] if self.spread_site else u.new_zeros(())
        return self._with_point_mass(self._log_components(u, s, rows), rows._response)

    def start(self, r: Tensor, rows: Rows) -> Factors:
        def bound(factors: Factors) -> float:
            fit = (r[self.point_masses :] * self._expect(*self._moments(factors, rows), rows)).sum()
            return float(fit - sum(factors[site].kl(prior) for site, prior in self.priors.items()))

        q = self._first_guess(r[self.point_masses :], rows)
        height = bound(q)
        for _ in range(START_STEPS):
            targets = self.targets(q, self.statistics(q, r, rows))
            for step in (1.0, 0.3, 0.05):
                moved = {site: factor.toward(targets[site], step) for site, factor in q.items()}
                if (reached := bound(moved)) > height:
                    q, height = moved, reached
                    break
        return q

    def _first_guess(self, r: Tensor, rows: Rows) -> Factors:
        """Match each component's mean, with no slope, and search a grid for the spread."""
        y, prior, counts = rows._response, self.priors[self.ordered_site], r.sum(1)
        if self.support.is_positive:
            mean, variance = ((r @ y + 0.1 * y[y > 0].min()) / (r @ _exposure(rows)).clamp(min=1e-9)).log(), 0.1
        else:
            mean = (r @ y) / counts.clamp(min=1e-9)
            variance = float((r * (y - mean[:, None]).square()).sum() / counts.sum() + 1e-12 * prior.variance.min())
        mean = torch.where(counts > 0, mean, prior.mean)
        q: Factors = {self.ordered_site: type(prior)(mean, variance / (counts + 1))}
        if self.spread_site:
            prior = self.priors[self.spread_site]
            scores = torch.linspace(-4, 4, 33, dtype=torch.float64).view(-1, *[1] * prior.mean.ndim)
            grid = prior.mean + prior.variance.sqrt() * scores
            fits = torch.stack([(r * self._log_components(mean[:, None], s[..., None], rows)).sum(1) for s in grid])
            fits = (fits if prior.mean.ndim else fits.sum(1)) - (grid - prior.mean).square() / prior.variance / 2
            best = grid.gather(0, fits.nan_to_num(-torch.inf).argmax(0, keepdim=True))[0]
            q[self.spread_site] = LogNormalFactor(best, 1 / ((counts if best.ndim else counts.sum()) + 1))
        if rows.z is not None:
            prior = self.priors[SLOPE]
            gram = (rows.z.T * r[:, None]) @ rows.z / variance
            q[SLOPE] = GaussianFactor.from_newton_step(prior.mean, prior.precision + gram, 0 * prior.mean)
        return q

    def _moments(self, q: Factors, rows: Rows) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the mean and the variance of u, (K, n) or (K, 1), then those of s, (K, 1) or (1,)."""
        location = q[self.ordered_site]
        a, v = location.mean[:, None], location.variance[:, None]
        if rows.z is not None:
            shift, variance = q[SLOPE].project(rows.z)
            a, v = a + shift, v + variance
        if not self.spread_site:
            return a, v, a.new_zeros(1), a.new_ones(1)
        return a, v, q[self.spread_site].mean[..., None], q[self.spread_site].variance[..., None]

    def _expect(self, a: Tensor, v: Tensor, b: Tensor, w: Tensor, rows: Rows) -> Tensor:
        for_u, for_s, weights = self._rule(3 if rows.n_total > MANY_ROWS else 5, a)
        return (weights * self._log_components(a + v.sqrt() * for_u, b + w.sqrt() * for_s, rows)).sum((0, 1))

    def _rule(self, n_nodes: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the nodes for u and for s, and their weights, on two axes before (K, n)."""
        (for_u, u_weights), (for_s, s_weights) = (
            _nodes_and_weights(count, like.device) for count in (n_nodes, n_nodes if self.spread_site else 1)
        )
        return for_u.view(-1, 1, 1, 1), for_s.view(1, -1, 1, 1), torch.outer(u_weights, s_weights)[..., None, None]

    def _log_components(self, u: Tensor, s: Tensor, rows: Rows) -> Tensor:
        y = rows._response
        if self.support.is_positive and not self.support.is_count:
            y = y.masked_fill(y == 0, 1.0)  # the point mass takes these subjects
        return self.log_component(y, self._shifted(u, rows), s)

    def _shifted(self, u: Tensor, rows: Rows) -> Tensor:
        u = u if rows.exposure is None else u + rows.exposure.log()
        return u.clamp(-LARGEST_LOG, LARGEST_LOG) if self.support.is_positive else u

    def _jacobians(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Return the derivatives of each component's u and s in the k locations, (k, K, n) or (k, K, 1)."""
        positions = spans(self.priors)
        identity = torch.eye(max(span.stop for span in positions.values()), dtype=torch.float64)
        to_u = identity[:, positions[self.ordered_site], None]
        to_s = torch.zeros_like(to_u)
        if self.spread_site:
            to_s = to_s + identity[:, positions[self.spread_site], None]
        if rows.z is not None:
            to_u = to_u + identity[:, positions[SLOPE]].unflatten(1, self.priors[SLOPE].mean.shape) @ rows.z.T
        return to_u, to_s


@cache
def _nodes_and_weights(count: int, device: torch.device) -> list[Tensor]:
    with torch.inference_mode(False):
        return [torch.tensor(array, device=device).flatten() for array in gauss_hermite(1, count)]


def _exposure(rows: Rows) -> Tensor:
    return torch.ones_like(rows._response) if rows.exposure is None else rows.exposure


def _newton_target(factor: Any, prior: Any, gradient: Tensor, curvature: Tensor) -> Any:
    """Return the factor after a natural-gradient step of size 1, from the data's flat gradient and curvature."""
    gradient = gradient.view_as(factor.mean) - prior.pull_toward_mean(factor.mean)
    if isinstance(factor, NormalFactor):
        precision = torch.maximum(curvature.view_as(gradient) + 1 / prior.variance, KEPT_PRECISION / factor.variance)
        return type(factor)(factor.mean + gradient / precision, 1 / precision)
    whitened = factor.scale.mT @ (curvature.view_as(prior.root) + prior.precision) @ factor.scale
    values, vectors = torch.linalg.eigh(whitened.nan_to_num(0.0, 0.0, 0.0))
    root = factor.root @ vectors * values.clamp(min=KEPT_PRECISION).sqrt().unsqueeze(-2)
    return GaussianFactor.from_newton_step(factor.mean, root @ root.mT, gradient)
