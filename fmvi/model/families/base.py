"""What every family can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from fmvi.model.factors import Factors


class Parameter(NamedTuple):
    """How summaries show a site: under `label`, raised to `power`."""

    label: str
    power: float = 1.0


class Family(ABC):
    """Components with conjugate priors. Per-subject arrays are (L, n), and q holds a factor for each site.

    Attributes:
        priors: the prior of each site, in the user's units.
    """

    name: ClassVar[str]
    default_classes: ClassVar[int]
    point_masses: ClassVar[int] = 0  # 1 if class 0 is a point mass at zero
    ordered_site: ClassVar[str]  # the site whose entries put the other classes in order
    parameters: ClassVar[dict[str, Parameter]]

    def __init__(self, priors: Factors) -> None:
        self.priors = priors

    @property
    def n_classes(self) -> int:
        """L, which counts the point mass."""
        return self.point_masses + len(self.priors[self.ordered_site].mean)

    def to(self, device: torch.device | str) -> Self:
        """Return the family with its priors on a device."""
        return type(self)({site: prior.to(device) for site, prior in self.priors.items()})

    def labels(self, site: str) -> list[str]:
        """Return the names of a site's entries, such as `mu[0]`. The index is the class."""
        label = self.parameters[site].label
        if not self.priors[site].mean.ndim:
            return [label]
        return [f"{label}[{cls}]" for cls in range(self.point_masses, self.n_classes)]

    def class_order(self, q: Factors) -> Tensor:
        """Return the classes sorted by their means, with the point mass first, (L,)."""
        order = q[self.ordered_site].mean.argsort(stable=True) + self.point_masses
        return torch.cat([order.new_zeros(self.point_masses), order])

    @classmethod
    @abstractmethod
    def for_response(cls, y: np.ndarray, n_classes: int) -> Self:
        """Return the family with priors that are diffuse on the scale of y."""

    @classmethod  # noqa: B027
    def check_response(cls, y: np.ndarray) -> None:
        """Raise `InputError` if a finite y is impossible under the family."""

    @abstractmethod
    def observation(self, draws: Mapping[str, Tensor], classes: Tensor) -> Any:
        """Return the Pyro distribution of y, given each site's value and the subjects' classes."""

    @abstractmethod
    def expected_log_density(self, q: Factors, y: Tensor) -> Tensor:
        """Return E log f_l(y_i), (L, n)."""

    @abstractmethod
    def log_predictive(self, q: Factors, y: Tensor) -> Tensor:
        """Return log E f_l(y_i), (L, n)."""

    @abstractmethod
    def statistics(self, responsibilities: Tensor, y: Tensor) -> Tensor:
        """Return the sums over subjects that `targets` needs."""

    @abstractmethod
    def targets(self, q: Factors, statistics: Tensor) -> Factors:
        """Return the best factor for each site, with all the others held at q."""

    @abstractmethod
    def scores(self, q: Factors, y: Tensor) -> Tensor:
        """Return the derivatives of E log f_l(y_i) in the sites' k locations, (k, L, n)."""

    @abstractmethod
    def information(self, q: Factors, statistics: Tensor) -> Tensor:
        """Return minus the bound's Hessian in the locations, with the responsibilities held, (k, k)."""

    @abstractmethod
    def log_density(self, draws: Mapping[str, Tensor], y: Tensor) -> Tensor:
        """Return log f_l(y_i) for S draws of each site, (L, S, n)."""

    @abstractmethod
    def simulate(self, draws: Mapping[str, np.ndarray], classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return responses, (S, n), for S draws of each site and of the classes, (S, n)."""
