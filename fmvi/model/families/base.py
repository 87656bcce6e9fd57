"""A family: named parameters with their priors, and a function from them to a torch distribution."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from fmvi.design.rows import Rows
from fmvi.linalg.dense import double
from fmvi.model.exponential_family import Distributions, LogNormal, Normal
from fmvi.model.families.expectation import Moments, Quadrature
from fmvi.model.families.recording import Recording
from fmvi.model.families.support import REAL, Support
from fmvi.model.families.tails import integrated_tails
from fmvi.model.families.ties import Ties

LARGEST_LOG = 300.0  # so that a mean's square stays within float64
LOG_SCALE = 2.5  # the least prior sd of a location on a log or logit scale. It is that of a scalar in the gate.
SMALLEST_TAIL = 1e-300
MEAN_DRAWS = 64  # for each posterior draw, of which a prediction averages hundreds

_VALIDATION_LOCK = threading.RLock()


class Parameter(NamedTuple):
    """One of a family's parameters. Summaries show it under `label`, raised to `power`.

    The other two fields are for a parameter beyond the location and the spread.

    Attributes:
        is_positive: whether `component` is given its log.
        prior: the mean and the sd of a normal prior on it, or on that log.
    """

    label: str
    power: float = 1.0
    is_positive: bool = False
    prior: tuple[float, float] = (0.0, 2.0)


class Family(ABC):
    """The distribution of one observation within a class. `component` is all that a family has to define.

    Its methods take the parameters on unconstrained scales: the location u, the log spread s, and then any further
    ones in the order of `parameters`. For a positive response u is a log, and for a bounded one a logit. It includes
    any regression, subject effects and log exposure. A family with no spread is given 0 for s.

    Attributes:
        ordered_site, spread_site: the names of the location, which orders the classes, and of the spread.
        parameters: each of them by the name of its Pyro site.
        point_masses: 1 if class 0 has no parameters: it is always zero, or never has the event.
        without_point_mass: the family that this one is with no such class.
        is_event: whether y is always the time of an event, and not only if the data say so.
        default_options: positive constants that the user may set.
        log_spread_prior: the mean and the sd of s. For a real y, the spread is in units of y's sd.
        spread_power: the power of the spread that is like an sd, of y or of its log.
        options: a value for each of `default_options`, and the `Recording.options`.
        n_levels: those of a categorical or an ordinal outcome.
    """

    name: str
    support: Support = REAL
    ordered_site: str
    spread_site: str | None = None
    parameters: dict[str, Parameter]
    default_classes: ClassVar[int] = 2
    point_masses: int = 0
    without_point_mass: str | None = None
    is_event: ClassVar[bool] = False
    has_levels: ClassVar[bool] = False
    default_options: ClassVar[dict[str, float]] = {}
    log_spread_prior: ClassVar[tuple[float, float]] = (1.0, 2.0)
    spread_power: ClassVar[float] = 1.0

    def __init__(self, options: Mapping[str, float] | None = None, n_levels: int = 0) -> None:
        self.options = self.default_options | dict(options or {})
        self.recording = Recording.from_options(self.options)
        self.n_levels = n_levels

    @abstractmethod
    def component(self, u: Tensor, s: Tensor) -> Any:
        """Return the distribution of y, from Pyro or torch. It gives the density, the tails, the mean and samples."""

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *further: Tensor) -> Tensor:
        """Return the log density of y. The arguments broadcast. A formula of the family's own may be faster."""
        with unvalidated():
            return self.component(u, s, *further).log_prob(y)

    def expected_log_component(self, y: Tensor, parameters: Sequence[Moments], average: Quadrature) -> Tensor:
        """Return its expectation over normal parameters. A family that has it in closed form needs no `average`."""
        return average(partial(self.log_component, y), parameters)

    def log_tails(self, y: Tensor, u: Tensor, s: Tensor, *further: Tensor) -> tuple[Tensor, Tensor]:
        """Return log P(Y ≤ y) and log P(Y > y), for a continuous y that is censored, rounded or truncated.

        They come from the distribution's `cdf`, so the second has no digits left below about 10⁻¹⁶. If it has none,
        its density is integrated.
        """
        try:
            with unvalidated():
                below = self.component(u, s, *further).cdf(y)
        except NotImplementedError:
            return integrated_tails(lambda at: self.log_component(at, u, s, *further), self.support, y, u, s, *further)
        return below.clamp(min=SMALLEST_TAIL).log(), (1 - below).clamp(min=SMALLEST_TAIL).log()

    def mean(self, u: Tensor, s: Tensor, *further: Tensor) -> Tensor:
        """Return the mean of y. If it has no formula it is sampled, and if it has no value the location stands in."""
        with unvalidated():
            distribution = self.component(u, s, *further)
            try:
                mean = distribution.mean
            except NotImplementedError:
                with torch.random.fork_rng(devices=[]):
                    torch.default_generator.manual_seed(0)
                    mean = sum(distribution.sample() for _ in range(MEAN_DRAWS)) / MEAN_DRAWS
        return mean if mean.sum().isfinite() else mean.where(mean.isfinite(), self.support.from_location(u))

    def with_exposure(self, parameters: Sequence[Moments], exposure: Tensor | None) -> list[Moments]:
        """Return the parameters of observations that have these exposures."""
        (u, variance), *others = parameters
        if exposure is not None:
            u = u + exposure.log()
        if self.support.is_positive:
            u = u.clamp(-LARGEST_LOG, LARGEST_LOG)
        return [Moments(u, variance), *others]

    @property
    def has_mass_at_zero(self) -> bool:
        """Whether class 0 is the zeros of a continuous y, which no component can give."""
        return bool(self.point_masses) and not self.support.is_count and not self.is_event

    @property
    def further(self) -> list[str]:
        """The names of its parameters beyond the location and the spread."""
        return [site for site in self.parameters if site not in (self.ordered_site, self.spread_site)]

    def default_priors(self, sample: Rows, n_components: int, ties: Ties | None) -> Distributions:
        """Return normal and log-normal priors that are diffuse on the scale of y, by site.

        Args:
            sample: a row for each observation.
            ties: if each component is to have a spread of its own, the tied values that it must not close in on.
        """
        y, ones = sample.response, sample.response.new_ones(n_components)
        if self.support.is_positive:
            logs = (y / exposure_of(sample))[y > 0].log()
            centre = math.log(sample.weighted(y).sum() / sample.weighted(exposure_of(sample)).sum())
            reach = max(float(logs.max() - logs.min()) / 2, LOG_SCALE)
            location: Normal = LogNormal(ones * centre, ones * reach**2)
        else:
            y = self.support.to_location(y)
            location = Normal(ones * response_moments(sample.replace(y=y))[0], ones * (y.max() - y.min()) ** 2)
        priors: Distributions = {self.ordered_site: location}

        shape = double(1.0) if ties is None else ones
        if self.spread_site:
            mean, sd = self.log_spread_prior
            mean += math.log(self.unit(sample))
            variance = sd**2
            if ties is not None and not self.support.is_count:
                safe = ties.on_scale_of(self.support).log_normal_variance(self.spread_power * mean)
                variance = min(variance, safe / self.spread_power**2)
            priors[self.spread_site] = LogNormal(shape * mean, shape * variance)
        for site in self.further:
            kind = LogNormal if self.parameters[site].is_positive else Normal
            mean, sd = self.parameters[site].prior
            priors[site] = kind(shape * mean, shape * sd**2)
        return priors

    def plain_priors(self, sample: Rows, n_components: int, ties: Ties | None) -> Distributions:
        """Return those for one y with no regression. The paper's two families have conjugate ones there."""
        return self.default_priors(sample, n_components, ties)

    def conjugate_predictive(self, q: Distributions, rows: Rows) -> Tensor:
        """Return log E f(y) under conjugate factors, (K, n). Only a family whose priors are conjugate needs it."""
        raise NotImplementedError

    def unit(self, sample: Rows) -> float:
        """Return the size of an ordinary change in u: the sd of a real y, and otherwise 1."""
        return response_moments(sample)[1] ** 0.5 if self.support.is_real else 1.0


@contextmanager
def unvalidated() -> Iterator[None]:
    """Make and use distributions without torch's checks.

    A line search may try parameters that overflow. It needs a NaN there, and no error. The checks would also wait for
    the device. The switch is global, so threads take turns.
    """
    with _VALIDATION_LOCK:
        was_validated = _is_validating()
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(was_validated)


def _is_validating() -> bool:
    """Say whether torch checks its distributions. It has a public switch for that, but no way to read it."""
    try:
        torch.distributions.Exponential(torch.zeros((), device="cpu"))
    except ValueError:
        return True
    return False


def response_moments(rows: Rows) -> tuple[float, float]:
    """Return the mean and the variance of y."""
    y = rows.response.numpy()
    weights = None if rows.weights is None else rows.weights.numpy()
    mean = np.average(y, weights=weights)
    return float(mean), float(np.average((y - mean) ** 2, weights=weights))


def exposure_of(rows: Rows) -> Tensor:
    """Return each row's exposure, which is 1 if there is none."""
    return torch.ones_like(rows.response) if rows.exposure is None else rows.exposure
