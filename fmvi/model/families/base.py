"""What every family can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, response_of
from fmvi.design.encoder import Encoder
from fmvi.design.rows import Rows
from fmvi.model.exponential_family import Distributions, moved_to
from fmvi.model.families.recording import Recording
from fmvi.model.families.support import REAL, Support
from fmvi.model.families.ties import Ties
from fmvi.model.sites import components

NEEDS_EVENTS = "event or censored is for the times of events, and this model has none. Fit one with them."


class Parameter(NamedTuple):
    """How summaries show a site: under `label`, raised to `power`."""

    label: str
    power: float = 1.0


class Family(ABC):
    """K components, perhaps after a point mass. Arrays over rows are (L, n), and q has a distribution for each site.

    If q has a leading axis of E fits, its expectations are (L, E, n).

    Attributes:
        priors: the prior of each site, in the user's units.
        options: a value for each of `default_options`, and the `Recording.options`.
    """

    name: str
    default_classes: ClassVar[int] = 2
    point_masses: int = 0  # 1 if class 0 is a point mass at zero
    without_point_mass: str | None = None  # the family that this one is with no class 0
    support: Support = REAL
    ordered_site: str  # the components' means
    spread_site: str | None = None  # what sets their variances, if anything does
    parameters: dict[str, Parameter]
    is_event: ClassVar[bool] = False  # whether y is always the time of an event, and not only if the data say so
    default_options: ClassVar[dict[str, float]] = {}  # positive constants that the user may set

    def __init__(self, priors: Distributions, options: Mapping[str, float] | None = None) -> None:
        self.priors = priors
        self.options = self.default_options | dict(options or {})

    @classmethod
    def with_regression(cls) -> type["Family"]:
        """Return the form of this family whose means covariates can shift."""
        return cls

    @classmethod
    def with_intervals(cls) -> type["Family"]:
        """Return the form of this family, under the same priors, whose y may be censored or rounded."""
        return cls

    @property
    def recording(self) -> Recording:
        """How y was censored or rounded."""
        return Recording.from_options(self.options)

    def check_response(self, encoder: Encoder, data: Data, purpose: str) -> None:
        """Raise unless `data` has a response that the family allows, which `purpose` needs."""
        if getattr(data, "censored", None) is not None:
            raise InputError(NEEDS_EVENTS)
        self.check_values(response_of(data, purpose), data.exposure, self.recording)
        encoder.check_exposure(data, purpose)

    @classmethod
    def check_values(cls, y: np.ndarray, exposure: np.ndarray | None, recording: Recording) -> None:
        """Raise if a response is impossible."""
        cls.support.check(cls.name, y, exposure, recording.resolution is not None)
        recording.check(y[y != 0] if cls.point_masses else y)

    @property
    def n_components(self) -> int:
        """K."""
        return len(self.priors[self.ordered_site].mean)

    @property
    def n_classes(self) -> int:
        """L, which counts the point mass."""
        return self.point_masses + self.n_components

    @property
    def class_sites(self) -> list[str]:
        """The sites that have an entry for each component."""
        return [site for site, prior in self.priors.items() if prior.mean.ndim]

    def to(self, device: torch.device | str) -> Self:
        """Return the family with its priors on a device."""
        return self.with_priors(moved_to(self.priors, device))

    def with_priors(self, priors: Distributions) -> Self:
        """Return the family with other priors."""
        family = copy(self)
        family.priors = priors
        return family

    def observed(self, rows: Rows) -> Tensor | None:
        """Return the value of the site `y`."""
        return rows.y

    def cost(self, rows: Rows) -> int:
        """Return about how many times as many values a row's density takes as one plain response's."""
        return 1

    def classes_of(self, site: str) -> range:
        """Return the classes that have their own entries in a site."""
        return range(self.n_classes - (len(self.priors[site].mean) if site in self.class_sites else 0), self.n_classes)

    def against_rows(self, site: str, values: Tensor) -> Tensor:
        """Return a site's values, (…, K) or (…,), as (K, …, 1) or (…, 1), so that they broadcast against rows."""
        return (values.movedim(-1, 0) if self.priors[site].mean.ndim else values)[..., None]

    def labels(self, site: str) -> list[str]:
        """Return the names of a site's entries, such as `mu[0]`. The index is the class."""
        label = self.parameters[site].label
        if site not in self.class_sites:
            return [label]
        return [f"{label}[{cls}]" for cls in range(self.point_masses, self.n_classes)]

    def means(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        """Return each component's mean for S draws of each site, (K, S, n or 1)."""
        mean = draws[self.ordered_site].T[..., None]
        return mean if rows.exposure is None else mean * rows.exposure

    def simulate(
        self, draws: Mapping[str, np.ndarray], classes: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        """Return responses, (S, n), for S draws of each site and of the classes, (S, n)."""
        values = {site: torch.from_numpy(draws[site]).unsqueeze(1) for site in components(draws)}
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(1 << 62)))
            y = self.observation(values, torch.from_numpy(classes), rows).sample().numpy()
        return y.clip(max=1e18).astype(np.int64) if self.support.is_count else y

    @classmethod
    @abstractmethod
    def default_priors(cls, rows: Rows, n_components: int, ties: Ties | None) -> Distributions:
        """Return priors that are diffuse on the scale of y.

        Args:
            ties: if each component is to have a spread of its own, the tied values that it must not close in on.
        """

    @abstractmethod
    def observation(self, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> Any:
        """Return the Pyro distribution of y, given each site's value and the subjects' classes."""

    @abstractmethod
    def expected_log_density(self, q: Distributions, rows: Rows) -> Tensor:
        """Return E log f_l(y_i), (L, n)."""

    @abstractmethod
    def log_predictive(self, q: Distributions, root: Tensor, rows: Rows) -> Tensor:
        """Return log E f_l(y_i), (L, n), given each site's marginal q.

        Args:
            root: (k, D), whose product with standard normals has the covariance of the k locations of the components.
        """

    @abstractmethod
    def log_density(self, draws: Mapping[str, Tensor], rows: Rows) -> Tensor:
        """Return log f_l(y_i) for S draws of each site, (L, S, n)."""

    def _with_point_mass(self, log_densities: Tensor, y: Tensor) -> Tensor:
        """Turn the components' log densities, (K, …, n), into the classes'."""
        if not self.point_masses:
            return log_densities
        if not self.support.is_count:
            log_densities = log_densities.masked_fill(y == 0, -torch.inf)
        return torch.cat([torch.zeros_like(log_densities[:1]).masked_fill(y > 0, -torch.inf), log_densities])


def pick(values: Tensor, components: Tensor) -> Tensor:
    """Return each subject's entry of per-component values, (…, K), under any of Pyro's batch shapes."""
    from pyro.ops.indexing import Vindex

    return Vindex(values)[..., components]


def response_moments(rows: Rows) -> tuple[float, float]:
    """Return the mean and the variance of y."""
    y, weights = rows.response.numpy(), None if rows.weights is None else rows.weights.numpy()
    mean = np.average(y, weights=weights)
    return float(mean), float(np.average((y - mean) ** 2, weights=weights))
