"""An edited Pyro program's part of the ELBO: the mean of its log ratio to ours, over fixed draws of the factors.

With the same draws at every step, that is a smooth function of the factors like the rest of the ELBO. So restarts, line
searches and tests of convergence need not know of it. The draws come in mirrored pairs whose covariance is exactly
the identity, which makes the mean exact for any polynomial of degree three in the sites' locations.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.factorisation import Coefficients
from fmvi.guides.factors import Factors, GammaFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.inference.editing.elbo import EditedElbo
from fmvi.inference.editing.program import EditedProgram, Values
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.subsample import subsample_of
from fmvi.linalg.dense import cholesky, double
from fmvi.model.assembly import Assembled
from fmvi.model.exponential_family import moved_to
from fmvi.model.program import MixtureModel
from fmvi.model.sites import spans
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws, Posterior

# With more entries in the sites than pairs of draws, each entry's variance is still exact, but a sum of many has an
# error of about a tenth in its own. Many pairs also smooth a kink, and under vmap they cost little more than few.
PAIRS = 256
PAIRS_IN_A_LOOP = 16
LATENT_DRAWS = 2000  # which give a mean to 0.02 sd
SHARED_ROWS = 8192  # that each of several processes calls the program with, so that they all find the same


class Edit(EditedProgram):
    """An edited program, with the expectations of it that a variational fit needs."""

    def __init__(self, kind: type[MixtureModel], specification: Specification, rows: Rows) -> None:
        super().__init__(kind, specification, rows)
        self._n_pairs = PAIRS if self.is_vectorised else PAIRS_IN_A_LOOP
        self._noise = self._mirrored_noise(self._n_pairs)

    def added_to(self, elbo: Elbo) -> EditedElbo:
        """Return the edited program's ELBO, from the plain one's."""
        sums = elbo.sums._replace(edit=self._sums(elbo.q))
        return EditedElbo(elbo.specification, elbo.q, sums, elbo.rows, elbo.couplings)

    def gradient(self, q: Factors, site: str) -> Tensor | float:
        """Return the term's gradient in the means of some coefficients."""
        return self._sums(q)[f"{site} edit gradient"] if site in self.sites else 0.0

    def signature(self) -> np.ndarray:
        """Return a number that tells this program from another of the same name."""
        return self.log_ratio({site: value[None] for site, value in self.point.items()}).detach().numpy()

    def latent_draws(self, posterior: Posterior) -> Draws:
        """Return draws of the sites that the program adds, each (S, …)."""
        if not self.latents:
            return {}
        draws = posterior.exact_draws(LATENT_DRAWS, np.random.default_rng(0))
        drawn = self.draw_latents({site: double(draws[site]) for site in self.sites})
        return {name: values.numpy() for name, values in drawn.items()}

    @torch.enable_grad()
    def _sums(self, q: Factors) -> dict[str, Tensor]:
        """Return the term, under "edit", and its two derivatives in each site that it reads. A leading axis is kept.

        Those of coefficients have the form of the data's: the gradient in the mean, and minus twice that in the
        covariance. Those of any other site are the gradients in its factor's two coordinates.
        """
        read = moved_to({site: q[site] for site in self.sites}, "cpu")
        moments = {site: [moment.detach().requires_grad_() for moment in _moments(read[site])] for site in read}
        locations = {site: _locations(read[site], moments[site], self._noise[site]) for site in read}
        term = self._at_locations(read, locations).mean(0)
        leaves = [leaf for pair in moments.values() for leaf in pair]
        gradients = iter(_gradients(term, leaves))
        sums = {"edit": term.detach()}
        for site, factor in read.items():
            sums[f"{site} edit gradient"] = next(gradients)
            sums[f"{site} edit spread"] = next(gradients) * (-2 if isinstance(factor, Coefficients) else 1)
        return {name: value.to(q["beta"].mean.device) for name, value in sums.items()}

    def information(self, q: Factors) -> tuple[Tensor, Tensor]:
        """Return the positions of the m locations that the term depends on, and minus its Hessian in them, (m, m).

        By Stein's lemma, that is the regression of the gradient on the draws. So a kink, as in |x|, counts too.
        """
        _, gradients = self._locations_and_gradients(q, self._noise)
        is_read = gradients.any(0)
        noise = self._mirrored_noise(max(2 * self._n_pairs, 2 * int(is_read.sum())))
        offsets, gradients = (draws[:, is_read] for draws in self._locations_and_gradients(q, noise))
        offsets = offsets - offsets.mean(0)
        scale = offsets.norm(dim=0)
        offsets = offsets / scale
        hessian = torch.linalg.solve(offsets.T @ offsets, offsets.T @ gradients) / scale[:, None]
        positions = torch.from_numpy(np.r_[*(spans(q)[site] for site in self.sites)])
        return positions[is_read], -(hessian + hessian.T) / 2

    @torch.enable_grad()
    def _locations_and_gradients(self, q: Factors, noise: Values) -> tuple[Tensor, Tensor]:
        """Return draws of the read sites' locations, and the log ratio's gradient at each, both (S, entries)."""
        locations = {site: _locations(q[site], _moments(q[site]), noise[site]).requires_grad_() for site in self.sites}
        gradients = _gradients(self._at_locations(q, locations), [*locations.values()])
        draws = torch.cat([drawn.detach().reshape(len(drawn), -1) for drawn in locations.values()], dim=1)
        return draws, torch.cat([gradient.reshape(len(gradient), -1) for gradient in gradients], dim=1)

    def _at_locations(self, q: Factors, locations: Values) -> Tensor:
        """Return the log ratio, (S, …), at draws of the locations, each (S, …, *its site's shape)."""
        powers = {site: q[site].log_power for site in locations}
        return self.log_ratio({site: (powers[site] * z).exp() if powers[site] else z for site, z in locations.items()})

    def _mirrored_noise(self, n_pairs: int) -> dict[str, Tensor]:
        """Return standard normals for each site that is read, (2 n_pairs, *its shape)."""
        sizes = [self.point[site].numel() for site in self.sites]
        noise = double(np.random.default_rng(0).normal(size=(n_pairs, sum(sizes))))
        noise[:, :n_pairs] = torch.linalg.qr(noise[:, :n_pairs]).Q
        noise = noise / noise.square().mean(0).sqrt()
        parts = torch.cat([noise, -noise]).split(sizes, dim=1)
        return {site: part.reshape(-1, *self.point[site].shape) for site, part in zip(self.sites, parts, strict=True)}


