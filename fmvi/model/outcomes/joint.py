"""The family of a subject's whole record. Its outcomes are independent given the class, so their log densities add."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.data.data import Data
from fmvi.design.encoder import Encoder
from fmvi.design.rows import Rows
from fmvi.design.visits import OUTCOMES
from fmvi.linalg.dense import double
from fmvi.model.exponential_family import Distributions
from fmvi.model.families.base import Family, Parameter
from fmvi.model.families.ties import Ties
from fmvi.model.outcomes.base import LOCATION, ROOT, SLOPES, SPREAD, Moments, Outcome, Values, lower_triangle
from fmvi.model.outcomes.by_visit import ByVisit
from fmvi.model.outcomes.checks import check_records
from fmvi.model.outcomes.levels import Categorical, Ordinal
from fmvi.model.outcomes.normal import ExactNormal
from fmvi.model.outcomes.numeric import Numeric
from fmvi.model.sites import components, is_slope, spans
from fmvi.storage.migrations import State

LEVELLED: dict[str, type[Outcome]] = {"categorical": Categorical, "ordinal": Ordinal}
# A prediction averages over pairs of opposite draws. A large sample's posterior is so narrow that one pair serves.
MOST_PAIRS, SUBJECT_PAIRS = 128, 50_000
CHUNK_VALUES = 1 << 21

SiteValues = Mapping[str, tuple[Tensor, Tensor | None]]  # each site's unconstrained mean, and any (co)variance


def outcome_class(family: str, options: Mapping[str, float]) -> type[Outcome]:
    """Return the class that serves a family with these options."""
    if family == "normal" and not options:
        return ExactNormal
    return LEVELLED.get(family, Numeric)


class Joint(Family):
    """Its sites are all normal or log-normal. A site that the classes share has no first axis, or one of length 1.

    Attributes:
        outcomes: the first orders the classes.
        blocks: what the log density is the sum over. All the categorical outcomes are one.
        n_subjects: how many it was fitted to.
    """

    name = "joint"

    def __init__(self, priors: Distributions, outcomes: Sequence[Outcome], n_subjects: float) -> None:
        super().__init__(priors)
        self.outcomes, self.n_subjects, first = outcomes, n_subjects, outcomes[0]
        items = [own for own in outcomes if isinstance(own, Categorical)]
        self.blocks = [own for own in outcomes if not isinstance(own, Categorical)]
        self.blocks += [replace(items[0], span=[0, items[-1].span[1]])] if items else []
        self.name = " + ".join(dict.fromkeys(own.family for own in outcomes))
        self.point_masses, self.support, self.ordered_site = first.point_masses, first.support, first.sites[LOCATION]
        self.without_point_mass = first.base.without_point_mass if isinstance(first, Numeric) else None
        self.parameters = {}
        for own in outcomes:
            if isinstance(own, Numeric):
                for use, site in zip((LOCATION, SPREAD), own.base.parameters, strict=False):
                    label, power = own.base.parameters[site]
                    self.parameters[own.sites[use]] = Parameter(own.prefix + label, power)
            elif isinstance(own, Ordinal):
                self.parameters[own.sites[LOCATION]] = Parameter(own.prefix + LOCATION)

    @property
    def class_sites(self) -> list[str]:
        owners = {site: own for own in self.outcomes for site in own.sites.values()}
        pairs = ((site, prior.mean.shape[:1]) for site, prior in self.priors.items())
        return [site for site, size in pairs if size == (self.n_classes - owners[site].point_masses,)]

    def labels(self, site: str) -> list[str]:
        label = self.parameters[site].label
        return [f"{label}[{cls}]" for cls in self.classes_of(site)] or [label]

    def derived(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return S draws of what summaries show beside the `parameters`, by label."""
        shown, given = dict[str, Tensor](), self.at(draws)
        for own in self.outcomes:
            for label, values in own.derived(
                {use: value.mean for use, value in self.values(own, given).items()}
            ).items():
                classes = range(own.point_masses, self.n_classes)
                labels = (
                    [f"{label}[{cls}]" for cls in classes] if len(values) > 1 or label.startswith("p(") else [label]
                )
                shown |= {own.prefix + its_label: value for its_label, value in zip(labels, values, strict=True)}
        return shown

    def cost(self, rows: Rows) -> int:
        widths = (0 if (z := own.visits(rows[:0]).z) is None else z.shape[-1] for own in self.blocks)
        return rows.extras[OUTCOMES].shape[1] * (sum(own.cost() for own in self.blocks) + sum(widths) // 4)

    def check_response(self, encoder: Encoder, data: Data, purpose: str) -> None:
        check_records(self.outcomes, encoder, data, purpose)

    def under(self, q: Distributions) -> dict[str, tuple[Tensor, Tensor]]:
        """Return the `SiteValues` of a mean field."""
        sites = components(q).items()
        return {site: (f.mean, f.scale @ f.scale.mT if is_slope(site) else f.variance) for site, f in sites}

    def at(self, draws: Mapping[str, Tensor]) -> SiteValues:
        """Return the `SiteValues` of draws."""
        sites = (site for own in self.blocks for site in own.sites.values())
        return {site: (draws[site].log() if self._is_positive(site) else draws[site], None) for site in sites}

    def values(self, outcome: Outcome, given: SiteValues) -> dict[str, Moments]:
        """Return an outcome's sites by their uses, with the components first."""

        def laid_out(tensor: Tensor, shape: Sequence[int]) -> Tensor:
            return tensor.reshape(-1, *shape).transpose(0, 1)

        values = {}
        for use, site in outcome.sites.items():
            mean, variance = given[site]
            shape = [*mean.shape[-2:]] if use == SLOPES else [*self.priors[site].mean.shape, 1, 1][:2]
            its_shape = [*shape, shape[-1]] if use == SLOPES else shape
            values[use] = Moments(laid_out(mean, shape), None if variance is None else laid_out(variance, its_shape))
        return values

    def log_density_of(self, given: SiteValues, rows: Rows) -> Tensor:
        """Return each record's log density, or its expectation, (L, …, n)."""
        first, *others = (
            own.with_point_mass(own.log_density(self.values(own, given), rows), rows) for own in self.blocks
        )
        return sum(others, first).reshape(self.n_classes, *given[self.ordered_site][0].shape[:-1], len(rows))

    def expected_log_density(self, q: Distributions, rows: Rows) -> Tensor:
        return self.log_density_of(self.under(q), rows)

    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        return self.log_density_of(self.at(draws), rows)

    def log_predictive(self, q: Distributions, root: Tensor, rows: Rows) -> Tensor:
        count = int(np.clip(SUBJECT_PAIRS / self.n_subjects, 1, MOST_PAIRS))
        offsets = double(np.random.default_rng(0).normal(size=(count, root.shape[1]))) @ root.T
        offsets, own = torch.cat([offsets, -offsets]), components(q)
        given = {
            site: (own[site].mean + offsets[:, at].view(-1, *own[site].mean.shape), None)
            for site, at in spans(own).items()
        }
        chunks = rows.chunks(max(CHUNK_VALUES // (len(offsets) * self.n_classes * self.cost(rows)), 1))
        return torch.cat([self.log_density_of(given, chunk).logsumexp(1) for chunk in chunks], 1) - math.log(
            len(offsets)
        )

    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        from fmvi.model.outcomes.distribution import RecordDistribution

        return RecordDistribution(self, draws, classes, rows)

    def observed(self, rows: Rows) -> Tensor | None:
        return None if rows.y is None else rows.extras[OUTCOMES]

    def simulate(
        self,
        draws: Mapping[str, np.ndarray],
        classes: np.ndarray,
        rows: Rows,
        rng: np.random.Generator,
        earlier: Rows | None = None,
    ) -> np.ndarray:
        """Return records, (S, n, T, J), taking the draws in turn. The subjects' effects are drawn given any
        `earlier` visits.
        """
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(1 << 62)))
            given = self.at({site: torch.from_numpy(value) for site, value in draws.items()})
            return self.sample(given, torch.from_numpy(classes), rows, earlier).numpy()

    def sample(self, given: SiteValues, classes: Tensor, rows: Rows, earlier: Rows | None = None) -> Tensor:
        """Do the work of `simulate`, with torch's own generator. An event that never comes has the time ∞."""
        columns = []
        for outcome in self.outcomes:
            values, component = self.values(outcome, given), (classes - outcome.point_masses).clamp(min=0)
            own, visits = (
                {use: _picked(value.mean[:, :, None], component) for use, value in values.items()},
                outcome.visits(rows),
            )
            location = own[LOCATION].expand(-1, -1, visits.is_seen.shape[1])
            if visits.z is not None:
                location = location + torch.einsum("snr,ntr->snt", own[SLOPES], visits.z)
            if visits.w is not None:
                u = _drawn_effects(outcome, values, component, earlier)
                effects = (lower_triangle(own[ROOT], len(outcome.random)) @ u[..., None])[..., 0]
                location = location + torch.einsum("snq,ntq->snt", effects, visits.w)
            is_component = (classes >= outcome.point_masses)[..., None]
            columns.append(
                outcome.sample(location, own, visits).where(is_component, torch.inf if outcome.is_event else 0.0)
            )
        return torch.stack(columns, dim=-1)

    def state(self) -> State:
        """Return all but the priors that `from_state` needs."""
        return {"outcomes": [*map(asdict, self.outcomes)], "n_subjects": self.n_subjects}

    @classmethod
    def from_state(cls, priors: Distributions, state: State) -> "Joint":
        """Rebuild a saved one."""
        outcomes = [outcome_class(own["family"], own["options"])(**own) for own in state["outcomes"]]
        return cls(priors, outcomes, state["n_subjects"])

    @classmethod
    def default_priors(cls, rows: Rows, n_components: int, ties: Ties | None) -> Distributions:
        raise InputError("Each outcome brings its own priors.")

    def _is_positive(self, site: str) -> bool:
        return site in self.priors and bool(self.priors[site].log_power)


def _picked(values: Tensor, components: Tensor) -> Tensor:
    """Return each draw and subject's own component of values, (K or 1, S or 1, n or 1, …), as (S, n, …)."""
    draws, subjects = (torch.arange(size, device=values.device) for size in components.shape)
    return values[components % len(values), draws[:, None] % values.shape[1], subjects % values.shape[2]]


def _drawn_effects(outcome: Outcome, values: Values, components: Tensor, earlier: Rows | None) -> Tensor:
    noise = torch.randn((*components.shape, len(outcome.random)), dtype=torch.float64, device=components.device)
    if earlier is None:
        return noise
    assert isinstance(outcome, ByVisit)
    effects = outcome.effects(values, outcome.visits(earlier))
    mean = (effects.log_weights.softmax(0)[..., None] * effects.nodes).sum(0)
    return _picked(mean, components) + (_picked(effects.scale, components) @ noise[..., None])[..., 0]
