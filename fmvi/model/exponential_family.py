"""The distributions that serve as priors of the components' parameters. The guides' factors extend them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from fmvi._utils.imports import pyro_distributions
from fmvi.linalg.quadrature import LOG_TWO_PI

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution as Distribution


Distributions = dict[str, Any]  # by site: priors, or factors of q


@dataclass(frozen=True)
class ExponentialFamily(ABC):
    """A distribution over one site. Its fields are float64 tensors whose first axis, if any, is the class."""

    kind: ClassVar[str]  # its name in a saved fit
    log_power: ClassVar[int] = 0  # for a positive site, the power of it whose log is its unconstrained location

    @abstractmethod
    def distribution(self) -> "Distribution":
        """Return the Pyro distribution of the entries, with no event dimension beyond its own."""

    def tensors(self) -> dict[str, Tensor]:
        """Return the parameters by name."""
        return {field.name: value for field in fields(self) if isinstance(value := getattr(self, field.name), Tensor)}

    def map(self, change: Callable[..., Tensor], *others: Self) -> Self:
        """Return the distribution with each of its parameters changed, given that parameter of any others too."""
        names = self.tensors()
        return replace(self, **{name: change(*(getattr(each, name) for each in (self, *others))) for name in names})

    def select(self, classes: Any) -> Self:
        """Return the distribution with its classes reordered. One that all classes share is unchanged."""
        return self.map(lambda tensor: tensor[classes] if tensor.ndim and len(tensor) > 1 else tensor)

    def to(self, device: torch.device | str) -> Self:
        """Return the distribution on a device."""
        return self.map(lambda tensor: tensor.to(device))


@dataclass(frozen=True)
class Normal(ExponentialFamily):
    """Independent normals."""

    kind = "normal"
    mean: Tensor
    variance: Tensor

    def distribution(self) -> "Distribution":
        return pyro_distributions().Normal(self.mean, self.variance.sqrt())

    def expected_log_density(self, q: "Normal") -> Tensor:
        """Return the mean of each location's log density, where that location is normal with q's moments."""
        return -0.5 * (LOG_TWO_PI + self.variance.log() + ((q.mean - self.mean).square() + q.variance) / self.variance)

    def pull(self, q: "Normal") -> tuple[Tensor, Tensor]:
        """Return that mean's derivative in q's means, and minus its second derivative."""
        return (self.mean - q.mean) / self.variance, 1 / self.variance


class LogNormal(Normal):
    """Independent log-normals. Their moments here are those of the logs."""

    kind = "log_normal"
    log_power = 1

    def distribution(self) -> "Distribution":
        return pyro_distributions().LogNormal(self.mean, self.variance.sqrt())


@dataclass(frozen=True)
class Gamma(ExponentialFamily):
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
    def log_normaliser(self) -> Tensor:
        return self.shape * self.rate.log() - self.shape.lgamma()

    @cached_property
    def mean_log(self) -> Tensor:
        return self.shape.digamma() - self.rate.log()

    def log_normal_moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of the normal whose exponential has the same E x and E log x.

        A conjugate likelihood reads no other moments, so one formula serves a gamma factor and a log-normal one.
        """
        return self.mean_log, 2 * (self.mean.log() - self.mean_log)

    def distribution(self) -> "Distribution":
        return pyro_distributions().Gamma(self.shape, self.rate)


class InverseGamma(Gamma):
    """A variance whose inverse is gamma. Its moments here are those of that inverse, the precision."""

    kind = "inverse_gamma"
    log_power = -1

    def distribution(self) -> "Distribution":
        return pyro_distributions().InverseGamma(self.shape, self.rate)


@dataclass(frozen=True)
class RootInverseGamma(LogNormal):
    """The prior of an sd whose square is inverse gamma. Its log-normal factor starts at `mean` and `variance`."""

    kind = "root_inverse_gamma"
    shape: Tensor
    rate: Tensor

    def distribution(self) -> "Distribution":
        dist = pyro_distributions()
        root = dist.transforms.PowerTransform(self.shape.new_tensor(-0.5))
        return dist.TransformedDistribution(dist.Gamma(self.shape, self.rate), [root])

    def expected_log_density(self, q: Normal) -> Tensor:
        level = math.log(2) + self.shape * self.rate.log() - self.shape.lgamma()
        return level - 2 * self.shape * q.mean - self._rate_over_variance(q)

    def pull(self, q: Normal) -> tuple[Tensor, Tensor]:
        return 2 * (self._rate_over_variance(q) - self.shape), 4 * self._rate_over_variance(q)

    def _rate_over_variance(self, q: Normal) -> Tensor:
        return self.rate * (2 * (q.variance - q.mean)).exp()


def stacked(distributions: Sequence[Any]) -> Any:
    """Return distributions of one kind as one, whose parameters have a leading axis with an entry for each."""
    return distributions[0].map(lambda *parts: torch.stack(parts), *distributions[1:])


def moved_to(distributions: Distributions, device: torch.device | str) -> Distributions:
    """Return the distributions on a device."""
    return {site: distribution.to(device) for site, distribution in distributions.items()}