def with_edit(problem: Assembled, kind: type[MixtureModel]) -> Assembled:
    """Return the problem under a subclass of `MixtureModel`."""
    if not (isinstance(kind, type) and issubclass(kind, MixtureModel)):
        raise InputError(f"model must be a subclass of fmvi.MixtureModel, not {kind!r}. Pass the class itself.")
    _, _, specification, rows = problem
    shared = rows if rows.processes.size == 1 else subsample_of(rows, SHARED_ROWS)
    return problem._replace(specification=replace(specification, edit=Edit(kind, specification, shared)))


def _moments(factor: Any) -> tuple[Tensor, Tensor]:
    """Return what the term is differentiated in. A covariance has the layout of its factor's `root`."""
    if isinstance(factor, BlockFactor):
        return factor.mean, torch.cat([(part.scale @ part.scale.mT).flatten(1) for part in factor.parts], dim=1)
    if isinstance(factor, GaussianFactor):
        return factor.mean, factor.scale @ factor.scale.mT
    return factor.coordinates()


def _locations(factor: Any, moments: Sequence[Tensor], noise: Tensor) -> Tensor:
    """Return draws of a site's location, (S, …), from its `_moments`. The log of a gamma is taken as normal."""
    first, second = moments
    noise = noise.view(len(noise), *[1] * (first.ndim - noise.ndim + 1), *noise.shape[1:])  # for the axis of fits
    if isinstance(factor, BlockFactor):
        pairs = zip(factor.blocks.matrices(second), factor.blocks.vectors(noise), strict=True)
        return first + torch.cat([_correlated(*pair).flatten(-2) for pair in pairs], dim=-1)
    if isinstance(factor, GaussianFactor):
        return first + _correlated(second, noise)
    moved = factor.from_coordinates(first, second)
    if isinstance(moved, GammaFactor):
        return moved.mean_log + moved.shape.polygamma(1).sqrt() * noise
    return moved.mean + moved.variance.sqrt() * noise


def _correlated(covariance: Tensor, noise: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", cholesky(covariance), noise)


def _gradients(values: Tensor, leaves: list[Tensor]) -> tuple[Tensor, ...]:
    """Return the gradient of the values' sum in each leaf. An edit may be constant in any, or in all."""
    return torch.autograd.grad(values.sum() + 0 * leaves[0].sum(), leaves, materialize_grads=True)
