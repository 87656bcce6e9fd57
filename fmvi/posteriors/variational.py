"""The posterior that a variational fit stands for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import factors_from_state, factors_state, independent_covariance
from fmvi.guides.factors import Factors
from fmvi.linalg.dense import cholesky, double
from fmvi.linalg.indexed import Matrix
from fmvi.linalg.products import row_products
from fmvi.model.exponential_family import LogNormal
from fmvi.model.links import Link
from fmvi.model.responses import Responses
from fmvi.model.roles import Gate, Role
from fmvi.model.sites import components, positions_of, spans, without_scales
from fmvi.posteriors.base import Draws, Posterior
from fmvi.posteriors.gate_average import log_mean_probabilities
from fmvi.posteriors.marginals import Marginals, entry_marginals, factor_marginals, normal_marginals
from fmvi.posteriors.revision import Revision
from fmvi.storage.migrations import State

DEFAULT_DRAWS = 1000
N_CHAINS = 4  # the draws are independent, but tools made for samplers expect several chains


@dataclass(frozen=True)
class VariationalPosterior(Posterior):
    """A mean field q, with its spreads replaced by those of a joint covariance if it has one.

    The sites keep their kinds of distribution and their means, and a Gaussian copula joins them.

    Attributes:
        covariance: of the locations in `fmvi.model.sites`, or None for the plain mean field.
    """

    kind = "variational"
    has_density = True
    family: Responses
    link: Link
    q: Factors
    covariance: Tensor | None = None

    def log_gate(self, x: Matrix) -> Tensor:
        mean, covariance = self._outputs(Gate(self.family, self.link), x)
        return log_mean_probabilities(self.link, mean, cholesky(covariance))

    def log_joint(self, rows: Rows) -> Tensor:
        # The gate's correlation with the components changes a prediction by O(1/n), and is left out.
        root = self._root(*components(self.q))
        log_gate = self.log_gate(rows.x)
        q = self._marginal_factors
        return self.family.given_entry(lambda some: log_gate + self.family.log_predictive(q, root, some), rows)

    def component_marginals(self, site: str) -> Marginals:
        return factor_marginals(self._marginal_factors[site], self.family.parameters[site].power)

    def marginals(self, role: Role, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        mean, covariance = (moment.numpy() for moment in self._outputs(role, double(contrasts)))
        variance = np.vecdot(mixing @ covariance, mixing).clip(min=0)
        return normal_marginals((mixing @ mean).ravel(), np.sqrt(variance).T.ravel())

    def coefficient_draws(self, role: Role, n_draws: int, span: slice) -> np.ndarray:
        root = self._root_of_columns(role, span)
        offsets = np.tensordot(np.random.default_rng(0).normal(size=(n_draws // 2, root.shape[2])), root, (1, 2))
        # Mirrored pairs have the mean exactly.
        return self.mean(role)[:, span] + np.concatenate([offsets, -offsets])

    def mean(self, role: Role) -> np.ndarray:
        return role.coefficients({site: self.q[site].mean.numpy() for site in role.sites})

    def scales(self, role: Role) -> np.ndarray:
        return self.q[role.scale_site].mean.numpy()

    def random_effect_sd(self, role: Role, node: int, columns: slice, gain: float, unit: float) -> Marginals:
        # Each level informs the log precision as far as the data, and not the prior, settle its effect.
        scales = self.q[role.scale_site]
        variance = self._marginal_factors[role.site].variance
        precision = scales.mean[:, node] / unit**2
        determined = (1 - (precision * gain**2)[:, None] * variance[:, role.in_site(columns)]).clamp(min=0)
        information = (1 + determined.square().sum(1)) / 2 if self.is_local else scales.shape[:, node]
        return factor_marginals(LogNormal(precision.log(), 1 / information), -0.5)

    @property
    def is_local(self) -> bool:
        return self.covariance is not None

    def location_moments(self, site: str) -> tuple[np.ndarray, np.ndarray]:
        span = spans(self.q)[site]
        return self.q[site].coordinates()[0].flatten().numpy(), self._covariance[span, span].numpy()

    def class_means(self) -> tuple[np.ndarray, np.ndarray]:
        site = self.family.ordered_site
        marginals = factor_marginals(self._marginal_factors[site], 1.0)
        span = spans(self.q)[site]
        correlation = (
            np.eye(len(marginals.sd)) if self.covariance is None else _correlation(self.covariance[span, span])
        )
        return marginals.mean, correlation * np.outer(marginals.sd, marginals.sd)

    def draw(self, n_draws: int | None, rng: np.random.Generator) -> Draws:
        length = math.ceil((n_draws or DEFAULT_DRAWS) / N_CHAINS)
        draws = self._independent_draws(N_CHAINS * length, rng)
        return {site: value.reshape(N_CHAINS, length, *value.shape[1:]) for site, value in draws.items()}

    def draw_with_density(
        self, n_draws: int, rng: np.random.Generator, kept_nodes: Mapping[str, np.ndarray] | None = None
    ) -> tuple[Draws, np.ndarray]:
        """Return independent draws, (n_draws, …), and their log density.

        Args:
            kept_nodes: by site, a mask of a prior's nodes, (G,). The others are left out of the density, and set to 1.
        """
        covariance = independent_covariance(self.q) if self.covariance is None else self.covariance
        positions = spans(self.q)
        kept = np.ones(len(covariance), dtype=bool)
        for site, mask in (kept_nodes or {}).items():
            kept[positions[site]] = np.tile(mask, len(self.q[site].mean))
        root = cholesky(double(_correlation(covariance[kept][:, kept]))).numpy()
        noise = rng.normal(size=(n_draws, len(root)))
        scores = np.zeros((n_draws, len(kept)))
        scores[:, kept] = noise @ root.T
        log_density = 0.5 * (scores**2).sum(axis=1) - 0.5 * (noise**2).sum(axis=1) - np.log(root.diagonal()).sum()

        draws = {}
        for site, span in positions.items():
            values, densities = entry_marginals(self._marginal_factors[site], scores[:, span])
            draws[site] = np.where(kept[span], values, 1.0).reshape(n_draws, *self.q[site].mean.shape)
            log_density += densities[:, kept[span]].sum(axis=1)
        return draws, log_density

    def revised(self, revisions: list[Revision]) -> Self:
        """Return the posterior with parts of its covariance changed. The plain mean field's are replaced."""
        covariance = independent_covariance(self.q) if self.covariance is None else self.covariance.clone()
        for positions, before, after in revisions:
            entries = positions[:, None], positions
            covariance[entries] = after + (covariance[entries] - before if self.is_local else 0.0)
        return replace(self, covariance=covariance)

    def mean_field(self) -> "VariationalPosterior":
        return VariationalPosterior(self.family, self.link, self.q)

    def state(self) -> State:
        return {"q": factors_state(self.q), "covariance": None if self.covariance is None else self.covariance.numpy()}

    @classmethod
    def from_state(cls, family: Responses, link: Link, state: State) -> Self:
        covariance = None if state["covariance"] is None else double(state["covariance"])
        return cls(family, link, factors_from_state(state["q"]), covariance)

    def _independent_draws(self, n_draws: int, rng: np.random.Generator) -> Draws:
        return self.draw_with_density(n_draws, rng)[0]

    @cached_property
    def _marginal_factors(self) -> Factors:
        """Factors whose entries have the right marginals."""
        variances = None if self.covariance is None else self.covariance.diagonal()
        return {
            site: self.q[site].with_location_variance(None if variances is None else variances[span])
            for site, span in spans(self.q).items()
        }

    @cached_property
    def _covariance(self) -> Tensor:
        """That of the first locations, which take in all but the priors' scales."""
        return (
            independent_covariance(without_scales(self.q)) if self.covariance is None else self.covariance.contiguous()
        )

    @cached_property
    def _positions(self) -> dict[str, np.ndarray]:
        return positions_of({site: factor.mean.shape for site, factor in self.q.items()})

    @cached_property
    def _roots(self) -> dict[tuple[str, ...], Tensor]:
        return {}

    def _root(self, *sites: str) -> Tensor:
        """Return C, (locations, D), for which some sites' locations are their mean plus C times standard normals."""
        if sites not in self._roots:
            self._roots[sites] = self._root_at(np.concatenate([self._positions[site].ravel() for site in sites]))
        return self._roots[sites]

    def _root_at(self, positions: np.ndarray) -> Tensor:
        return cholesky(self._covariance[positions][:, positions])

    def _root_of_role(self, role: Role) -> Tensor:
        """Return the `_root` of a predictor's coefficients, (outputs, P, D)."""
        root = self._root(*role.sites)
        places = positions_of({site: self.q[site].mean.shape for site in role.sites})
        rows = role.coefficients(places)
        return root[rows] if role.first_column else root.view(*rows.shape, root.shape[1])

    def _root_of_columns(self, role: Role, span: slice) -> np.ndarray:
        return self._root_of_role(role).numpy()[:, span]

    def _outputs(self, role: Role, x: Matrix) -> tuple[Tensor, Tensor]:
        """Return the mean, (outputs, n), and the covariance, (n, outputs, outputs), of a predictor at design rows."""
        if self.covariance is None and role.sites == [role.site]:
            mean, variance = self.q[role.site].project(x)
            return mean, variance.T.diag_embed()
        root = self._root_of_role(role)
        loadings = row_products(x, root.mT).mT if not isinstance(x, Tensor) else x @ root.to(x.dtype)
        by_row = loadings.transpose(0, 1)
        return row_products(x.double(), double(self.mean(role))), (by_row @ by_row.mT).double()


def _correlation(covariance: Tensor) -> np.ndarray:
    sd = covariance.diagonal().sqrt()
    return (covariance / sd / sd[:, None]).numpy()
