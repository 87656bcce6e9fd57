"""The posterior of a fit whose guide is in blocks. It never forms a P × P matrix."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from fmvi.guides.factors import Factors
from fmvi.linalg.dense import cholesky, double
from fmvi.model.families import Family
from fmvi.model.links import Link
from fmvi.model.sites import spans
from fmvi.posteriors.base import Draws, Excess
from fmvi.posteriors.marginals import Marginals, entry_marginals, normal_marginals
from fmvi.posteriors.variational import VariationalPosterior
from fmvi.storage.migrations import State

N_DRAWS = 128


@dataclass(frozen=True)
class BlockPosterior(VariationalPosterior):
    """What lies within one block has that block's covariance. What spans several has that of some joint draws.

    With none of the attributes below, it is the plain mean field.

    Attributes:
        covariance: of the k components' locations.
        roots: for each run, Cholesky factors of its blocks' covariances, (count, (L − 1) width, (L − 1) width).
        offsets: joint draws of the components' locations and β, less their means, (S, k + (L − 1) P).
    """

    kind = "blocks"
    has_density = False
    roots: list[Tensor] | None = None
    offsets: Tensor | None = None

    def gate_marginals(self, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        joint = super().gate_marginals(contrasts, mixing)
        sd = joint.sd.reshape(len(mixing), len(contrasts)).copy()
        for row, contrast in enumerate(contrasts):
            used = np.flatnonzero(contrast)
            if used.size and (root := self._root_of(slice(used[0], used[-1] + 1))) is not None:
                sd[:, row] = np.linalg.norm(mixing @ (contrast[used[0] : used[-1] + 1] @ root), axis=1)
        return normal_marginals(joint.mean, sd.ravel())

    def gate_draws(self, n_draws: int) -> np.ndarray:
        return next(self.gate_draws_of(n_draws, [slice(None)]))

    def gate_draws_of(self, n_draws: int, spans: Iterable[slice]) -> Iterator[np.ndarray]:
        mean = self.q["beta"].mean.numpy()
        for span in spans:
            rng, root = np.random.default_rng(0), self._root_of(span)
            if root is None and self.offsets is not None:
                root = self._gate_root.numpy()[:, span]
            if root is None:
                offsets = self._independent_offsets(n_draws // 2, rng)[..., span]
            else:
                offsets = np.tensordot(rng.normal(size=(n_draws // 2, root.shape[2])), root, (1, 2))
            yield mean[:, span] + np.concatenate([offsets, -offsets])

    def widened(self, excess: list[Excess]) -> "BlockPosterior":
        """Return the posterior with noise added to its locations."""
        beta, k = self.q["beta"], len(self._component_covariance)
        size, roots, offsets = k + beta.mean.numel(), self.roots, self.offsets
        if roots is None or offsets is None:  # linear response failed
            roots = [torch.stack([torch.block_diag(*each) for each in p.scale.transpose(0, 1)]) for p in beta.parts]
            gate = double(self._independent_offsets(N_DRAWS, np.random.default_rng(0).spawn(2)[1])).flatten(1)
            offsets = torch.cat([gate.new_zeros((N_DRAWS, k)), gate], dim=1)
        covariances = [self._component_covariance[None].clone(), *(root @ root.mT for root in roots)]
        every = torch.from_numpy(np.arange(size))
        runs = beta.blocks.vectors(every[k:].view_as(beta.mean))
        for positions, root in excess:
            place, padded = np.full(size, len(root)), double(np.pad(root, [(0, 1), (0, 0)]))
            place[positions] = np.arange(len(root))
            for total, run in zip(covariances, [every[None, None, :k], *runs], strict=True):
                places = torch.from_numpy(place)[run.transpose(0, 1).flatten(1)]
                touched = (places < len(root)).any(1)
                total[touched] += padded[places[touched]] @ padded[places[touched]].mT
        offsets = offsets + double(Excess.draw(excess, len(offsets), size))
        return replace(self, covariance=covariances[0][0], roots=[*map(cholesky, covariances[1:])], offsets=offsets)

    def mean_field(self) -> "BlockPosterior":
        return BlockPosterior(self.family, self.link, self.q)

    def state(self) -> State:
        if self.roots is None or self.offsets is None:
            return super().state()
        return super().state() | {"roots": [root.numpy() for root in self.roots], "offsets": self.offsets.numpy()}

    @classmethod
    def from_state(cls, family: Family, link: Link, state: State) -> Self:
        plain = super().from_state(family, link, state)
        if "roots" not in state:
            return plain
        return replace(plain, roots=[double(root) for root in state["roots"]], offsets=double(state["offsets"]))

    def _independent_draws(self, n_draws: int, rng: np.random.Generator) -> Draws:
        covariance = self._component_covariance
        root, sd = cholesky(covariance).numpy(), covariance.diagonal().sqrt().numpy()
        if self.offsets is None:
            white, gate = rng.normal(size=(n_draws, len(sd))), self._independent_offsets(n_draws, rng)
        else:
            # The components keep their own covariance exactly, and follow the draws in their ties to the gate.
            left, _, right = np.linalg.svd(np.linalg.solve(root, self.offsets[:, : len(sd)].numpy().T), False)
            noise, own = (rng.normal(size=(n_draws, size)) for size in (len(self.offsets), len(sd)))
            white = noise @ (left @ right).T + own - own @ left @ left.T
            gate = np.tensordot(noise, self._gate_root.numpy(), (1, 2))
        scores, draws = white @ root.T / sd, {}
        for site, span in self.location_spans().items():
            values, _ = entry_marginals(self._marginal_factors[site], scores[:, span])
            draws[site] = values.reshape(n_draws, *self.q[site].mean.shape)
        return draws | {"beta": self.q["beta"].mean.numpy() + gate}

    def _independent_offsets(self, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        runs = [part.scale.numpy() @ rng.normal(size=(*part.mean.shape, n_draws)) for part in self.q["beta"].parts]
        return np.concatenate([run.reshape(len(run), -1, n_draws) for run in runs], axis=1).transpose(2, 0, 1)

    def _root_of(self, span: slice) -> np.ndarray | None:
        """Return C, (L − 1, columns, D), with CC' the covariance of some columns, if one block holds them all."""
        beta = self.q["beta"]
        first, stop, _ = span.indices(beta.mean.shape[1])
        if (place := beta.blocks.holding(first, max(stop - 1, first))) is None:
            return None
        run, block, start = place
        root = torch.block_diag(*beta.parts[run].scale[:, block]) if self.roots is None else self.roots[run][block]
        return root.unflatten(0, (len(beta.mean), -1))[:, first - start : stop - start].numpy()

    @property
    def _gate_variance(self) -> Tensor:
        if self.roots is None:
            return self.q["beta"].variance
        runs = [root.square().sum(2).unflatten(1, (len(self.q["beta"].mean), -1)) for root in self.roots]
        return torch.cat([run.transpose(0, 1).flatten(1) for run in runs], dim=1)

    @cached_property
    def _marginal_factors(self) -> Factors:
        variances = self._component_covariance.diagonal()
        return {
            site: self.q[site].with_location_variance(variances[span]) for site, span in self.location_spans().items()
        }

    @cached_property
    def _gate_root(self) -> Tensor:
        assert self.offsets is not None
        gate = self.offsets[:, spans(self.q)["beta"]] / math.sqrt(len(self.offsets))
        return gate.T.unflatten(0, self.q["beta"].mean.shape).contiguous()
