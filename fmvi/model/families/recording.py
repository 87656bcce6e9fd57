"""How a response was written down: censored at limits, rounded to a step, or only if it lay in a range."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from fmvi._utils.errors import InputError, positive_number
from fmvi.data.arrays import locate

SLACK = 1e-6  # of a step or a limit: what storing y in a file or in float32 may have changed

Values = TypeVar("Values", np.ndarray, Tensor)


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

    def is_exact_at(self, y: np.ndarray) -> np.ndarray:
        """Say which recorded values stand only for themselves."""
        return ~(self.at_lower(y) | self.at_upper(y)) & (self.resolution is None)

    def at_lower(self, y: Values) -> Values:
        """Say which values are at the lower limit."""
        return y <= (-math.inf if self.lower is None else self.lower + SLACK * abs(self.lower))

    def at_upper(self, y: Values) -> Values:
        """Say which values are at the upper limit."""
        return y >= (math.inf if self.upper is None else self.upper - SLACK * abs(self.upper))

    def apply(self, y: Tensor) -> Tensor:
        """Return exact values as they would have been written down. Steps are counted from a limit, or else from 0."""
        if self.resolution is not None:
            origin = self.lower if self.lower is not None else self.upper or 0.0
            y = origin + ((y - origin) / self.resolution + 0.5).floor() * self.resolution
        return y if self.lower is None and self.upper is None else y.clamp(self.lower, self.upper)


def _ends(given: Any, what: str) -> tuple[float | None, float | None]:
    ends = (None, None) if given is None else tuple(given) if np.iterable(given) else ()
    if len(ends) != 2 or not all(end is None or (isinstance(end, Real) and end == end) for end in ends):
        raise InputError(f"{what} must be two numbers, or None for no limit, such as (None, 60). It is {given!r}.")
    if not (-math.inf if ends[0] is None else ends[0]) < (math.inf if ends[1] is None else ends[1]):
        raise InputError(f"{what} is {given!r}, but the lower one must come first, and be below the upper.")
    lower, upper = (None if end is None or math.isinf(end) else float(end) for end in ends)
    return lower, upper
