"""One outcome's observations as flat vectors. Censoring, rounding and truncation are written here, for all families.

Each observation says that y is some value, or that it lies in an interval. They are sorted into a few kinds, so that
none pays for a tail that it does not need.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from fmvi.linalg.indexed import Matrix
from fmvi.model.families import Family
from fmvi.model.families.expectation import Moments, Quadrature
from fmvi.model.families.tails import log_complement

LEAST_GAP = 1e-300  # between two log probabilities, so that an interval far out in a tail is unlikely, not impossible

End = Tensor | float | None  # of some intervals: one for each, one for all, or none if they are open on that side


class Kind(NamedTuple):
    """Observations of one kind. Exact ones have the same tensor for both ends.

    Attributes:
        places: their positions among the N visits, or None for all of them.
        mask: (N,) stands in for `places` on a device, where finding those would wait for it.
        n_counts: for counts, how many probabilities make up an interval, or what lies below an open one.
        repeats: if the ends are only those of the distinct intervals, which of them each observation has.
        log_unit: what their log probability is reduced by, so that a finely rounded y has about its density.
        sign: −1 for the range that y is truncated to, whose probability divides the likelihood.
    """

    places: Tensor | None
    mask: Tensor | None
    lower: Tensor | None
    upper: Tensor | None
    exposure: Tensor | None
    n_counts: int
    repeats: Tensor | None = None
    log_unit: float = 0.0
    sign: int = 1

    def log_likelihood(self, family: Family, parameters: Sequence[Moments], average: Quadrature) -> Tensor:
        """Return each observation's log likelihood, or its expectation if the parameters have variances."""
        location = Moments(*(_at(moment, self.places) for moment in parameters[0]))
        parameters = family.with_exposure([location, *parameters[1:]], self.exposure)
        if self.lower is not self.upper:
            mass = _log_mass_of_counts if family.support.is_count else _log_mass
            log_mass = self.sign * average(partial(mass, family, self), parameters) - self.log_unit
            return _at(log_mass, self.repeats)
        assert self.lower is not None
        if location.variance is None:
            return family.log_component(self.lower, *(parameter.mean for parameter in parameters))
        return family.expected_log_component(self.lower, parameters, average)


