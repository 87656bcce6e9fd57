"""The factor of a linear predictor's coefficients, with a full covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from fmvi.guides.factors import KEPT_PRECISION, Factor, NormalFactor
from torch import Tensor

from fmvi._utils.imports import pyro_distributions
from fmvi.linalg.blocks import Blocks
from fmvi.linalg.dense import block_diagonal, cholesky, identity_like, positive_part
from fmvi.linalg.indexed import Matrix, dense_part
from fmvi.linalg.products import row_products, squared_norms, weighted_grams
from fmvi.linalg.quadrature import LOG_TWO_PI

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution as Distribution


FLOAT32_INFLATION = 1e5  # of a variance by collinearity: beyond it, float32 sums lose the weakest directions


@dataclass(frozen=True)
class GaussianFactor(Factor):
    """A full-covariance Gaussian for each class.

    Attributes:
        mean: (classes, P).
        root: (classes, P, P), the lower Cholesky factor of the precision.
    """

    kind = "gaussian"
    mean: Tensor
    root: Tensor

    @classmethod
    def from_newton_step(cls, origin: Tensor, precision: Tensor, gradient: Tensor) -> Self:
        """Return the Gaussian with this precision whose log density has this gradient at `origin`."""
        root = cholesky(precision)
        return cls(origin + torch.cholesky_solve(gradient.unsqueeze(-1), root).squeeze(-1), root)

    @cached_property
    def precision(self) -> Tensor:
        return self.root @ self.root.mT

    @cached_property
    def scale(self) -> Tensor:
        """S, upper triangular, with covariance SS'."""
        return torch.linalg.solve_triangular(self.root.mT, identity_like(self.root), upper=True)

    @cached_property
    def variance(self) -> Tensor:
        """The diagonal of the covariance, (classes, P)."""
        return self.scale.square().sum(-1)

    @cached_property
    def second_moment(self) -> Tensor:
        """E β², (classes, P)."""
        return torch.addcmul(self.variance, self.mean, self.mean)

    @cached_property
    def blocks(self) -> Blocks:
        """As for a `BlockFactor`: it has one block."""
        return Blocks.of(self.mean.shape[-1:])

    @property
    def parts(self) -> list["GaussianFactor"]:
        """As for a `BlockFactor`."""
        return [GaussianFactor(self.mean[:, None], self.root[:, None])]

    def independent(self, mean: Tensor, precision: Tensor) -> Self:
        """Return a factor of this form with a diagonal precision, (classes, P)."""
        return type(self)(mean, precision.sqrt().diag_embed())

    def newton_step(self, curvature: Tensor, prior: Tensor, gradient: Tensor) -> Self:
        """Return the factor after a Newton step, with the precision `curvature` + diag(`prior`)."""
        return self.from_newton_step(self.mean, curvature + prior.diag_embed(), gradient)

    def damped_newton_step(self, curvature: Tensor, prior: Tensor, gradient: Tensor) -> Self:
        """Take a `newton_step`, but raise the precision where it is far below the present one."""
        return self._damped(self.scale.mT @ (curvature + prior.diag_embed()) @ self.scale, gradient)

    def grams(self, x: Matrix, weights: Tensor) -> Tensor:
        """Return X' diag(w) X in float64, shaped as `root`, for each class's weights."""
        return weighted_grams(dense_part(x), weights.flatten(0, -2)).unflatten(0, weights.shape[:-1])

    def trace_with(self, matrices: Tensor) -> Tensor:
        """Return Σ trace(covariance × matrix) over the classes, for matrices shaped as `root`."""
        return (self.scale * (matrices @ self.scale)).sum((-3, -2, -1))

    def product_dtype(self, x: Matrix) -> torch.dtype:
        """Return x's dtype, or float64 if its columns are too collinear for products in that one."""
        if x.dtype == torch.float64 or not self.mean.numel():
            return x.dtype
        inflation = self.variance * self.root.square().sum(-1)
        return torch.float64 if inflation.max() > FLOAT32_INFLATION else x.dtype

    def project(self, x: Matrix) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of x'β for each row of x, both (classes, n), in x's dtype."""
        scales = self.scale.flatten(0, -3).to(x.dtype)
        variance = squared_norms(dense_part(x), scales).unflatten(0, self.mean.shape[:-1])
        return row_products(x, self.mean.to(x.dtype)), variance

    def distribution(self) -> "Distribution":
        return pyro_distributions().MultivariateNormal(self.mean, precision_matrix=self.precision)

    def kl(self, other: Self) -> Tensor:
        """Return KL(self ‖ other), summed."""
        offset = self.mean - other.mean
        squares = (other.root.mT @ self.scale).square().sum() + (offset * other.pull_toward_mean(self.mean)).sum()
        return 0.5 * (squares - offset.numel()) + (other.entropy() - self.entropy()).sum()

    def entropy(self) -> Tensor:
        """Return the entropy, summed over the classes."""
        return 0.5 * (1 + LOG_TWO_PI) * self.mean.shape[-2:].numel() - self._diagonal.log().sum((-2, -1))

    def pull_toward_mean(self, value: Tensor) -> Tensor:
        """Return minus the gradient of the log density."""
        return ((value - self.mean).unsqueeze(-2) @ self.root @ self.root.mT).squeeze(-2)

    def toward(self, target: Self, step: float) -> Self:
        gradient = -step * target.pull_toward_mean(self.mean)
        return self.from_newton_step(self.mean, self.precision.lerp(target.precision, step), gradient)

    def coordinates(self) -> tuple[Tensor, Tensor]:
        # Each row is divided by its diagonal, so that no coordinate grows with n.
        return self.mean, _with_diagonal(self.root / self._diagonal.unsqueeze(-1), self._diagonal.log())

    @classmethod
    def from_coordinates(cls, location: Tensor, spread: Tensor) -> Self:
        diagonal = spread.diagonal(dim1=-2, dim2=-1).exp()
        return cls(location, _with_diagonal(spread.tril() * diagonal.unsqueeze(-1), diagonal))

    def spread_gradient(self, curvature: Tensor, prior: Tensor) -> Tensor:
        """Return the ELBO's gradient in the spread, where its `newton_step` would have these two parts."""
        whitened_precision = self.scale.mT @ (curvature + prior.diag_embed()) @ self.scale
        by_root = (self.scale @ whitened_precision - self.scale).tril()
        return _with_diagonal(by_root * self._diagonal.unsqueeze(-1), torch.linalg.vecdot(by_root, self.root))

    def target(self, by_location: Tensor, by_spread: Tensor) -> Self:
        below = by_spread.tril(-1) / self._diagonal.unsqueeze(-1)
        on_diagonal = (by_spread.diagonal(dim1=-2, dim2=-1) - (below * self.root).sum(-1)) / self._diagonal
        # This is the lower triangle of S' (the target's precision) S − I.
        lower = (self.root.mT @ (below + on_diagonal.diag_embed())).tril()
        return self._damped(lower + lower.tril(-1).mT + identity_like(lower), by_location)

    def location_covariance(self) -> Tensor:
        return block_diagonal(self.scale @ self.scale.mT)

    def with_location_variance(self, variance: Tensor | None) -> Factor:
        return NormalFactor(self.mean, self.variance).with_location_variance(variance)

    def _damped(self, whitened_precision: Tensor, gradient: Tensor) -> Self:
        raised = positive_part(whitened_precision.nan_to_num(0.0, 0.0, 0.0), KEPT_PRECISION)
        return self.from_newton_step(self.mean, self.root @ raised @ self.root.mT, gradient)

    @cached_property
    def _diagonal(self) -> Tensor:
        return self.root.diagonal(dim1=-2, dim2=-1)


def _with_diagonal(matrices: Tensor, diagonal: Tensor) -> Tensor:
    """Overwrite the diagonal of some new matrices, and return them."""
    matrices.diagonal(dim1=-2, dim2=-1).copy_(diagonal)
    return matrices
