"""An outcome of any family that has a location and a spread."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from fmvi._utils.errors import registered
from fmvi.design.rows import Rows
from fmvi.design.visits import CENSORED, EXPOSURE
from fmvi.model.families import FAMILIES
from fmvi.model.families.general import GeneralFamily
from fmvi.model.families.support import Support
from fmvi.model.outcomes.base import SPREAD, Values, Visits
from fmvi.model.outcomes.by_visit import ByVisit


class Numeric(ByVisit):
    """Each visit is one response of that family. A class with no component is at its point mass at every visit."""

    @cached_property
    def base(self) -> GeneralFamily:
        """The family, which needs no priors here."""
        base = registered(FAMILIES, self.family, "family").with_regression()({}, self.options)
        assert isinstance(base, GeneralFamily)
        return base

    @property
    def point_masses(self) -> int:
        return self.base.point_masses

    @property
    def support(self) -> Support:
        return self.base.support

    @property
    def is_event(self) -> bool:
        return self.base.is_event or CENSORED in self.options

    @property
    def location_label(self) -> str:
        label = self.base.parameters[self.base.ordered_site].label
        return f"log_{label}" if self.support.is_positive else label

    def visits(self, rows: Rows) -> Visits:
        visits = super().visits(rows)
        if self.support.is_count:
            visits.rows.exposure = rows.extras.get(EXPOSURE)
        if not self.is_event:  # the censoring is another outcome's
            visits.rows.extras = {name: part for name, part in rows.extras.items() if name != CENSORED}
        return visits

    def log_visits(self, mean: Tensor, variance: Tensor | None, values: Values, visits: Visits) -> Tensor:
        spread, its_variance = values.get(SPREAD, (mean.new_zeros(1), mean.new_ones(1)))
        if variance is None or its_variance is None:
            return self.base.log_components(mean, spread[..., None], visits.rows)
        moments = mean, variance, spread[..., None], its_variance[..., None]
        return self.base.expect(*moments, visits.rows, n_nodes=3 if self.random else None)

    def at_point_mass(self, visits: Visits) -> Tensor:
        """Say which visits class 0 could have given, (n, T)."""
        if self.is_event:
            return visits.rows.extras.get(CENSORED, torch.zeros_like(visits.is_seen))
        return visits.rows.response == 0

    def with_point_mass(self, log_density: Tensor, rows: Rows) -> Tensor:
        if not self.point_masses:
            return log_density
        is_there = self.at_point_mass(visits := self.visits(rows))
        if not (self.support.is_count or self.is_event):
            log_density = log_density.masked_fill((is_there & visits.is_seen).any(-1), -torch.inf)
        of_first = torch.zeros_like(log_density[:1]).masked_fill((~is_there & visits.is_seen).any(-1), -torch.inf)
        return torch.cat([of_first, log_density])

    def mean(self, location: Tensor, own: Mapping[str, Tensor], visits: Visits) -> Tensor:
        return self.base.mean_at(location, own.get(SPREAD, location.new_zeros(())), visits.rows)[..., None]

    def sample(self, location: Tensor, own: Mapping[str, Tensor], visits: Visits) -> Tensor:
        return self.base.components(location, own.get(SPREAD, location.new_zeros(())), visits.rows).sample().double()
