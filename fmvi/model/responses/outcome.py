"""One response: a family, its regression, its subject effects and its observations.

Arrays are (E, K, N) or (E, K, n): fits or draws, components, and visits or subjects.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.design.visits import CENSORED, COMMON, EFFECTS, EXPOSURE, OUTCOMES, REGRESSORS
from fmvi.linalg.products import row_products
from fmvi.linalg.quadrature import ROWS_A_COLUMN
from fmvi.model.families import Family
from fmvi.model.families.base import unvalidated
from fmvi.model.families.expectation import Moments, Quadrature, hermite_rule
from fmvi.model.families.support import Support
from fmvi.model.responses.effects import MODE_STEPS, NODES, Effects, adaptive_quadrature, lower_triangle
from fmvi.model.responses.observations import Observations

# The uses of an outcome's sites, beside `COMMON`. Those of a family's further parameters are their own names.
LOCATION, SPREAD, PRECISION, ROOT, SLOPES = "location", "spread", "precision", "root", "slopes"
# With many rows, or with enough for the family and its slopes, the parameters vary so little that 3 nodes serve
# for each in place of 5. Just past that, it moved eight ELBOs by under 10⁻⁵ nat, or by up to 0.2 where a class was
# nearly empty.
MANY_ROWS, ROWS_A_FAMILY = 20_000, 1000
PRIOR_NODES = 7  # for each effect of a subject of whom nothing is known
REDRAWS = 200  # of a truncated y. One that is still out of range is put at the range's end, where most of its mass is.

Values = Mapping[str, Moments]  # each site's unconstrained values, (E, K or 1, m)


class Shift(Moments):
    """What a regression adds to the location in each of its rows, (E, K, N or n). It can stand in for the slopes."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome's distribution within the classes. Given the class and the effects, its visits are independent.

    Attributes:
        sites: the site's name for each use, such as `LOCATION`.
        filler: a value that it could take, which stands in for an unobserved one.
        number: its place among the outcomes.
        prefix: what the names of its parameters begin with.
        unit: the size of an ordinary change in its location.
        levels, random, scaling: as an `OutcomeEncoder` has them.
        common: for each slope that the classes share, its name and its gain from the scaled column to the user's.
        is_by_visit: whether its regression has a row for each visit. If not, it reads `Rows.z`, which may be indexed.
    """

    name: str
    family: Family
    sites: dict[str, str]
    filler: float
    number: int
    prefix: str
    unit: float
    levels: list[str]
    random: list[str]
    scaling: list[list[float]]
    common: Sequence[tuple[str, float]] = field(default=(), kw_only=True)
    is_by_visit: bool = field(default=True, kw_only=True)

    @property
    def point_masses(self) -> int:
        """1 if class 0 has no parameters: it is always zero, or cured."""
        return self.family.point_masses

    @property
    def support(self) -> Support:
        """The values that it can take."""
        return self.family.support

    @property
    def is_event(self) -> bool:
        """Whether it is the time of an event."""
        return self.family.is_event or CENSORED in self.family.options

    @property
    def location_label(self) -> str:
        """What summaries call the scale that its regression acts on."""
        label = self.family.parameters[self.family.ordered_site].label
        return f"log_{label}" if self.support.is_positive else label

    def cost(self) -> int:
        """Return about how many values its density takes at one visit."""
        return 9 * (NODES[len(self.random)] ** len(self.random) + MODE_STEPS if self.random else 1)

    def observed(self, rows: Rows) -> Observations:
        """Return its part of the rows."""
        return rows.remembered(self, lambda: self._read(rows))

    def slope_moments(self, factor: Any, rows: Rows) -> Moments:
        """Return what `log_density` needs to know of the slopes' Gaussian factor."""
        mean, variance = factor.project(self.observed(rows).z)
        return Shift(mean, variance) if mean.ndim > 2 else Shift(mean[None], variance[None])

    def log_density(self, values: Values, rows: Rows, by_weights: bool = False) -> Tensor:
        """Return each subject's log density in each component, or under q its expectation, (E, K, n).

        Args:
            by_weights: as for `Quadrature`. Second derivatives want it.
        """
        observed = self.observed(rows)
        if self.random:
            return self.effects(values, rows).log_weights.logsumexp(0)
        parameters = self.parameters(values, self.location(values, observed))
        n_slopes = 0 if observed.z is None else observed.z.shape[1]
        is_narrow = rows.n_rows > min(MANY_ROWS, ROWS_A_FAMILY + ROWS_A_COLUMN * n_slopes)
        n_nodes = 3 if is_narrow or len(self.family.parameters) > 2 else 5
        return observed.total(observed.log_likelihood(parameters, Quadrature(n_nodes, by_weights)))

    def effects(self, values: Values, rows: Rows) -> Effects:
        """Return the posterior of the subjects' effects."""
        observed = self.observed(rows)
        means = {site: Moments(values[site].mean) for site in self.sites.values()}

        def log_visits(location: Moments) -> Tensor:
            # Two nodes are exact up to the third moment, and the effects vary far more than the parameters do.
            parameters = self.parameters(means if location.variance is None else values, location)
            return observed.log_likelihood(parameters, Quadrature(2))

        root = values[self.sites[ROOT]]
        return adaptive_quadrature(log_visits, self.location(values, observed), root, observed, self.unit)

    def location(self, values: Values, observed: Observations) -> Moments:
        """Return each visit's location, with no subject effects, (E, K, N or 1)."""
        mean, variance = values[self.sites[LOCATION]]
        if observed.z is not None:
            shift = self.shift(values, observed)
            shift = shift if self.is_by_visit else Shift(*map(observed.at_visits, shift))
            mean = mean + shift.mean
            variance = None if variance is None else variance + shift.variance
        if observed.common is not None:
            slopes = values[self.sites[COMMON]]
            mean = mean + slopes.mean @ observed.common.T
            variance = None if variance is None else variance + slopes.variance @ observed.common.square().T
        return Moments(mean, variance)

    def shift(self, values: Values, observed: Observations) -> Moments:
        """Return what its regression adds, whether the values hold that already or hold the slopes."""
        slopes = values[self.sites[SLOPES]]
        assert observed.z is not None
        return slopes if isinstance(slopes, Shift) else Shift(row_products(observed.z, slopes.mean), slopes.variance)

    def parameters(self, values: Values, location: Moments) -> list[Moments]:
        """Return the arguments of the family's `component`."""
        if PRECISION in self.sites:  # s = −½ log precision
            mean, variance = values[self.sites[PRECISION]]
            spread = Moments(mean / -2, None if variance is None else variance / 4)
        elif SPREAD in self.sites:
            spread = values[self.sites[SPREAD]]
        else:
            spread = Moments(location.mean.new_zeros(()))
        return [location, spread, *(values[self.sites[use]] for use in self.family.further if use in self.sites)]

    def mean(self, draws: Values, rows: Rows, earlier: Rows | None = None) -> Tensor:
        """Return its mean at each visit, (S, K, N or 1), or its levels' probabilities, (S, K, N or 1, levels).

        It is averaged over the subjects' effects, given any `earlier` visits.
        """
        observed = self.observed(rows)
        if not self.random:
            return self.family.mean(*self._arguments(draws, observed))
        if earlier is None:
            points, weights = hermite_rule(len(self.random), PRIOR_NODES, rows.x.device)
            nodes = points[:, None, None, :, None]
            weights = weights.view(-1, 1, 1, 1)
        else:
            nodes, log_weights, _ = self.effects(draws, earlier)
            weights = log_weights.softmax(0)
        if self.support.is_real:  # the mean is linear in the effects
            return self.family.mean(*self._arguments(draws, observed, (weights[..., None, :] * nodes).sum(0)))
        total = weights.new_zeros(())
        for u, weight in zip(nodes, observed.at_visits(weights), strict=True):
            mean = self.family.mean(*self._arguments(draws, observed, u))
            total = total + mean * (weight[..., None] if self.levels else weight)
        return total

    def sample(self, draws: Values, classes: Tensor, rows: Rows, earlier: Rows | None = None) -> Tensor:
        """Return values as they would be recorded, (M, S, N), for S draws and M classes of each subject, (M, S, n).

        The effects are drawn given any `earlier` visits. An event that never comes has the time ∞.
        """
        observed = self.observed(rows)
        recording = self.family.recording
        u = None
        if self.random:
            shape = (*classes.shape[:2], 1, len(self.random), classes.shape[2])
            u = torch.randn(shape, dtype=torch.float64, device=classes.device)
            if earlier is not None:
                effects = self.effects(draws, earlier)
                u = effects.mean + (effects.scale * u[..., None, :, :]).sum(-2)
        arguments = self._arguments(draws, observed, u)
        components = observed.at_visits(classes).expand(-1, -1, len(observed)) - self.point_masses
        chosen = components.clamp(min=0)[:, :, None]
        shape = (*classes.shape[:2], arguments[0].shape[-2], len(observed))
        if self.levels:  # a parameter may be a vector, so every component is drawn, and then one is chosen
            arguments[0] = arguments[0].expand(shape)
        else:
            arguments = [argument.expand(shape).gather(2, chosen) for argument in arguments]
        with unvalidated():
            exact = self.family.component(*arguments)

        def drawn() -> Tensor:
            y = exact.sample().double()
            return recording.apply(y.gather(2, chosen) if self.levels else y)[:, :, 0]

        y = drawn()
        if recording.is_truncated:
            for _ in range(REDRAWS):
                is_outside = y != y.clamp(recording.least, recording.most)
                if not is_outside.any():
                    break
                y = torch.where(is_outside, drawn(), y)
            y = y.clamp(recording.least, recording.most)
        if self.family.has_mass_at_zero and recording.resolution:  # a component's y is never rounded to the point mass
            y = y.clamp(min=recording.resolution)
        return y.where(components >= 0, torch.inf if self.is_event else 0.0)

    def derived(self, draws: Values) -> dict[str, Tensor]:
        """Return what summaries show beside its plain sites, by label, each (S, K or 1)."""
        shown: dict[str, Tensor] = {}
        for place, (name, gain) in enumerate(self.common):
            shown[f"{self.location_label}:{name}"] = gain * draws[self.sites[COMMON]].mean[..., place]
        if self.levels:
            if "gaps" in self.sites:
                cuts = draws[self.sites["gaps"]].mean.exp().cumsum(-1)
                shown |= {f"cut({level})": cuts[..., k] for k, level in enumerate(self.levels[1:-1])}
            # They are for average covariates and no subject effects.
            shares = self.family.mean(*(mean for mean, _ in self.parameters(draws, draws[self.sites[LOCATION]])))
            shown |= {f"p({level})": shares[..., 0, k] for k, level in enumerate(self.levels)}
        if self.random:
            entries = draws[self.sites[ROOT]].mean
            root = entries.new_tensor(self.scaling) @ lower_triangle(entries, len(self.random))
            covariance = root @ root.mT
            sds = covariance.diagonal(0, -2, -1).sqrt()
            shown |= {f"sd({name})": sds[..., k] for k, name in enumerate(self.random)}
            for (j, first), (k, second) in itertools.combinations(enumerate(self.random), 2):
                shown[f"corr({first},{second})"] = covariance[..., j, k] / (sds[..., j] * sds[..., k]).clamp(min=1e-300)
        return shown

    def _arguments(self, draws: Values, observed: Observations, u: Tensor | None = None) -> list[Tensor]:
        """Return the arguments of the family's `component` at each visit, for subjects whose effects are C u."""
        location = self.location(draws, observed).mean
        if u is not None and observed.w is not None:
            loadings = lower_triangle(draws[self.sites[ROOT]].mean, len(self.random)).mT @ observed.w.T
            location = location + (loadings * observed.at_visits(u)).sum(-2)
        parameters = self.family.with_exposure(self.parameters(draws, Moments(location)), observed.exposure)
        return [parameter.mean for parameter in parameters]

    def _read(self, rows: Rows) -> Observations:
        if rows.visits is None:
            z = None if rows.z is None else rows.z.double()
            return Observations(self.family, len(rows), None, rows.y, self.filler, exposure=rows.exposure, z=z)
        columns = rows.visits.columns
        z, common, w = (columns.get(f"{name} {self.number}") for name in (REGRESSORS, COMMON, EFFECTS))
        z = z if self.is_by_visit else rows.z
        return Observations(
            self.family,
            len(rows),
            rows.visits.subject,
            columns[OUTCOMES][:, self.number].contiguous(),
            self.filler,
            has_gaps=True,
            exposure=columns.get(EXPOSURE) if self.support.is_count else None,
            censored=columns.get(CENSORED) if self.is_event else None,
            z=None if z is None else z.double(),
            common=None if common is None else common.double(),
            w=None if w is None else w.double(),
        )