@dataclass(frozen=True)
class Observations:
    """What one outcome reads of n subjects, who have N visits between them. Each vector is (N,).

    Attributes:
        subject: each visit's subject, or None if each subject has one visit.
        y: NaN where it is unobserved, or None if it is yet to be drawn.
        filler: a value that y could take.
        has_gaps: whether y may be unobserved at all.
        censored: where follow-up ended before the event.
        z, common, w: the columns of its regression, (N or n, R), of the slopes that the classes share, (N, C), and of
            its subject effects, (N, q).
    """

    family: Family
    n_subjects: int
    subject: Tensor | None
    y: Tensor | None
    filler: float
    has_gaps: bool = False
    exposure: Tensor | None = None
    censored: Tensor | None = None
    z: Matrix | None = None
    common: Tensor | None = None
    w: Tensor | None = None

    def __len__(self) -> int:
        return self.n_subjects if self.subject is None else len(self.subject)

    @cached_property
    def is_seen(self) -> Tensor:
        """Where y was observed."""
        assert self.y is not None
        return ~self.y.isnan()

    @cached_property
    def filled(self) -> Tensor:
        """y, with the filler where it was not observed."""
        assert self.y is not None
        return self.y.nan_to_num(self.filler) if self.has_gaps else self.y

    @cached_property
    def is_at_point_mass(self) -> Tensor:
        """Where class 0 could have given y, if that class is always zero or never has the event."""
        if not self.family.is_event:
            return self.filled == 0
        return torch.zeros_like(self.is_seen) if self.censored is None else self.censored

    def total(self, values: Tensor) -> Tensor:
        """Return each subject's sum, (…, n), of values at the visits, (…, N)."""
        if self.subject is None:
            return values
        return values.new_zeros((*values.shape[:-1], self.n_subjects)).index_add(-1, self.subject, values)

    def at_visits(self, values: Tensor) -> Tensor:
        """Return the subjects' values, (…, n), at each of their visits, (…, N)."""
        return _at(values, self.subject)

    def log_likelihood(self, parameters: Sequence[Moments], average: Quadrature) -> Tensor:
        """Return each visit's log likelihood, (…, N), or its expectation if the parameters have variances.

        An unobserved y gives 0.
        """
        parts = []
        for kind in self._kinds:
            values = kind.log_likelihood(self.family, parameters, average)
            shape = (*values.shape[:-1], len(self))
            if kind.places is not None:
                values = values.expand(*shape[:-1], len(kind.places))
                values = values.new_zeros(shape).index_add(-1, kind.places, values)
            elif kind.mask is not None:
                values = values.where(kind.mask, 0.0)
            parts.append(values if values.shape == shape else values.expand(shape))
        return reduce(torch.add, parts)

    def with_point_mass(self, log_density: Tensor) -> Tensor:
        """Turn the components' log densities, (E, K, n), into the classes', (E, L, n)."""
        if not self.family.point_masses:
            return log_density
        if self.family.has_mass_at_zero:
            log_density = log_density + self._ruled_out[1]
        return torch.cat([self._ruled_out[0].expand(len(log_density), 1, -1), log_density], dim=1)

    @cached_property
    def _ruled_out(self) -> Tensor:
        """0 or −∞, (2, n): −∞ for subjects with a visit that is not at the point mass, and then with one that is."""
        flags = torch.stack([~self.is_at_point_mass, self.is_at_point_mass]) & self.is_seen
        return (self.total(flags.double()) == 0).double().log()

    @cached_property
    def _kinds(self) -> list[Kind]:
        """The observations, sorted into exact ones and each kind of interval."""
        support, recording = self.family.support, self.family.recording
        y = self.filled
        if not (self.has_gaps or self.family.has_mass_at_zero or recording.options):
            return [Kind(None, None, y, y, self.exposure, 0)]
        step = recording.resolution or 0.0
        half = (step or support.is_count) / 2  # of the gap between two recorded values, which for counts is 1
        least, most = self._range(half)
        is_seen = self.is_seen & (y != 0) if self.family.has_mass_at_zero else self.is_seen

        # An observation is of the first kind whose condition it meets.
        cases: list[tuple[Tensor, End, End, float]] = []
        if self.censored is not None:
            # A time that was rounded to 0 is censored in the middle of that step.
            cases.append((self.censored, y.clamp(min=support.ends[0] + step / 4), most, 0.0))
        if recording.lower is not None:
            cases.append((recording.at_lower(y), None, recording.lower + half, 0.0))
        if recording.upper is not None:
            cases.append((recording.at_upper(y), recording.upper - half, None, 0.0))
        if not step:
            cases.append((is_seen, y, y, 0.0))
        elif support.is_count:
            cases.append((is_seen, (y - half).clamp(min=0), y + half, 0.0))
        else:
            # A component's y is never rounded to a point mass, so its first step takes in all that lies below.
            is_first = y - half <= support.ends[0] + 0.75 * step * self.family.has_mass_at_zero
            if not support.is_real:
                cases.append((is_first, None, y + half, math.log(step)))
            if support.bounds:
                cases.append((y + half >= support.ends[1], y - half, None, math.log(step)))
            cases.append((is_seen, y - half, y + half, math.log(step)))

        kinds = []
        is_left = is_seen
        for condition, lower, upper, log_unit in cases:
            kinds.append(self._kind(is_left & condition, lower, upper)._replace(log_unit=log_unit))
            is_left = is_left & ~condition
        if least is not None or most is not None:
            kinds.append(self._kind(is_seen, least, most)._replace(sign=-1))
        return [kind for kind in kinds if kind.places is None or len(kind.places)] or kinds[-1:]

    def _range(self, half: float) -> tuple[float | None, float | None]:
        """Return the ends of the exact values that reach the sample. An end that rules nothing out is None."""
        support = self.family.support
        least, most = self.family.recording.least, self.family.recording.most
        if least is not None:
            least = (math.ceil(least) if support.is_count else least) - half
        if most is not None:
            most = (math.floor(most) if support.is_count else most) + half
        if least is not None and least <= support.ends[0]:
            least = None
        if most is not None and most >= support.ends[1]:
            most = None
        return least, most

    def _kind(self, mask: Tensor, lower: End, upper: End) -> Kind:
        """Return the observations that a mask picks out."""
        can_select = mask.device.type == "cpu" and not torch.jit.is_tracing()
        places = mask.nonzero()[:, 0] if can_select and not mask.all() else None
        distinct = places
        repeats = None
        is_alike = all(part is None for part in (self.exposure, self.z, self.common, self.w))
        if can_select and is_alike and lower is not upper:  # a rounded y has few values, and each needs its tails once
            every = mask.nonzero()[:, 0]
            values, repeats = self.filled[every].unique(return_inverse=True)
            distinct = every.new_zeros(len(values)).scatter_(0, repeats, every)

        def picked(end: End) -> Tensor | None:
            if not isinstance(end, Tensor):
                return None if end is None else self.filled.new_full((), end)
            # An observation that is masked still has a gradient, so it needs a harmless value.
            return _at(end, distinct) if can_select else end.where(mask, self.filler)

        first = picked(lower)
        second = first if upper is lower else picked(upper)
        # Counts are summed over a step, or between fixed ends, or from 0 up to the only end.
        fixed = [0.0, *(end for end in (lower, upper) if isinstance(end, float))]
        width = fixed[-1] - fixed[-2] if len(fixed) > 1 else self.family.recording.resolution
        n_counts = math.ceil(width or 0)
        return Kind(places, None if can_select else mask, first, second, _at(self.exposure, places), n_counts, repeats)


def _at(values: Tensor | None, places: Tensor | None) -> Tensor:
    """Return some entries of the last axis. Values that are the same for all of them are left as they are."""
    if values is None or places is None or values.shape[-1] == 1:
        return values  # type: ignore[return-value]
    return values.index_select(-1, places)


def _log_mass(family: Family, kind: Kind, *parameters: Tensor) -> Tensor:
    """Return log P(lower < Y ≤ upper). The difference is taken in the nearer tail, which keeps the digits."""
    if kind.upper is None:
        assert kind.lower is not None
        return family.log_tails(kind.lower, *parameters)[1]
    below_upper, above_upper = family.log_tails(kind.upper, *parameters)
    if kind.lower is None:
        return below_upper
    below_lower, above_lower = family.log_tails(kind.lower, *parameters)
    is_low = below_upper < above_lower
    whole = torch.where(is_low, below_upper, above_lower)
    part = torch.where(is_low, below_lower, above_upper)
    return whole + log_complement(part - whole, LEAST_GAP)


def _log_mass_of_counts(family: Family, kind: Kind, *parameters: Tensor) -> Tensor:
    """Return log P(lower ≤ Y < upper), by summing whichever side is finite."""
    if kind.upper is None:
        return log_complement(_log_mass_of_counts(family, kind._replace(lower=None, upper=kind.lower), *parameters))
    counts = torch.arange(kind.n_counts, dtype=torch.float64, device=kind.upper.device)
    counts = counts.view(-1, *[1] * max(parameter.ndim for parameter in parameters))
    if kind.lower is not None:
        counts = counts + kind.lower.ceil()
    return family.log_component(counts, *parameters).masked_fill(counts >= kind.upper, -1e300).logsumexp(0)
