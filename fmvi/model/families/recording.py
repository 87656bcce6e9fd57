"""How a response was written down: censored at limits, rounded to a step, or only if it lay in a range."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.errors import InputError, positive_number
from fmvi.data.arrays import locate

LEAST_GAP = 1e-300  # between two log probabilities, so that an interval far out in a tail is unlikely, not impossible
SLACK = 1e-6  # of a step or a limit: what storing y in a file or in float32 may have changed

LogTails = Callable[[Tensor], tuple[Tensor, Tensor]]  # from y to log P(Y ≤ y) and log P(Y > y)


class Recording(NamedTuple):
    """A y at a limit stands for any value beyond it. With a resolution, a y stands for any within half of that.

    A subject whose y was below `least` or above `most` never reached the sample.
    """

    lower: float | None = None
    upper: float | None = None
    resolution: float | None = None
    least: float | None = None
    most: float | None = None

    @classmethod
    def read(cls, limits: Any, resolution: Any, truncated: Any = None) -> "Recording":
        """Check the arguments of `Mixture`."""
        step = None if resolution is None else positive_number(resolution, "resolution")
        return cls(*_ends(limits, "limits"), step, *_ends(truncated, "truncated"))

    @property
    def is_exact(self) -> bool:
        """Whether y is neither censored nor rounded."""
        return self[:3] == (None, None, None)

    @property
    def is_truncated(self) -> bool:
        """Whether some values of y would have kept a subject out of the sample."""
        return self.least is not None or self.most is not None

    @classmethod
    def from_options(cls, options: Mapping[str, float]) -> "Recording":
        """Invert `options`."""
        return cls(*map(options.get, cls._fields))

    @property
    def options(self) -> dict[str, float]:
        """The parts that are given, as a family keeps them. There are none if y is exact."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def check(self, y: np.ndarray) -> None:
        """Raise if a y lies beyond a limit."""
        sides = [(-1, "below"), (1, "above")] * 2
        for limit, (sign, side) in zip((self.lower, self.upper, self.least, self.most), sides, strict=True):
            if limit is not None and (beyond := sign * (y - limit) > SLACK * abs(limit)).any():
                raise InputError(
                    f"y is {y[beyond][0]:g} at {locate(beyond)}, {side} the limit of {limit:g}. Correct one."
                )

    def apply(self, y: Tensor) -> Tensor:
        """Return exact values as they would have been written down. Steps are counted from a limit, or else from 0."""
        if self.resolution is not None:
            origin = self.lower if self.lower is not None else self.upper or 0.0
            y = origin + ((y - origin) / self.resolution).round() * self.resolution
        return y if self.lower is None and self.upper is None else y.clamp(self.lower, self.upper)

    def intervals(self, y: Tensor, least: float | None = None) -> "Intervals":
        """Return what each recorded y stands for.

        Args:
            least: for a positive family, the y up to which all smaller values are counted in its step.
        """
        half, never = (self.resolution or 0.0) / 2, torch.zeros_like(y, dtype=torch.bool)
        at_lower = never if self.lower is None else y <= self.lower + SLACK * abs(self.lower)
        at_upper = never if self.upper is None else y >= self.upper - SLACK * abs(self.upper)
        is_open = at_lower if least is None or not half else at_lower | (y <= least)
        lower, upper = (y - half).masked_fill(is_open, -math.inf), (y + half).masked_fill(at_upper & ~is_open, math.inf)
        return Intervals(
            lower,
            upper,
            torch.full_like(y, self.resolution or 1.0).masked_fill(at_lower | at_upper, 1.0),
            self.resolution is not None,
        )


def _ends(given: Any, what: str) -> tuple[float | None, float | None]:
    ends = (None, None) if given is None else tuple(given) if np.iterable(given) else ()
    if len(ends) != 2 or not all(end is None or (isinstance(end, Real) and end == end) for end in ends):
        raise InputError(f"{what} must be two numbers, or None for no limit, such as (None, 60). It is {given!r}.")
    if not (-math.inf if ends[0] is None else ends[0]) < (math.inf if ends[1] is None else ends[1]):
        raise InputError(f"{what} is {given!r}, but the lower one must come first, and be below the upper.")
    lower, upper = (None if end is None or math.isinf(end) else float(end) for end in ends)
    return lower, upper


class Intervals(NamedTuple):
    """Observations, each of which says that y lies from `lower` to `upper`, (n,). An exact one has equal ends.

    Attributes:
        unit: (n,) the length that its probability is divided by, so that a finely rounded y has about its density.
        are_rounded: whether any has two finite ends that differ. If not, half of the work is saved.
    """

    lower: Tensor
    upper: Tensor
    unit: Tensor
    are_rounded: bool

    @property
    def is_exact(self) -> Tensor:
        """Which observations are single values, (n,)."""
        return self.lower == self.upper

    def log_density(self, log_density: Callable[[Tensor], Tensor], log_tails: LogTails) -> Tensor:
        """Return the log density of an exact observation, and for any other its log probability per `unit`."""
        from_below, to_above = self.lower.isinf(), self.upper.isinf()
        # An infinite end is given a harmless value, since its gradient would still be computed.
        top, bottom = torch.where(to_above, self.lower, self.upper), torch.where(from_below, self.upper, self.lower)
        below_top, above_top = log_tails(top)
        if self.are_rounded:
            below_bottom, above_bottom = log_tails(bottom)
            is_low = below_top < above_bottom  # the nearer tail keeps the digits
            whole, part = torch.where(is_low, below_top, above_bottom), torch.where(is_low, below_bottom, above_top)
            gap = torch.where(from_below | to_above, -1.0, part - whole).clamp(max=-LEAST_GAP)
            inside = whole + (-gap.expm1()).log()
        else:
            inside = log_density(top)
        return torch.where(from_below, below_top, torch.where(to_above, above_top, inside)) - self.unit.log()
