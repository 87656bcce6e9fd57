"""A Gaussian whose covariance has a block for each curve, so that its cost is linear in their number."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from fmvi.guides.factors import Factor, NormalFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from torch import Tensor

from fmvi.linalg.blocks import Blocks
from fmvi.linalg.indexed import Matrix, columns_between, dense_part
from fmvi.linalg.products import row_products, weighted_sums

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution as Distribution


@dataclass(frozen=True)
class BlockFactor(Factor):
    """Independent Gaussians for each class and block. It has the methods of `GaussianFactor` that a predictor needs.

    Attributes:
        mean: (classes, P).
        root: (classes, Σ width²), the entries of each block's lower Cholesky factor of the precision.
    """

    kind = "blocks"
    mean: Tensor
    root: Tensor
    blocks: Blocks

    @cached_property
    def parts(self) -> list[GaussianFactor]:
        """Each run of blocks that have one width, as a batch of Gaussians with means (classes, count, width)."""
        return list(map(GaussianFactor, self.blocks.vectors(self.mean), self.blocks.matrices(self.root)))

    @cached_property
    def variance(self) -> Tensor:
        """The diagonal of the covariance, (classes, P)."""
        return _joined(part.variance for part in self.parts)

    @cached_property
    def second_moment(self) -> Tensor:
        """E β², (classes, P)."""
        return torch.addcmul(self.variance, self.mean, self.mean)

    def independent(self, mean: Tensor, precision: Tensor) -> Self:
        """Return a factor of this form with a diagonal precision, (classes, P)."""
        return replace(self, mean=mean, root=_joined(p.sqrt().diag_embed() for p in self.blocks.vectors(precision)))

    def newton_step(self, curvature: Tensor, prior: Tensor, gradient: Tensor) -> Self:
        """Return the factor after each block has taken its own Newton step. They overshoot if they are correlated."""
        pieces = self.blocks.matrices(curvature), self.blocks.vectors(prior), self.blocks.vectors(gradient)
        return self._of(map(GaussianFactor.newton_step, self.parts, *pieces))

    def damped_newton_step(self, curvature: Tensor, prior: Tensor, gradient: Tensor) -> Self:
        """Take a `newton_step`, but raise the precision where it is far below the present one."""
        pieces = self.blocks.matrices(curvature), self.blocks.vectors(prior), self.blocks.vectors(gradient)
        return self._of(map(GaussianFactor.damped_newton_step, self.parts, *pieces))

    def kl(self, other: Self) -> Tensor:
        """Return KL(self ‖ other), summed."""
        return torch.stack([part.kl(theirs) for part, theirs in self._with(other)]).sum()

    def trace_with(self, matrices: Tensor) -> Tensor:
        """Return Σ trace(covariance × matrix), for matrices shaped as `root`."""
        return torch.stack([*map(GaussianFactor.trace_with, self.parts, self.blocks.matrices(matrices))]).sum()

    def product_dtype(self, x: Matrix) -> torch.dtype:
        """Return x's dtype, or float64 if any block's columns are too collinear for it."""
        return torch.float64 if any(part.product_dtype(x) == torch.float64 for part in self.parts) else x.dtype

    def project(self, x: Matrix) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of x'β for each row of x, both (classes, n), in x's dtype."""
        variance = x.new_zeros((len(self.mean), len(x)))
        for part, columns in self._with_columns(x):
            if part.mean.shape[2] == 1:  # a batch of products would be far slower
                variance = variance + row_products(columns.square(), part.variance[..., 0].to(x.dtype))
                continue
            batch = _by_block(part, columns)
            norms = [torch.linalg.vector_norm(torch.bmm(batch, scale), dim=2) for scale in part.scale.to(x.dtype)]
            variance = variance + torch.stack(norms).square().sum(1)
        return row_products(x, self.mean.to(x.dtype)), variance

    def grams(self, x: Matrix, weights: Tensor) -> Tensor:
        """Return the blocks of X' diag(w) X in float64, shaped as `root`, for each class's weights."""
        return torch.cat([_run_grams(weights, *run) for run in self._with_columns(x)], dim=1)

    def times_precision(self, vectors: Tensor) -> Tensor:
        """Return the precision times a vector for each class, (classes, P)."""
        pairs = zip(self.parts, self.blocks.vectors(vectors), strict=True)
        return _joined(part.precision @ v[..., None] for part, v in pairs)

    def times_covariance(self, vectors: Tensor) -> Tensor:
        """Return the covariance times a vector for each class, (classes, P)."""
        pairs = zip(self.parts, self.blocks.vectors(vectors), strict=True)
        return _joined(part.scale @ (part.scale.mT @ v[..., None]) for part, v in pairs)

    def distribution(self) -> "Distribution":
        from fmvi.guides.block_normal import BlockNormal

        return BlockNormal(self)

    def entropy(self) -> Tensor:
        """Return the entropy, summed."""
        return torch.stack([part.entropy() for part in self.parts]).sum()

    def toward(self, target: Self, step: float) -> Self:
        return self._of(part.toward(other, step) for part, other in self._with(target))

    def coordinates(self) -> tuple[Tensor, Tensor]:
        return self.mean, _joined(part.coordinates()[1] for part in self.parts)

    def from_coordinates(self, location: Tensor, spread: Tensor) -> Self:  # type: ignore[override]
        pieces = self.blocks.vectors(location), self.blocks.matrices(spread)
        return self._of(map(GaussianFactor.from_coordinates, *pieces))

    def spread_gradient(self, curvature: Tensor, prior: Tensor) -> Tensor:
        """Return the ELBO's gradient in the spread, where its `newton_step` would have these two parts."""
        pieces = self.blocks.matrices(curvature), self.blocks.vectors(prior)
        return _joined(map(GaussianFactor.spread_gradient, self.parts, *pieces))

    def target(self, by_location: Tensor, by_spread: Tensor) -> Self:
        pieces = self.blocks.vectors(by_location), self.blocks.matrices(by_spread)
        return self._of(map(GaussianFactor.target, self.parts, *pieces))

    def location_covariance(self) -> Tensor:
        runs = [part.scale @ part.scale.mT for part in self.parts]
        return torch.block_diag(*(block for cls in range(len(self.mean)) for run in runs for block in run[cls]))

    def with_location_variance(self, variance: Tensor | None) -> Factor:
        return NormalFactor(self.mean, self.variance).with_location_variance(variance)

    def _of(self, parts: Iterable[GaussianFactor]) -> Self:
        means, roots = zip(*((part.mean, part.root) for part in parts), strict=True)
        return replace(self, mean=_joined(means), root=_joined(roots))

    def _with(self, other: Self) -> Iterator[tuple[GaussianFactor, GaussianFactor]]:
        return zip(self.parts, other.parts, strict=True)

    def _with_columns(self, x: Matrix) -> Iterator[tuple[GaussianFactor, Matrix]]:
        """Yield each run with its columns of x, which are not copied."""
        edges = itertools.accumulate((count * width for count, width in self.blocks.runs), initial=0)
        for part, (first, end) in zip(self.parts, itertools.pairwise(edges), strict=True):
            yield part, columns_between(x, first, end)


def _by_block(run: GaussianFactor, columns: Matrix) -> Tensor:
    """Return a run's columns as (count, n, width)."""
    return dense_part(columns).unflatten(1, run.mean.shape[1:]).transpose(0, 1)


def _run_grams(weights: Tensor, run: GaussianFactor, columns: Matrix) -> Tensor:
    if run.mean.shape[2] == 1:
        return weighted_sums(columns.square(), weights)
    batch = _by_block(run, columns)
    return torch.stack([torch.bmm((batch * w[:, None]).mT, batch).flatten() for w in weights]).double()


def _joined(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], dim=1)
