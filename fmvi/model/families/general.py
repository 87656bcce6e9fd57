"""Families with no conjugate prior: a distribution is all that they have to supply."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cache, partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.design.visits import CENSORED
from fmvi.linalg.dense import double
from fmvi.linalg.products import row_products
from fmvi.linalg.quadrature import gauss_hermite
from fmvi.model.exponential_family import Distributions, LogNormal, Normal
from fmvi.model.families.base import Family, pick, response_moments
from fmvi.model.families.distribution import log_tails_of, mean_of, unvalidated
from fmvi.model.families.recording import Intervals
from fmvi.model.families.ties import Ties
from fmvi.model.sites import SLOPE, components, spans

LARGEST_LOG = 300.0  # so that a mean's square stays within float64
WIDE_LOG = 0.3  # an sd of the log mean. Beyond it, or beyond σ, a prediction takes this many nodes and rows at a time:
WIDE_NODES, WIDE_ROWS = 2000, 8
MANY_ROWS = 20_000  # with more, the parameters vary so little that fewer nodes serve


class GeneralFamily(Family):
    """A component's density depends on its location u and on s, the log of its spread.

    u is the location, or for a positive response its log, plus any regression and the log of any exposure. Its
    expectations over normal u and s are Gauss–Hermite sums.
    """

    log_spread_prior: ClassVar[tuple[float, float]] = (1.0, 2.0)  # mean and sd. For real y, in units of its sd.
    spread_power: ClassVar[float] = 1.0  # that of the spread's site which is like an sd, of y or of its log

    @abstractmethod
    def component(self, u: Tensor, s: Tensor) -> Any:
        """Return the Pyro distribution of y. It gives the family's density, tails, mean and samples."""

    def log_component(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        """Return the log density of y. The arguments broadcast. A formula of the family's own may be faster."""
        with unvalidated():
            return self.component(u, s).log_prob(y)

    def log_tails(self, y: Tensor, u: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """Return log P(Y ≤ y) and log P(Y > y). Only a y that is censored, rounded or truncated needs them."""
        try:
            with unvalidated():
                return log_tails_of(self.component(u, s), y)
        except NotImplementedError as error:
            raise InputError(
                f"The {self.name} family's distribution has no cdf, so y cannot be censored, rounded or truncated. "
                "Give the family a method log_tails."
            ) from error

    @property
    def has_mass_at_zero(self) -> bool:
        """Whether class 0 is the zeros of a continuous y. A cured class is not: its mass is at infinity."""
        return bool(self.point_masses) and not self.support.is_count and not self.is_event

    @classmethod
    def default_priors(cls, rows: Rows, n_components: int, ties: Ties | None) -> Distributions:
        y, ones = rows.response, rows.response.new_ones(n_components)
        if cls.support.is_positive:
            logs, unit = (y / exposure_of(rows))[y > 0].log(), 1.0
            centre = math.log(rows.weighted(y).sum() / rows.weighted(exposure_of(rows)).sum())
            reach = max(float(logs.max() - logs.min()) / 2, 2.5)
            location: Normal = LogNormal(ones * centre, ones * reach**2)
        else:
            centre, variance = response_moments(rows)
            location, unit = Normal(ones * centre, ones * (y.max() - y.min()) ** 2), variance**0.5
        priors: Distributions = {cls.ordered_site: location}
        if cls.spread_site:
            mean, sd = cls.log_spread_prior
            mean, variance, shape = mean + math.log(unit), sd**2, double(1.0) if ties is None else ones
            if ties is not None and not cls.support.is_count:
                ties = ties.logs() if cls.support.is_positive else ties
                variance = min(variance, ties.log_normal_variance(cls.spread_power * mean) / cls.spread_power**2)
            priors[cls.spread_site] = LogNormal(shape * mean, shape * variance)
        return priors

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        from fmvi.model.distributions import ZeroOr

        own = (classes - self.point_masses).clamp(min=0)
        u = draws[self.ordered_site].log() if self.support.is_positive else draws[self.ordered_site]
        if rows.z is not None:
            # A batch of slopes ends in a 1, in the subjects' place.
            slopes = draws[SLOPE] if draws[SLOPE].ndim == 2 else draws[SLOPE].squeeze(-3)
            u = u + row_products(rows.z, slopes).mT
        s = draws[self.spread_site].log() if self.spread_site else u.new_zeros(())
        s = pick(s, own) if self.spread_site in self.class_sites else s
        component = self.components(pick(u, own), s, rows)
        return ZeroOr(classes > 0, component, self.support.is_count) if self.point_masses else component

    def expected_log_density(self, q: Distributions, rows: Rows) -> Tensor:
        return self._with_point_mass(self.expect(*self.moments(q, rows), rows), rows.response)

    def log_predictive(self, q: Distributions, root: Tensor, rows: Rows) -> Tensor:
        (a, _, b, _), positions = self.moments(q, rows.replace(z=None)), spans(components(q))
        to_u = root[positions[self.ordered_site], :, None]  # (K, D, 1 or n)
        to_s = root[positions[self.spread_site], :, None] if self.spread_site else torch.zeros_like(to_u)
        if rows.z is not None:
            a = a + row_products(rows.z, q[SLOPE].mean)
            to_u = to_u + row_products(rows.z, root[positions[SLOPE]].unflatten(0, q[SLOPE].mean.shape).mT)
        var_u, cross, var_s = ((first * second).sum(1) for first, second in ((to_u, to_u), (to_u, to_s), (to_s, to_s)))
        sd_s = var_s.sqrt()
        along = cross / sd_s.clamp(min=1e-300)
        sd_u = (var_u - along.square()).clamp(min=0).sqrt()

        def average(n_nodes: int, rows: Rows, a: Tensor, along: Tensor, sd_u: Tensor) -> Tensor:
            own, shared, weights = self._rule(n_nodes, 9, a)
            terms = self.log_components(a + along * shared + sd_u * own, b + sd_s * shared, rows) + weights.log()
            return terms.logsumexp((0, 1))

        log_density = average(9, rows, a, along, sd_u)
        # A random effect's new level can be far more uncertain than y is given the level.
        is_wide = (sd_u > (WIDE_LOG if self.support.is_positive else b.exp())).expand_as(log_density).any(0)
        for wide in is_wide.nonzero()[:, 0].split(WIDE_ROWS) if rows.z is not None and is_wide.any() else ():
            log_density[:, wide] = average(WIDE_NODES, rows[wide], a[:, wide], along[:, wide], sd_u[:, wide])
        return self._with_point_mass(log_density, rows.response)

    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        u, s = self._location_and_spread(draws, rows)
        return self._with_point_mass(self.log_components(u, s, rows), rows.response)

    def moments(self, q: Distributions, rows: Rows) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the mean and the variance of u, (K, n) or (K, 1), then those of s, (K, 1) or (1,)."""
        a, v = (self.against_rows(self.ordered_site, moment) for moment in _moments(q[self.ordered_site]))
        if rows.z is not None:
            shift, variance = q[SLOPE].project(rows.z)
            a, v = a + shift.movedim(-2, 0), v + variance.movedim(-2, 0)
        if not self.spread_site:
            return a, v, a.new_zeros(1), a.new_ones(1)
        b, w = (self.against_rows(self.spread_site, moment) for moment in _moments(q[self.spread_site]))
        return a, v, b, w

    def expect(self, a: Tensor, v: Tensor, b: Tensor, w: Tensor, rows: Rows, n_nodes: int | None = None) -> Tensor:
        """Return the components' expected log densities, (K, n), given the four `moments`."""
        for_u, for_s, weights = self._rule(n_nodes := n_nodes or self.node_counts(rows)[0], n_nodes, a)
        return (weights * self.log_components(a + v.sqrt() * for_u, b + w.sqrt() * for_s, rows)).sum((0, 1))

    def node_counts(self, rows: Rows) -> tuple[int, int]:
        """Return how many nodes the ELBO takes for u and for s."""
        count = 3 if rows.n_rows > MANY_ROWS else 5
        return count, count if self.spread_site else 1

    def _rule(self, n_for_u: int, n_for_s: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the nodes for u and for s, and their weights, on two axes before those of `like`."""
        (for_u, u_weights), (for_s, s_weights) = (
            _nodes_and_weights(count, like.device) for count in (n_for_u, n_for_s if self.spread_site else 1)
        )
        rest = [1] * like.ndim
        return (
            for_u.view(-1, 1, *rest),
            for_s.view(1, -1, *rest),
            u_weights.view(-1, 1, *rest) * s_weights.view(-1, *rest),
        )

    def log_components(self, u: Tensor, s: Tensor, rows: Rows) -> Tensor:
        """Return the log likelihood of the rows' y as it was recorded, with their exposures added to u."""
        u = self._shifted(u, rows)
        log_density = self._log_recorded(rows.response, u, s)
        if CENSORED not in rows.extras:
            return log_density
        return torch.where(rows.extras[CENSORED], self._log_survival(rows.response, u, s), log_density)

    def components(self, u: Tensor, s: Tensor, rows: Rows) -> Any:
        """Return the same as Pyro's distribution."""
        from fmvi.model.distributions import Recorded

        u, recording = self._shifted(u, rows), self.recording
        if not recording.options:
            return self.component(u, s)
        # A component's y is never rounded to the point mass.
        least = recording.resolution if self.has_mass_at_zero else None
        return Recorded(self.component(u, s), partial(self._log_recorded, u=u, s=s), recording, least)

    def means(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        return self.mean_at(*self._location_and_spread(draws, rows), rows)

    def mean_at(self, u: Tensor, s: Tensor, rows: Rows) -> Tensor:
        """Return the mean of y, before any censoring or truncation. If there is none, the location stands in."""
        u = self._shifted(u, rows)
        with unvalidated():
            mean = mean_of(self.component(u, s))
        return mean.where(mean.isfinite(), u.exp() if self.support.is_positive else u)

    def _location_and_spread(self, draws: Mapping[str, Tensor], rows: Rows) -> tuple[Tensor, Tensor]:
        """Return u and s for S draws of each site. They broadcast to (K, S, n)."""
        u = draws[self.ordered_site].T[..., None]
        u = u.log() if self.support.is_positive else u
        if rows.z is not None:
            u = u + row_products(rows.z, draws[SLOPE].transpose(0, 1))
        if not self.spread_site:
            return u, u.new_zeros(())
        return u, draws[self.spread_site].log().movedim(0, -1)[..., None]

    def _log_survival(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        """Return the log likelihood of an event that had not happened by the time y."""
        step, most = self.recording.resolution, self.recording.most
        if step and self.support.is_positive:
            y = y.clamp(min=step / 4)  # the middle of the times that are rounded to 0
        tails = partial(self.log_tails, u=u, s=s)
        if most is None:
            return self._within_range(tails(y)[1], u, s)
        later = Intervals(y, y.new_tensor(most + (step or 0.0) / 2), y.new_ones(()), are_rounded=True)
        return self._within_range(later.log_density(partial(self.log_component, u=u, s=s), tails), u, s)

    def _log_recorded(self, y: Tensor, u: Tensor, s: Tensor) -> Tensor:
        recording, step = self.recording, self.recording.resolution or 0.0
        if self.has_mass_at_zero:
            y = y.masked_fill(y == 0, 1.0)  # the point mass takes these subjects
        if recording.is_exact:
            return self._within_range(self.log_component(y, u, s), u, s)
        least = step * (0.5 + 0.75 * self.has_mass_at_zero) if self.support.is_positive else None
        density, tails = partial(self.log_component, u=u, s=s), partial(self.log_tails, u=u, s=s)
        return self._within_range(recording.intervals(y, least).log_density(density, tails), u, s)

    def _within_range(self, log_density: Tensor, u: Tensor, s: Tensor) -> Tensor:
        """Divide by the chance of a y that reaches the sample."""
        least, most, half = self.recording.least, self.recording.most, (self.recording.resolution or 0.0) / 2
        least = None if least is not None and self.support.is_positive and least <= half else least
        if least is None and most is None:
            return log_density
        if self.support.is_count:  # the finite side is summed
            first, last = (0, math.ceil(least or 0) - 1) if most is None else (math.ceil(least or 0), math.floor(most))
            counts = torch.arange(first, last + 1, device=u.device).to(u).view(-1, *[1] * max(u.ndim, s.ndim))
            log_sum = self.log_component(counts, u, s).logsumexp(0)
            return log_density - (log_sum if most is not None else (-log_sum.clamp(max=-1e-15).expm1()).log())
        ends = (
            u.new_tensor(end)
            for end in (-math.inf if least is None else least - half, math.inf if most is None else most + half, 1.0)
        )
        density, tails = partial(self.log_component, u=u, s=s), partial(self.log_tails, u=u, s=s)
        return log_density - Intervals(next(ends), next(ends), next(ends), are_rounded=True).log_density(density, tails)

    def _shifted(self, u: Tensor, rows: Rows) -> Tensor:
        u = u if rows.exposure is None else u + rows.exposure.log()
        return u.clamp(-LARGEST_LOG, LARGEST_LOG) if self.support.is_positive else u


def _moments(factor: Normal) -> tuple[Tensor, Tensor]:
    return factor.mean, factor.variance


@cache
def _nodes_and_weights(count: int, device: torch.device) -> list[Tensor]:
    with torch.inference_mode(False):
        return [torch.tensor(array, device=device).flatten() for array in gauss_hermite(1, count)]


def exposure_of(rows: Rows) -> Tensor:
    """Return each subject's exposure, which is 1 if there is none."""
    return (
        rows.x.new_ones((len(rows),) if rows.y is None else rows.y.shape, dtype=torch.float64)
        if rows.exposure is None
        else rows.exposure
    )
