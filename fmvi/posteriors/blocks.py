"""The posterior of a fit whose guide is in blocks. It never forms a P × P matrix."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.factorisation import independent_covariance
from fmvi.guides.factors import Factors
from fmvi.linalg.collinear import svd
from fmvi.linalg.dense import cholesky, double, positive_part
from fmvi.model.links.base import Link
from fmvi.model.responses import Responses
from fmvi.model.roles import Role
from fmvi.model.sites import n_locations, positions_of, spans, without_scales
from fmvi.posteriors.base import Draws
from fmvi.posteriors.marginals import Marginals, entry_marginals, normal_marginals
from fmvi.posteriors.revision import Revision, revised_offsets
from fmvi.posteriors.variational import VariationalPosterior
from fmvi.storage.migrations import State

N_DRAWS = 128  # which give an sd that spans several blocks to 6%


@dataclass(frozen=True)
class BlockPosterior(VariationalPosterior):
    """What lies within one block has that block's covariance. What spans several has that of some joint draws.

    With none of the attributes below, it is the plain mean field.

    Attributes:
        covariance: of the first k locations, which are those of the sites that are not in blocks.
        roots: for each run, Cholesky factors of its blocks' covariances, (count, outputs × width, outputs × width).
        offsets: joint draws of all the locations but the priors' scales, less their means, (S, locations).
    """

    kind = "blocks"
    has_density = False
    roots: list[Tensor] | None = None
    offsets: Tensor | None = None

    def marginals(self, role: Role, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        joint = super().marginals(role, contrasts, mixing)
        sd = joint.sd.reshape(len(mixing), len(contrasts)).copy()
        for row, contrast in enumerate(contrasts):
            used = np.flatnonzero(contrast)
            if not used.size:
                continue
            span = slice(used[0], used[-1] + 1)
            root = self._root_in_block(role, span)
            if root is not None:
                sd[:, row] = np.linalg.norm(mixing @ (contrast[span] @ root), axis=1)
        return normal_marginals(joint.mean, sd.ravel())

    def revised(self, revisions: list[Revision]) -> Self:
        covariances = [self._covariance[None].clone(), *(root @ root.mT for root in self._block_roots)]
        runs = [torch.arange(len(self._covariance), device="cpu")[None], *block_positions(self.q, _in_blocks(self.q))]
        for positions, *both in revisions:
            place = positions.new_full(self._offsets.shape[1:], -1)  # the last, where the padding is
            place[positions] = torch.arange(len(positions), device="cpu")
            before, after = (torch.nn.functional.pad(each, (0, 1, 0, 1)) for each in both)
            for covariance, run in zip(covariances, runs, strict=True):
                is_touched = (place[run] >= 0).any(1)
                entries = place[run[is_touched], None], place[run[is_touched]][:, None]
                covariance[is_touched] = after[entries] + _excess(covariance[is_touched], before[entries])
        roots = [cholesky(covariance) for covariance in covariances[1:]]
        offsets = revised_offsets(self._offsets, revisions)
        return replace(self, covariance=covariances[0][0], roots=roots, offsets=offsets)

    def mean_field(self) -> "BlockPosterior":
        return BlockPosterior(self.family, self.link, self.q)

    def state(self) -> State:
        if self.roots is None or self.offsets is None:
            return super().state()
        return super().state() | {"roots": [root.numpy() for root in self.roots], "offsets": self.offsets.numpy()}

    @classmethod
    def from_state(cls, family: Responses, link: Link, state: State) -> Self:
        plain = super().from_state(family, link, state)
        if "roots" not in state:
            return plain
        return replace(plain, roots=[double(root) for root in state["roots"]], offsets=double(state["offsets"]))

    def _independent_draws(self, n_draws: int, rng: np.random.Generator) -> Draws:
        root = cholesky(self._covariance).numpy()
        sd = self._covariance.diagonal().sqrt().numpy()
        offsets = self._offsets
        # The first sites keep their own covariance exactly, and follow the joint draws in their ties to the others.
        left, _, right = svd(np.linalg.solve(root, offsets[:, : len(sd)].numpy().T))
        noise, own = (rng.normal(size=(n_draws, size)) for size in (len(offsets), len(sd)))
        scores = (noise @ (left @ right).T + own - own @ left @ left.T) @ root.T / sd
        draws = {}
        for site, span in spans(without_scales(self.q)).items():
            factor = self._marginal_factors[site]
            if site in _in_blocks(self.q):
                values = noise @ (offsets[:, span].numpy() / math.sqrt(len(offsets)))
                values += factor.mean.numpy().ravel()
            else:
                values, _ = entry_marginals(factor, scores[:, span])
            draws[site] = values.reshape(n_draws, *factor.mean.shape)
        return draws

    @cached_property
    def _covariance(self) -> Tensor:
        whole = {site: factor for site, factor in without_scales(self.q).items() if site not in _in_blocks(self.q)}
        return independent_covariance(whole) if self.covariance is None else self.covariance

    @cached_property
    def _block_roots(self) -> list[Tensor]:
        if self.roots is not None:
            return self.roots
        scales = [part.scale for site in _in_blocks(self.q) for part in self.q[site].parts]
        joint = (torch.einsum("kj,kcab->ckajb", double(np.eye(len(scale))), scale) for scale in scales)
        return [root.flatten(3).flatten(1, 2) for root in joint]

    @cached_property
    def _offsets(self) -> Tensor:
        if self.offsets is not None:
            return self.offsets
        noise = double(np.random.default_rng(0).spawn(2)[1].normal(size=(n_locations(without_scales(self.q)), N_DRAWS)))
        noise[: len(self._covariance)] = cholesky(self._covariance) @ noise[: len(self._covariance)]
        for places, root in zip(block_positions(self.q, _in_blocks(self.q)), self._block_roots, strict=True):
            noise[places] = root @ noise[places]
        return with_variances_of(self._block_roots, self.q, noise.T)

    @cached_property
    def _marginal_factors(self) -> Factors:
        q = without_scales(self.q)
        variances = torch.nn.functional.pad(self._covariance.diagonal(), (0, n_locations(q) - len(self._covariance)))
        for places, root in zip(block_positions(q, _in_blocks(q)), self._block_roots, strict=True):
            variances[places] = root.square().sum(2)
        return {site: q[site].with_location_variance(variances[span]) for site, span in spans(q).items()}

    def _root_at(self, positions: np.ndarray) -> Tensor:
        if (positions < len(self._covariance)).all():
            return super()._root_at(positions)
        return self._offsets.T[positions] / math.sqrt(len(self._offsets))

    def _root_of_columns(self, role: Role, span: slice) -> np.ndarray:
        root = self._root_in_block(role, span)
        return super()._root_of_columns(role, span) if root is None else root

    def _root_in_block(self, role: Role, span: slice) -> np.ndarray | None:
        """Return C, (outputs, columns, D), with CC' the covariance of some columns, if one block holds them all."""
        sites = _in_blocks(self.q)
        beta = self.q[role.site]
        own = role.in_site(slice(*span.indices(role.first_column + beta.mean.shape[1])))
        if role.site not in sites or own.start < 0:
            return None
        place = beta.blocks.holding(own.start, max(own.stop - 1, own.start))
        if place is None:
            return None
        run, block, start = place
        run += sum(len(self.q[site].blocks.runs) for site in sites[: sites.index(role.site)])
        root = self._block_roots[run][block].unflatten(0, (role.count, -1))
        return root[:, own.start - start : own.stop - start].numpy()


