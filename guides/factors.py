"""The factors of a mean field.

Seen as a function of one factor q, the ELBO is a constant less KL(q ‖ target), to first order. The target is where a
natural-gradient step of size 1 ends. So a target gives both a step and a gradient, and a gradient gives its target.
"""

from abc import abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from fmvi.model.exponential_family import (
    LOG_TWO_PI,
    ExponentialFamily,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
)

LONGEST_LOG_MOVE = 2.0  # of a log-normal factor's mean, in one natural-gradient step
# A log density need not be concave, so a damped step keeps at least this share of a factor's precision.
KEPT_PRECISION = 0.25


class Factor(ExponentialFamily):
    """A distribution over one site that can be optimised."""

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
    def target(self, by_location: Tensor, by_spread: Tensor) -> Self:
        """Return the target that a gradient in the coordinates implies, damped so that it is a proper distribution."""

    @abstractmethod
    def location_covariance(self) -> Tensor:
        """Return the covariance of the flattened location that linear response gives to this factor alone."""

    @abstractmethod
    def with_location_variance(self, variance: Tensor | None) -> "Factor":
        """Return independent entries with the same means, and with these flat variances or else their own."""

    def typical_value(self) -> Tensor:
        """Return a central value of the site."""
        return self.mean  # type: ignore[attr-defined]


Factors = dict[str, Any]  # a `Factor` for each site


class NormalFactor(Normal, Factor):
    """Independent normals."""

    def kl(self, prior: Normal) -> Tensor:
        """Return each entry's KL(self ‖ prior)."""
        return -0.5 * (1 + LOG_TWO_PI + self.variance.log()) - prior.expected_log_density(self)

    def prior_information(self, prior: Normal) -> Tensor:
        """Return the Hessian of `kl` in the flattened location."""
        return prior.pull(self)[1].flatten().diag()

    def toward(self, target: Self, step: float) -> Self:
        added_precision = step / target.variance
        variance = 1 / ((1 - step) / self.variance + added_precision)
        return type(self)(self.mean + added_precision * variance * (target.mean - self.mean), variance)

    def coordinates(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.variance.log()

    @classmethod
    def from_coordinates(cls, location: Tensor, spread: Tensor) -> Self:
        return cls(location, spread.exp())

    def gradient(self, target: Self) -> tuple[Tensor, Tensor]:
        """Return the gradient of −KL(self ‖ target) in the coordinates."""
        return (target.mean - self.mean) / target.variance, 0.5 * (1 - self.variance / target.variance)

    def target(self, by_location: Tensor, by_spread: Tensor) -> Self:
        return self.damped_newton_step((1 - 2 * by_spread) / self.variance, by_location)

    def damped_newton_step(self, precision: Tensor, gradient: Tensor) -> Self:
        """Return the factor after a Newton step, with the precision raised if it is far below the present one."""
        precision = torch.maximum(precision, KEPT_PRECISION / self.variance)
        return type(self)(self.mean + gradient / precision, 1 / precision)

    def location_covariance(self) -> Tensor:
        return self.variance.flatten().diag()

    def with_location_variance(self, variance: Tensor | None) -> Factor:
        return self if variance is None else type(self)(self.mean, variance.reshape(self.mean.shape))


class LogNormalFactor(LogNormal, NormalFactor):
    """Independent log-normals. Their moments here are those of the logs."""

    def toward(self, target: Self, step: float) -> Self:
        # A Newton step in a logarithm can overshoot wildly.
        moved = super().toward(target, step)
        return type(self)(moved.mean.clamp(self.mean - LONGEST_LOG_MOVE, self.mean + LONGEST_LOG_MOVE), moved.variance)

    def typical_value(self) -> Tensor:
        return self.mean.exp()


class GammaFactor(Gamma, Factor):
    """Independent gammas."""

    def kl(self, prior: Gamma) -> Tensor:
        """Return each entry's KL(self ‖ prior)."""
        logs = (self.shape - prior.shape) * self.shape.digamma() + prior.shape * self.rate.log()
        unnormalised = logs - self.shape.lgamma() - self.shape + prior.rate * self.mean
        return unnormalised - prior.log_normaliser

    def prior_information(self, prior: Gamma) -> Tensor:
        return (prior.rate * self.mean).flatten().diag()

    def toward(self, target: Self, step: float) -> Self:
        return type(self)(self.shape.lerp(target.shape, step), self.rate.lerp(target.rate, step))

    def coordinates(self) -> tuple[Tensor, Tensor]:
        return self.mean.log(), self.shape.log()

    @classmethod
    def from_coordinates(cls, location: Tensor, spread: Tensor) -> Self:
        return cls(spread.exp(), (spread - location).exp())

    def gradient(self, target: Self) -> tuple[Tensor, Tensor]:
        """Return the gradient of −KL(self ‖ target) in the coordinates."""
        by_log_shape = (target.shape - self.shape) * (self.shape * self.shape.polygamma(1) - 1)
        return target.shape - target.rate * self.mean, by_log_shape

    def target(self, by_location: Tensor, by_spread: Tensor) -> Self:
        shape = self.shape + by_spread / (self.shape * self.shape.polygamma(1) - 1)
        shape = torch.maximum(shape, KEPT_PRECISION * self.shape)
        return type(self)(shape, torch.maximum((shape - by_location) / self.mean, KEPT_PRECISION * self.rate))

    def location_covariance(self) -> Tensor:
        return self.shape.flatten().reciprocal().diag()

    def with_location_variance(self, variance: Tensor | None) -> Factor:
        shape = self.shape if variance is None else 1 / variance.reshape(self.shape.shape)
        return type(self)(shape, shape / self.mean)


class InverseGammaFactor(InverseGamma, GammaFactor):
    """A variance whose inverse is gamma. Its moments here are those of that inverse, the precision."""

    def typical_value(self) -> Tensor:
        return 1 / self.mean
