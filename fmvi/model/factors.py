"""Exponential-family distributions, as conjugate priors and as the factors of a mean field.

Seen as a function of one factor q, the bound is a constant less KL(q ‖ target), to first order. So a step
and a gradient both follow from a target of the same kind.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from fmvi.model.products import row_norms, weighted_grams

LOG_TWO_PI = math.log(2 * math.pi)
LONGEST_LOG_MOVE = 2.0
DEVICE_JITTER = 1e-5
FLOAT32_INFLATION = 1e5  # of a variance by collinearity: beyond it, float32 sums lose the weakest directions


def double(values: Any) -> Tensor:
    """Return a float64 tensor, whatever torch's default dtype is."""
    return torch.as_tensor(values, dtype=torch.float64)


@dataclass(frozen=True)
class Factor(ABC):
    """A distribution over one site. Its fields are float64 tensors whose first axis, if any, is the class."""

    kind: ClassVar[str]
    log_power: ClassVar[int] = 0  # for a positive site, the power of it whose log is the location

    @abstractmethod
    def distribution(self) -> Any:
        """Return the Pyro distribution of the entries, with no event dimension beyond its own."""

    @abstractmethod
    def toward(self, target: Self, step: float) -> Self:
        """Move the natural parameters a share `step` of the way to the target's."""

    @abstractmethod
    def coordinates(self) -> tuple[Tensor, Tensor]:
        """Return the unconstrained location and spread."""

    @classmethod
    @abstractmethod
    def from_coordinates(cls, location: Tensor, spread: Tensor) -> Self:
        """Invert `coordinates`."""

    @abstractmethod
    def gradient(self, target: Self) -> tuple[Tensor, Tensor]:
        """Return the gradient of −KL(self ‖ target) in the coordinates."""

    @abstractmethod
    def location_covariance(self) -> Tensor:
        """Return the covariance of the flattened location that linear response gives to this factor alone."""

    @abstractmethod
    def with_location_variance(self, variance: Tensor | None) -> "Factor":
        """Return independent entries with the same means, and with these flat variances or else their own."""

    @abstractmethod
    def kl(self, prior: Self) -> Tensor:
        """Return KL(self ‖ prior), summed."""

    def typical_value(self) -> Tensor:
        """Return a central value of the site."""
        return self.mean  # type: ignore[attr-defined]

    def tensors(self) -> dict[str, Tensor]:
        """Return the parameters by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def select(self, classes: Tensor) -> Self:
        """Return the factor with its classes reordered. One that all classes share is unchanged."""
        return type(self)(*(tensor[classes] if tensor.ndim else tensor for tensor in self.tensors().values()))

    def to(self, device: torch.device | str) -> Self:
        """Return the factor on a device."""
        return type(self)(*(tensor.to(device) for tensor in self.tensors().values()))


Factors = dict[str, Any]  # a `Factor` for each site


def moved_to(q: Factors, device: torch.device | str) -> Factors:
    """Return the factors on a device."""
    return {site: factor.to(device) for site, factor in q.items()}


@dataclass(frozen=True)
class NormalFactor(Factor):
    """Independent normals."""

    kind = "normal"
    mean: Tensor
    variance: Tensor

    def distribution(self) -> Any:
        return _distributions().Normal(self.mean, self.variance.sqrt())

    def kl(self, prior: Self) -> Tensor:
        ratio = self.variance / prior.variance
        return 0.5 * (ratio + (self.mean - prior.mean).square() / prior.variance - 1 - ratio.log()).sum()

    def prior_information(self, prior: Self) -> Tensor:
        """Return the Hessian of `kl` in the flattened location."""
        return prior.variance.flatten().reciprocal().diag()

    def pull_toward_mean(self, value: Tensor) -> Tensor:
        """Return minus the gradient of the log density."""
        return (value - self.mean) / self.variance

    def toward(self, target: Self, step: float) -> Self:
        pull = step / target.variance
        variance = 1 / ((1 - step) / self.variance + pull)
        return type(self)(self.mean + pull * variance * (target.mean - self.mean), variance)

    def coordinates(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.variance.log()

    @classmethod
    def from_coordinates(cls, location: Tensor, spread: Tensor) -> Self:
        return cls(location, spread.exp())

    def gradient(self, target: Self) -> tuple[Tensor, Tensor]:
        return (target.mean - self.mean) / target.variance, 0.5 * (1 - self.variance / target.variance)

    def location_covariance(self) -> Tensor:
        return self.variance.flatten().diag()

    def with_location_variance(self, variance: Tensor | None) -> Factor:
        return self if variance is None else type(self)(self.mean, variance.reshape(self.mean.shape))


@dataclass(frozen=True)
class LogNormalFactor(NormalFactor):
    """Independent log-normals. Their moments here are those of the logs."""

    kind = "log_normal"
    log_power = 1

    def distribution(self) -> Any:
        return _distributions().LogNormal(self.mean, self.variance.sqrt())

    def toward(self, target: Self, step: float) -> Self:
        # A Newton step in a logarithm can overshoot wildly.
        moved = super().toward(target, step)
        return type(self)(moved.mean.clamp(self.mean - LONGEST_LOG_MOVE, self.mean + LONGEST_LOG_MOVE), moved.variance)

    def typical_value(self) -> Tensor:
        return self.mean.exp()


@dataclass(frozen=True)
class GammaFactor(Factor):
    """Independent gammas."""

    kind = "gamma"
    log_power = 1
    shape: Tensor
    rate: Tensor

    @cached_property
    def mean(self) -> Tensor:
        return self.shape / self.rate

    @property
    def variance(self) -> Tensor:
        return self.mean / self.rate

    @cached_property
    def mean_log(self) -> Tensor:
        return self.shape.digamma() - self.rate.log()

    def distribution(self) -> Any:
        return _distributions().Gamma(self.shape, self.rate)

    def expected_log_density(self, shape: Tensor, rate: Tensor, log_rate: Tensor) -> Tensor:
        """Return Σ E log Gamma(x; shape, rate), given the expectations of a random rate and of its log."""
        return (shape * log_rate - shape.lgamma() + (shape - 1) * self.mean_log - rate * self.mean).sum()

    def entropy(self) -> Tensor:
        """Return the entropy, summed."""
        return -self.expected_log_density(self.shape, self.rate, self.rate.log())

    def kl(self, prior: Self) -> Tensor:
        return -self.entropy() - self.expected_log_density(prior.shape, prior.rate, prior.rate.log())

    def prior_information(self, prior: Self) -> Tensor:
        return (prior.rate * self.mean).flatten().diag()

    def toward(self, target: Self, step: float) -> Self:
        return type(self)(self.shape.lerp(target.shape, step), self.rate.lerp(target.rate, step))

    def coordinates(self) -> tuple[Tensor, Tensor]:
        return self.mean.log(), self.shape.log()

    @classmethod
    def from_coordinates(cls, location: Tensor, spread: Tensor) -> Self:
        return cls(spread.exp(), (spread - location).exp())

    def gradient(self, target: Self) -> tuple[Tensor, Tensor]:
        by_log_shape = (target.shape - self.shape) * (self.shape * self.shape.polygamma(1) - 1)
        return target.shape - target.rate * self.mean, by_log_shape

    def location_covariance(self) -> Tensor:
        return self.shape.flatten().reciprocal().diag()

    def with_location_variance(self, variance: Tensor | None) -> Factor:
        shape = self.shape if variance is None else 1 / variance.reshape(self.shape.shape)
        return type(self)(shape, shape / self.mean)


@dataclass(frozen=True)
class InverseGammaFactor(GammaFactor):
    """A variance whose inverse is gamma. Its moments here are those of that inverse, the precision."""

    kind = "inverse_gamma"
    log_power = -1

    def distribution(self) -> Any:
        return _distributions().InverseGamma(self.shape, self.rate)

    def typical_value(self) -> Tensor:
        return 1 / self.mean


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
        identity = torch.eye(self.root.shape[-1], dtype=self.root.dtype, device=self.root.device)
        return torch.linalg.solve_triangular(self.root.mT, identity, upper=True)

    @cached_property
    def variance(self) -> Tensor:
        """The diagonal of the covariance, (classes, P)."""
        return self.scale.square().sum(-1)

    def independent(self, mean: Tensor, precision: Tensor) -> Self:
        """Return a factor of this form with a diagonal precision, (classes, P)."""
        return type(self)(mean, precision.sqrt().diag_embed())

    def newton_step(self, curvature: Tensor, prior: Tensor, gradient: Tensor) -> Self:
        """Return the factor after a Newton step, with the precision `curvature` + diag(`prior`)."""
        return self.from_newton_step(self.mean, curvature + prior.diag_embed(), gradient)

    def grams(self, x: Tensor, weights: Tensor) -> Tensor:
        """Return X' diag(w) X in float64, shaped as `root`, for each class's weights."""
        return weighted_grams(x, weights)

    def trace_with(self, matrices: Tensor) -> Tensor:
        """Return Σ trace(covariance × matrix), for matrices shaped as `root`."""
        return (self.scale * (matrices @ self.scale)).sum()

    def product_dtype(self, x: Tensor) -> torch.dtype:
        """Return x's dtype, or float64 if its columns are too collinear for products in that one."""
        if x.dtype == torch.float64 or not self.mean.numel():
            return x.dtype
        inflation = self.variance * self.root.square().sum(-1)
        return torch.float64 if inflation.max() > FLOAT32_INFLATION else x.dtype

    def project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of x'β for each row of x, both (classes, n), in x's dtype."""
        return self.mean.to(x.dtype) @ x.T, row_norms(x, self.scale.to(x.dtype)).square()

    def distribution(self) -> Any:
        return _distributions().MultivariateNormal(self.mean, precision_matrix=self.precision)

    def entropy(self) -> Tensor:
        """Return the entropy, summed."""
        return 0.5 * (1 + LOG_TWO_PI) * self.mean.numel() - self._diagonal.log().sum()

    def kl(self, prior: Self) -> Tensor:
        offset = self.mean - prior.mean
        squares = (prior.root.mT @ self.scale).square().sum() + (offset * prior.pull_toward_mean(self.mean)).sum()
        return 0.5 * (squares - offset.numel()) + prior.entropy() - self.entropy()

    def prior_information(self, prior: Self) -> Tensor:
        return torch.block_diag(*prior.precision)

    def pull_toward_mean(self, value: Tensor) -> Tensor:
        """Return minus the gradient of the log density."""
        return ((value - self.mean).unsqueeze(-2) @ self.root @ self.root.mT).squeeze(-2)

    def toward(self, target: Self, step: float) -> Self:
        gradient = -step * target.pull_toward_mean(self.mean)
        return self.from_newton_step(self.mean, self.precision.lerp(target.precision, step), gradient)

    def coordinates(self) -> tuple[Tensor, Tensor]:
        # Each row is divided by its diagonal, so that no coordinate grows with n.
        return self.mean, (self.root / self._diagonal.unsqueeze(-1)).tril(-1) + self._diagonal.log().diag_embed()

    @classmethod
    def from_coordinates(cls, location: Tensor, spread: Tensor) -> Self:
        diagonal = spread.diagonal(dim1=-2, dim2=-1).exp()
        return cls(location, spread.tril(-1) * diagonal.unsqueeze(-1) + diagonal.diag_embed())

    def gradient(self, target: Self) -> tuple[Tensor, Tensor]:
        whitened = self.scale.mT @ target.root
        by_root = (self.scale @ whitened @ whitened.mT - self.scale).tril()
        by_spread = (by_root * self._diagonal.unsqueeze(-1)).tril(-1) + (by_root * self.root).sum(-1).diag_embed()
        return -target.pull_toward_mean(self.mean), by_spread

    def location_covariance(self) -> Tensor:
        return torch.block_diag(self.root.new_zeros((0, 0)), *(self.scale @ self.scale.mT))

    def with_location_variance(self, variance: Tensor | None) -> Factor:
        return NormalFactor(self.mean, self.variance).with_location_variance(variance)

    @property
    def _diagonal(self) -> Tensor:
        return self.root.diagonal(dim1=-2, dim2=-1)


FACTORS: dict[str, type[Factor]] = {
    factor.kind: factor for factor in (NormalFactor, LogNormalFactor, GammaFactor, InverseGammaFactor, GaussianFactor)
}


def cholesky(precision: Tensor) -> Tensor:
    """Factorise, raising the diagonal a little where rounding on collinear columns has made that necessary."""
    root, failed = torch.linalg.cholesky_ex(precision)

    def raised(jitter: float) -> tuple[Tensor, Tensor]:
        return torch.linalg.cholesky_ex(precision + jitter * precision.diagonal(dim1=-2, dim2=-1).abs().diag_embed())

    if precision.device.type != "cpu":
        # Asking whether it failed would make the host wait, so one fallback is always computed.
        return torch.where(failed[..., None, None] > 0, raised(DEVICE_JITTER)[0], root)
    jitter = 1e-12
    while failed.any() and jitter < 1e3:
        root, failed = raised(jitter)
        jitter *= 10
    return root


def _distributions() -> Any:
    # Prediction needs no Pyro, and should not wait for its import.
    import pyro.distributions

    return pyro.distributions
