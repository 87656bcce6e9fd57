"""The posterior that a sampler's draws stand for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.linalg.indexed import Matrix
from fmvi.linalg.products import row_products
from fmvi.model.links import Link
from fmvi.model.responses import Responses
from fmvi.model.roles import Role
from fmvi.model.sites import components, is_slope, spans_of_sizes
from fmvi.posteriors.base import Draws, Posterior, choose_draws, merge_chains
from fmvi.posteriors.marginals import Marginals, sample_marginals
from fmvi.posteriors.revision import Revision, revised_offsets
from fmvi.storage.migrations import State

PREDICTION_DRAWS = 2000  # predictions average over at most this many, evenly spaced
CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class SampledPosterior(Posterior):
    """Draws of each site, (chains, draws, …)."""

    kind = "sampled"
    family: Responses
    link: Link
    draws: Draws

    def log_gate(self, x: Matrix) -> Tensor:
        return self._average(log_terms(self.family, self.link, self._thinned, Rows(x)))

    def log_joint(self, rows: Rows) -> Tensor:
        return self._average(log_terms(self.family, self.link, self._thinned, rows))

    def component_marginals(self, site: str) -> Marginals:
        values = merge_chains(self.draws)[site]
        return sample_marginals(values.reshape(len(values), -1) ** self.family.parameters[site].power)

    def marginals(self, role: Role, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        values = mixing @ coefficients_of(role, merge_chains(self.draws)) @ contrasts.T
        return sample_marginals(values.reshape(len(values), values[0].size))

    def coefficient_draws(self, role: Role, n_draws: int, span: slice) -> np.ndarray:
        return coefficients_of(role, merge_chains(self.draw(n_draws, np.random.default_rng(0))))[..., span]

    def mean(self, role: Role) -> np.ndarray:
        return coefficients_of(role, self._thinned).mean(axis=0)

    def scales(self, role: Role) -> np.ndarray:
        return np.median(self._thinned[role.scale_site], axis=0)

    @property
    def added(self) -> Draws:
        draws = components(merge_chains(self.draws))
        return {site: values for site, values in draws.items() if site not in self.family.priors and not is_slope(site)}

    def random_effect_sd(self, role: Role, node: int, columns: slice, gain: float, unit: float) -> Marginals:
        return sample_marginals(unit * merge_chains(self.draws)[role.scale_site][..., node] ** -0.5)

    def widened(self, revisions: list[Revision]) -> "SampledPosterior":
        """Return the draws with noise added where revisions add variance. They are never drawn closer."""
        # A sampler keeps its sites in an order of its own.
        sites = [*self.family.priors, *filter(is_slope, self.draws), "beta"]
        positions = spans_of_sizes({site: self.draws[site][0, 0].size for site in sites})
        draws = dict(self.draws)
        zeros = np.zeros((math.prod(draws[sites[0]].shape[:2]), positions[sites[-1]].stop))
        noise = revised_offsets(torch.from_numpy(zeros), revisions).numpy()
        for site, span in positions.items():
            own = noise[:, span].reshape(draws[site].shape)
            power = _log_power(self.family, site)
            draws[site] = draws[site] * np.exp(own / power) if power else draws[site] + own
        return replace(self, draws=draws)

    def location_moments(self, site: str) -> tuple[np.ndarray, np.ndarray]:
        values = _locations(self.family, site, merge_chains(self.draws)[site])
        values = values.reshape(len(values), -1)
        return values.mean(axis=0), np.atleast_2d(np.cov(values.T))

    def class_means(self) -> tuple[np.ndarray, np.ndarray]:
        values = merge_chains(self.draws)[self.family.ordered_site]
        return values.mean(axis=0), np.atleast_2d(np.cov(values.T))

    def draw(self, n_draws: int | None, rng: np.random.Generator) -> Draws:
        n_chains, length = self.draws["beta"].shape[:2]
        kept = length if n_draws is None else min(math.ceil(n_draws / n_chains), length)
        positions = np.linspace(0, length - 1, kept).astype(int)
        return {site: value[:, positions] for site, value in self.draws.items()}

    def exact_draws(self, n_draws: int, rng: np.random.Generator) -> Draws:
        return choose_draws(self.draws, n_draws, rng)

    def mean_field(self) -> Posterior:
        raise InputError(
            f"A fit that is made of draws has no mean field. Fit with {Remedy('method', 'cavi')} or 'svi'."
        )

    def state(self) -> State:
        return {"draws": self.draws}

    @classmethod
    def from_state(cls, family: Responses, link: Link, state: State) -> Self:
        return cls(family, link, state["draws"])

    @cached_property
    def _thinned(self) -> Draws:
        return merge_chains(self.draw(PREDICTION_DRAWS, np.random.default_rng(0)))

    def _average(self, chunks: Iterator[Tensor]) -> Tensor:
        return torch.cat([terms.logsumexp(1) - math.log(terms.shape[1]) for terms in chunks], dim=1)


def coefficients_of(role: Role, draws: Draws) -> np.ndarray:
    """Return a predictor's coefficients, (…, outputs, P), from draws of the sites."""
    return role.coefficients({site: _locations(role.family, site, draws[site]) for site in role.sites})


def _locations(family: Responses, site: str, values: np.ndarray) -> np.ndarray:
    power = _log_power(family, site)
    return power * np.log(values) if power else values


def _log_power(family: Responses, site: str) -> int:
    """Return the multiple of a site's log that is its location, or 0 if it is its own location."""
    return family.priors[site].log_power if site in family.priors else 0


def log_terms(family: Responses, link: Link, draws: Draws, rows: Rows) -> Iterator[Tensor]:
    """Yield log p_l(x), or with y log p_l(x) f_l(y), as (L, S, rows), for S draws and a chunk of rows at a time."""
    values = {site: torch.from_numpy(value) for site, value in draws.items()}
    cost = 1 if rows.y is None else family.cost(rows)
    for chunk in rows.chunks(max(CHUNK_VALUES // (len(values["beta"]) * family.n_classes * cost), 1)):
        terms = link.predicted(row_products(chunk.x.double(), values["beta"].transpose(0, 1)))
        if chunk.y is None:
            yield terms
            continue
        yield chunk.restricted(family.given_entry(lambda some: terms + family.log_density(values, some), chunk))  # noqa: B023
