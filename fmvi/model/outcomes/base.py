"""One outcome of a subject's record. Arrays are (K, E, n, T): components, fits or draws, subjects and visits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.design.visits import EFFECTS, OUTCOMES, REGRESSORS
from fmvi.model.families.support import REAL, Support

# The uses of an outcome's sites.
LOCATION, SPREAD, ROOT, GAPS, SLOPES, LATER_ODDS = "location", "spread", "root", "gaps", "slopes", "later odds"


class Moments(NamedTuple):
    """A site's unconstrained values, (K or 1, E, m). Under q they have variances, and slopes a covariance."""

    mean: Tensor
    variance: Tensor | None = None


Values = Mapping[str, Moments]  # by use


class Visits(NamedTuple):
    """What one outcome reads of some rows.

    Attributes:
        is_seen: (n, T) where it was observed.
        rows: with y and any exposure as (n, T). Where it was not observed, y has a harmless value.
        z, w: the columns of its regression, (n, T, R), and of its subject effects, (n, T, q), if it has any.
    """

    is_seen: Tensor
    rows: Rows
    z: Tensor | None
    w: Tensor | None

    def total(self, values: Tensor) -> Tensor:
        """Return each subject's sum over the visits at which it was observed."""
        return torch.where(self.is_seen, values, 0.0).sum(-1)


@dataclass(frozen=True)
class Outcome(ABC):
    """An outcome's distribution within the classes. Its fields are all JSON values.

    Attributes:
        number: its place among the outcomes.
        prefix: what the names of its parameters begin with.
        sites: the site for each use.
        options: its family's, with its `Recording.options`, and `CENSORED` if the data's censoring is its own.
        unit: the size of an ordinary change in its location.
        filler: a value that it could take.
        levels: those of a categorical or an ordinal one.
        random, scaling: as an `OutcomeEncoder` has them.
    """

    name: str
    family: str
    number: int
    prefix: str
    sites: dict[str, str]
    options: dict[str, float]
    unit: float
    filler: float
    levels: list[str]
    random: list[str]
    scaling: list[list[float]]

    @property
    def point_masses(self) -> int:
        """1 if class 0 has no parameters: it is always zero, or cured."""
        return 0

    @property
    def support(self) -> Support:
        """The values that it can take."""
        return REAL

    @property
    def is_event(self) -> bool:
        """Whether it is the time of an event."""
        return False

    @property
    def location_label(self) -> str:
        """What summaries call the scale that its regression acts on."""
        return LOCATION

    @abstractmethod
    def log_density(self, values: Values, rows: Rows) -> Tensor:
        """Return each subject's log density, or under q its expectation, (K, E, n)."""

    @abstractmethod
    def mean(self, location: Tensor, own: Mapping[str, Tensor], visits: Visits) -> Tensor:
        """Return its mean at some locations, (…, n, T, 1), or its levels' probabilities, (…, n, T, levels).

        Args:
            own: the values of its sites by use, (…, n or 1, m).
        """

    @abstractmethod
    def sample(self, location: Tensor, own: Mapping[str, Tensor], visits: Visits) -> Tensor:
        """Return new values, (…, n, T), for the arguments of `mean`."""

    def derived(self, own: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return what summaries show beside its plain sites, by label, each (K or 1, S), from values (K or 1, S, m)."""
        return {}

    def cost(self) -> int:
        """Return about how many values its density takes at one visit."""
        return 1

    def with_point_mass(self, log_density: Tensor, rows: Rows) -> Tensor:
        """Turn the components' log densities into the classes'."""
        return log_density

    def visits(self, rows: Rows) -> Visits:
        """Return its part of the rows."""
        y = rows.extras[OUTCOMES][..., self.number]
        z, w = (rows.extras.get(f"{part} {self.number}") for part in (REGRESSORS, EFFECTS))
        own = Rows.replace(rows, y=y.nan_to_num(self.filler), exposure=None)
        return Visits(~y.isnan(), own, None if z is None else z.double(), None if w is None else w.double())


def location_moments(values: Values, visits: Visits) -> tuple[Tensor, Tensor | None]:
    """Return the mean and any variance of each visit's location, with no subject effects, (K, E, n or 1, T or 1)."""
    mean, variance = (None if moment is None else moment[..., None] for moment in values[LOCATION])
    assert mean is not None
    if visits.z is None:
        return mean, variance
    (slopes, covariance), z, shape = values[SLOPES], visits.z.flatten(0, 1), visits.is_seen.shape
    mean = mean + (slopes @ z.T).unflatten(-1, shape)
    if variance is None or covariance is None:
        return mean, None
    return mean, variance + ((covariance @ z.T) * z.T).sum(-2).unflatten(-1, shape)


def lower_triangle(entries: Tensor, size: int) -> Tensor:
    """Return matrices, (…, size, size), from their entries on and below the diagonal, row by row."""
    rows, columns = torch.tril_indices(size, size, device=entries.device)
    return (
        entries.new_zeros((*entries.shape[:-1], size * size))
        .index_copy(-1, rows * size + columns, entries)
        .unflatten(-1, (size, size))
    )
