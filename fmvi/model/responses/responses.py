"""A model's list of responses. They are independent given the class, so their log densities add."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.errors import registered
from fmvi.data.data import SOLE_OUTCOME, Data
from fmvi.design.encoder import Encoder
from fmvi.design.rows import Rows
from fmvi.design.visits import CENSORED, ENTRY, OUTCOMES, REGRESSORS, Visits
from fmvi.linalg.dense import double
from fmvi.model.exponential_family import Distributions, Gamma, InverseGamma, moved_to
from fmvi.model.families import FAMILIES, Family
from fmvi.model.families.base import Parameter
from fmvi.model.families.expectation import Moments
from fmvi.model.responses.checks import check_records, check_single
from fmvi.model.responses.items import Answers, Item
from fmvi.model.responses.normal_course import NormalCourse
from fmvi.model.responses.outcome import LOCATION, PRECISION, SLOPES, SPREAD, Outcome, Values
from fmvi.model.responses.predictive import predictive_by_quadrature
from fmvi.model.sites import SLOPE, components, spans
from fmvi.storage.migrations import State

CHUNK_VALUES = 1 << 21
# A prediction averages over pairs of opposite draws. A large sample's posterior is so narrow that one pair serves.
MOST_PAIRS, SUBJECT_PAIRS = 128, 50_000


class Responses:
    """Gives each subject's log likelihood under each of L classes, of which K are components and not a point mass.

    Arrays over subjects are (L, n). If q or the draws have a leading axis of E entries, they are (L, E, n). A site that
    the classes share has no first axis, or one of length 1.

    Attributes:
        priors: the prior of each site but the regressions' slopes, in the user's units.
        outcomes: the first orders the classes. Its family gives `point_masses`, `support` and `recording`.
        blocks: the outcomes whose log densities are added, with all the categorical ones as a single `Answers`.
        n_subjects: how many records it was fitted to, or None if each subject has one plain y.
        parameters: the label and scale of each site that summaries show directly. `derived` gives the rest.
        spread_site: the site of a plain y's spread, if it has one.
    """

    def __init__(self, priors: Distributions, outcomes: Sequence[Outcome], n_subjects: float | None = None) -> None:
        self.priors = priors
        self.shapes = {site: prior.mean.shape for site, prior in priors.items()}
        self.outcomes = outcomes
        self.n_subjects = n_subjects
        items = [outcome for outcome in outcomes if isinstance(outcome, Item)]
        self.blocks = [outcome for outcome in outcomes if outcome not in items]
        if items:
            self.blocks.append(Answers.to(items))

        first = outcomes[0]
        self.name = " + ".join(dict.fromkeys(outcome.family.name for outcome in outcomes))
        self.point_masses = first.point_masses
        self.support = first.support
        self.recording = first.family.recording
        self.ordered_site = first.sites[LOCATION]
        self.spread_site = None if self.has_records else first.sites.get(SPREAD, first.sites.get(PRECISION))
        self.n_components = len(priors[self.ordered_site].mean)
        self.n_classes = self.point_masses + self.n_components
        self.is_conjugate = any(isinstance(prior, Gamma) for prior in priors.values())
        self.parameters: dict[str, Parameter] = {}
        self.class_sites: list[str] = []  # those that have an entry for each component
        for block in self.blocks:
            for use, site in block.sites.items():
                if site in priors and priors[site].mean.shape[:1] == (self.n_classes - block.point_masses,):
                    self.class_sites.append(site)
                parameter = _parameter_for(use, block.family)
                if parameter is not None:
                    self.parameters[site] = parameter._replace(label=block.prefix + parameter.label)

    @classmethod
    def single(cls, family: Family, priors: Distributions, has_regression: bool, unit: float = 1.0) -> Self:
        """Return the responses of a model that has one plain y for each subject."""
        uses = {family.ordered_site: LOCATION, family.spread_site: SPREAD}
        sites = {
            PRECISION if isinstance(prior, InverseGamma) else uses.get(site, site): site
            for site, prior in priors.items()
        }
        if has_regression:
            sites[SLOPES] = SLOPE
        locations = priors[sites[LOCATION]].mean
        filler = 0.0 if family.support.is_count else float(family.support.from_location(locations[0]))
        return cls(priors, [Outcome(SOLE_OUTCOME, family, sites, filler, 0, "", unit, [], [], [], is_by_visit=False)])

    @property
    def has_records(self) -> bool:
        """Whether it reads `Rows.visits`, and not `Rows.y`."""
        return self.n_subjects is not None

    def to(self, device: torch.device | str) -> Self:
        """Return it with its priors on a device."""
        return self.with_priors(moved_to(self.priors, device))

    def with_priors(self, priors: Distributions) -> Self:
        """Return it with other priors of the same kinds, which may have a leading axis of fits."""
        responses = copy(self)
        responses.priors = priors
        return responses

    def classes_of(self, site: str) -> range:
        """Return the classes that have their own entries in a site."""
        count = len(self.priors[site].mean) if site in self.class_sites else 0
        return range(self.n_classes - count, self.n_classes)

    def labels(self, site: str) -> list[str]:
        """Return the names of a site's entries, such as `mu[0]`. The index is the class."""
        label = self.parameters[site].label
        return [f"{label}[{cls}]" for cls in self.classes_of(site)] or [label]

    def cost(self, rows: Rows) -> int:
        """Return about how many times as many values a subject's density takes as one plain y's, on average."""
        if rows.visits is None:
            return 1
        width = sum(column.shape[1] for name, column in rows.visits.columns.items() if name.startswith(REGRESSORS))
        visits = max(len(rows.visits) // max(len(rows), 1), 1)
        return visits * (sum(block.cost() for block in self.blocks) + width // 4)

    def check_response(self, encoder: Encoder, data: Data, purpose: str) -> None:
        """Raise unless `data` has responses that the families allow, which `purpose` needs."""
        (check_records if self.has_records else check_single)(self.outcomes, encoder, data, purpose)

    def under(self, q: Distributions, rows: Rows) -> dict[str, Moments]:
        """Return the `Values` of a mean field."""
        values = {}
        for site in self.priors:
            factor = q[site]
            mean, variance = (
                factor.log_normal_moments() if isinstance(factor, Gamma) else (factor.mean, factor.variance)
            )
            values[site] = Moments(self.laid_out(site, mean), self.laid_out(site, variance))
        for block in self.blocks:
            if SLOPES in block.sites:
                values[block.sites[SLOPES]] = block.slope_moments(q[block.sites[SLOPES]], rows)
        return values

    def at(self, draws: Mapping[str, Tensor]) -> dict[str, Moments]:
        """Return the `Values` of draws."""
        values = {}
        for site in (site for block in self.blocks for site in block.sites.values()):
            power = self.priors[site].log_power if site in self.priors else 0
            values[site] = Moments(self.laid_out(site, power * draws[site].log() if power else draws[site]))
        return values

    def laid_out(self, site: str, values: Tensor) -> Tensor:
        """Return a site's values, with any leading axes, as (E, K or 1, m)."""
        shape = self.shapes.get(site, values.shape[-2:])
        return values.reshape(-1, *(*shape, 1, 1)[:2])

    def log_density_of(self, values: Values, rows: Rows) -> Tensor:
        """Return each subject's log density, or under q its expectation, (E, L, n)."""
        parts = (block.observed(rows).with_point_mass(block.log_density(values, rows)) for block in self.blocks)
        return reduce(torch.add, parts)

    def log_density_at(self, draws: Values, rows: Rows) -> Tensor:
        """Return `log_density_of` for many draws, (S, L, n), working on a few at a time."""
        n_draws = max(len(value.mean) for value in draws.values())
        size = max(CHUNK_VALUES // max(self.n_classes * self.cost(rows) * len(rows), 1), 1)
        parts = []
        for start in range(0, n_draws, size):
            some = {
                site: Moments(mean.expand(n_draws, -1, -1)[start : start + size]) for site, (mean, _) in draws.items()
            }
            parts.append(self.log_density_of(some, rows))
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def expected_log_density(self, q: Distributions, rows: Rows) -> Tensor:
        """Return E log f_l(y_i), (L, …, n)."""
        log_density = self.log_density_of(self.under(q, rows), rows)
        return log_density[0] if q[self.ordered_site].mean.ndim == 1 else log_density.transpose(0, 1)

    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        """Return log f_l(y_i) for S draws of each site, (L, S, n)."""
        return self.log_density_at(self.at(draws), rows).transpose(0, 1)

    def log_predictive(self, q: Distributions, root: Tensor, rows: Rows) -> Tensor:
        """Return log E f_l(y_i), (L, n), given each site's marginal q.

        Args:
            root: (k, D), whose product with standard normals has the covariance of the k locations of the components.
        """
        outcome = self.outcomes[0]
        q = components(q)
        if not (self.has_records or outcome.family.further):
            if self.is_conjugate:
                log_density = outcome.family.conjugate_predictive(q, rows)
            else:
                log_density = predictive_by_quadrature(outcome, q, root, rows)
            return outcome.observed(rows).with_point_mass(log_density[None])[0]
        count = int(np.clip(SUBJECT_PAIRS / (self.n_subjects or 1), 1, MOST_PAIRS))
        offsets = double(np.random.default_rng(0).normal(size=(count, root.shape[1]))) @ root.T
        offsets = torch.cat([offsets, -offsets])
        draws = {}
        for site, span in spans(q).items():
            draws[site] = Moments(self.laid_out(site, q[site].mean + offsets[:, span].view(-1, *q[site].mean.shape)))
        return self.log_density_at(draws, rows).logsumexp(0) - math.log(len(offsets))

    def at_entry(self, rows: Rows) -> Rows | None:
        """Return the subjects as they were on entering the study, or None if no entry is delayed.

        All that is known of them is that their events had not yet come. The likelihood of that is the chance of being
        in the sample, which divides each subject's own.
        """
        visits = rows.visits
        if visits is None or ENTRY not in visits.columns:
            return None

        def censored_at_entry() -> tuple[Visits, dict[Any, Any]]:
            columns = dict(visits.columns)
            entry = columns.pop(ENTRY)
            times = torch.full_like(columns[OUTCOMES], torch.nan)
            for outcome in self.outcomes:
                if outcome.is_event:
                    is_late = (entry > outcome.support.ends[0]) & outcome.observed(rows).is_seen
                    times[:, outcome.number] = entry.where(is_late, torch.nan)
            columns |= {OUTCOMES: times, CENSORED: torch.ones_like(columns[CENSORED])}
            return Visits(visits.counts, columns), {}

        visits_at_entry, memo = rows.remembered(ENTRY, censored_at_entry)
        at_entry = rows.replace(visits=visits_at_entry, labels=None)
        at_entry.memo = memo
        return at_entry

    def given_entry(self, log_joint: Callable[[Rows], Tensor], rows: Rows) -> Tensor:
        """Return log p(class, y), (L, …, n), given that each subject entered, from a function that ignores entry."""
        at_entry = self.at_entry(rows)
        if at_entry is None:
            return log_joint(rows)
        return log_joint(rows) - log_joint(at_entry).logsumexp(0)

    def observed(self, rows: Rows) -> Tensor | None:
        """Return the value of the Pyro site `y`. A record is (visits, outcomes), with NaN where it is unobserved."""
        visits = rows.visits
        if rows.y is None or visits is None:
            return rows.y
        return rows.remembered("padded", lambda: visits.padded(visits.columns[OUTCOMES]))

    def sample(self, draws: Values, classes: Tensor, rows: Rows, earlier: Rows | None = None) -> Tensor:
        """Return new values at each visit, (M, S, N, J), for S draws and M classes of each subject, (M, S, n)."""
        return torch.stack([outcome.sample(draws, classes, rows, earlier) for outcome in self.outcomes], dim=-1)

    def simulate(
        self,
        draws: Mapping[str, np.ndarray],
        classes: np.ndarray,
        rows: Rows,
        rng: np.random.Generator,
        earlier: Rows | None = None,
    ) -> np.ndarray:
        """Return `sample`'s values as (M S, N, J), for classes (M S, n) that take the draws in turn."""
        values = self.at({site: torch.from_numpy(value) for site, value in draws.items()})
        n_draws = len(draws[self.ordered_site])
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(1 << 62)))
            y = self.sample(values, torch.from_numpy(classes).unflatten(0, (-1, n_draws)), rows, earlier)
        return y.flatten(0, 1).numpy()

    def derived(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return S draws of what summaries show beside the `parameters`, by label."""
        values = self.at(draws)
        shown: dict[str, Tensor] = {}
        for outcome in self.outcomes:
            for label, entries in outcome.derived(values).items():
                labels = [label]
                if entries.shape[1] > 1 or label.startswith("p("):
                    labels = [f"{label}[{cls}]" for cls in range(outcome.point_masses, self.n_classes)]
                shown |= {outcome.prefix + name: entry for name, entry in zip(labels, entries.T, strict=True)}
        return shown

    def state(self) -> State:
        """Return all but the priors that `from_state` needs."""
        state: State = {"name": self.name, "options": self.outcomes[0].family.options}
        if self.has_records:
            outcomes = [
                vars(outcome) | {"family": outcome.family.name, "options": outcome.family.options}
                for outcome in self.outcomes
            ]
            state |= {"outcomes": outcomes, "n_subjects": self.n_subjects}
        return state

    @classmethod
    def from_state(cls, priors: Distributions, state: State, encoder: Encoder) -> Self:
        """Rebuild a saved list."""
        if encoder.record is None:
            family = registered(FAMILIES, state["name"], "family")(state["options"])
            return cls.single(family, priors, encoder.regression is not None)
        return cls(priors, [make_outcome(**fields) for fields in state["outcomes"]], state["n_subjects"])


def make_outcome(family: str, options: Mapping[str, float], **fields: Any) -> Outcome:
    """Return an outcome of a record, in the class that serves it best."""
    kind: type[Outcome] = Outcome
    if family == "categorical":
        kind = Item
    elif family == "normal" and fields["random"] and not options:
        kind = NormalCourse
    return kind(family=registered(FAMILIES, family, "family")(options, len(fields["levels"])), **fields)


def _parameter_for(use: str, family: Family) -> Parameter | None:
    """Return how summaries show the site that has some use, if they show it as it is."""
    if use == PRECISION:
        return Parameter("sigma", power=0.5)
    return family.parameters.get({LOCATION: family.ordered_site, SPREAD: family.spread_site or ""}.get(use, use))
