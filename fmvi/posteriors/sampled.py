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
from fmvi.model.families import Family
from fmvi.model.links import Link
from fmvi.model.sites import SCALE_SITES, SLOPE, spans_of_sizes
from fmvi.posteriors.base import Draws, Excess, Posterior, choose_draws, merge_chains
from fmvi.posteriors.marginals import Marginals, sample_marginals
from fmvi.storage.migrations import State

PREDICTION_DRAWS = 2000  # predictions average over at most this many, evenly spaced
CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class SampledPosterior(Posterior):
    """Draws of each site, (chains, draws, …)."""

    kind = "sampled"
    family: Family
    link: Link
    draws: Draws

    def log_gate(self, x: Tensor) -> Tensor:
        return self._average(log_terms(self.family, self.link, self._thinned, Rows(x)))

    def log_joint(self, rows: Rows) -> Tensor:
        return self._average(log_terms(self.family, self.link, self._thinned, rows))

    def component_marginals(self, site: str) -> Marginals:
        values = merge_chains(self.draws)[site]
        return sample_marginals(values.reshape(len(values), -1) ** self.family.parameters[site].power)

    def gate_marginals(self, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        values = mixing @ merge_chains(self.draws)["beta"] @ contrasts.T
        return sample_marginals(values.reshape(len(values), values[0].size))

    def gate_draws(self, n_draws: int) -> np.ndarray:
        return merge_chains(self.draw(n_draws, np.random.default_rng(0)))["beta"]

    def random_effect_sd(self, site: str, node: int, columns: slice, gain: float, unit: float) -> Marginals:
        return sample_marginals(unit * merge_chains(self.draws)[SCALE_SITES[site]][..., node] ** -0.5)

    def widened(self, excess: list[Excess]) -> "SampledPosterior":
        """Return the draws with noise added to their locations."""
        beta, positions, draws = self.draws["beta"], self.location_spans(), dict(self.draws)
        k = max(span.stop for span in positions.values())
        noise = Excess.draw(excess, beta.shape[0] * beta.shape[1], k + beta[0, 0].size)
        for site, power in self._log_powers.items():
            own = noise[:, positions[site]].reshape(draws[site].shape)
            draws[site] = draws[site] * np.exp(own / power) if power else draws[site] + own
        return replace(self, draws=draws | {"beta": beta + noise[:, k:].reshape(beta.shape)})

    def location_moments(self) -> tuple[np.ndarray, np.ndarray]:
        draws, columns = merge_chains(self.draws), []
        for site, power in self._log_powers.items():
            values = draws[site].reshape(len(draws[site]), -1)
            columns.append(power * np.log(values) if power else values)
        return np.hstack(columns).mean(axis=0), np.atleast_2d(np.cov(np.hstack(columns).T))

    def location_spans(self) -> dict[str, slice]:
        return spans_of_sizes({site: self.draws[site][0, 0].size for site in self._log_powers})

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
        raise InputError(f"A Gibbs fit has no mean field. Fit with {Remedy('method', 'cavi')} or 'svi'.")

    def state(self) -> State:
        return {"draws": self.draws}

    @classmethod
    def from_state(cls, family: Family, link: Link, state: State) -> Self:
        return cls(family, link, state["draws"])

    @property
    def _log_powers(self) -> dict[str, float]:
        """For each of the components' sites, the multiple of its log that is its location, or 0 if it has none."""
        slopes = {SLOPE: 0.0} if SLOPE in self.draws else {}
        return {site: prior.log_power for site, prior in self.family.priors.items()} | slopes

    @cached_property
    def _thinned(self) -> Draws:
        return merge_chains(self.draw(PREDICTION_DRAWS, np.random.default_rng(0)))

    def _average(self, chunks: Iterator[Tensor]) -> Tensor:
        return torch.cat([terms.logsumexp(1) - math.log(terms.shape[1]) for terms in chunks], dim=1)


def log_terms(family: Family, link: Link, draws: Draws, rows: Rows) -> Iterator[Tensor]:
    """Yield log p_l(x), or with y log p_l(x) f_l(y), as (L, S, rows), for S draws and a chunk of rows at a time."""
    values = {site: torch.from_numpy(value) for site, value in draws.items()}
    for chunk in rows.chunks(max(CHUNK_VALUES // (len(values["beta"]) * family.n_classes), 1)):
        terms = link.log_probabilities(values["beta"].transpose(0, 1) @ chunk.x.double().T)
        yield terms if chunk.y is None else chunk.restricted(terms + family.log_density(values, chunk))