def block_positions(q: Factors, sites: Iterable[str]) -> list[Tensor]:
    """Return the locations in each run of some sites' blocks, (count, outputs × width)."""
    positions = positions_of({site: factor.mean.shape for site, factor in q.items()})
    runs = (run for site in sites for run in q[site].blocks.vectors(torch.from_numpy(positions[site])))
    return [run.transpose(0, 1).flatten(1) for run in runs]


def with_variances_of(roots: list[Tensor], q: Factors, offsets: Tensor) -> Tensor:
    """Give joint draws their exact variance in each block of one column. A new level's prediction rests on one such."""
    sds = torch.linalg.vector_norm(offsets, dim=0) / math.sqrt(len(offsets))
    ratios = torch.ones_like(sds)
    widths = [width for site in _in_blocks(q) for _, width in q[site].blocks.runs]
    for places, root, width in zip(block_positions(q, _in_blocks(q)), roots, widths, strict=True):
        if width == 1:
            ratios[places] = torch.linalg.vector_norm(root, dim=2) / sds[places]
    return offsets.mul_(ratios)


def _excess(covariances: Tensor, least: Tensor) -> Tensor:
    """Return how far some covariances exceed others. Where draws have made one fall short, it is nothing."""
    sd = covariances.diagonal(0, 1, 2).sqrt()
    units = sd[:, None] * sd[..., None]
    return positive_part((covariances - least) / units) * units


def _in_blocks(q: Factors) -> list[str]:
    return [site for site, factor in q.items() if isinstance(factor, BlockFactor)]
