"""The responses that a family allows."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate

LARGEST_COUNT = 1e9  # beyond it, y log λ − log y! loses the digits that the ELBO needs


class Support(NamedTuple):
    """A set of values, and the scale on which a family's location u stands for them.

    Attributes:
        is_positive: whether the location's site is positive, and u is its log.
        needs: the values, in words.
        has_trials: whether they are successes, so that the location is their odds.
        bounds: the ends of a bounded continuous y. Then u is the logit of its place between them.
    """

    is_positive: bool
    is_count: bool
    needs: str
    has_zero: bool = True
    has_trials: bool = False
    bounds: tuple[float, float] | None = None

    @property
    def is_real(self) -> bool:
        """Whether u is on the scale of y itself."""
        return not (self.is_positive or self.bounds or self == LEVELS)

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the largest y, which may be infinite."""
        return self.bounds or (0.0 if self.is_positive else -math.inf, math.inf)

    def to_location(self, y: Tensor) -> Tensor:
        """Return values on the scale of u. For successes, they are shares of the trials."""
        if self.bounds or self.has_trials:
            lower, upper = self.bounds or (0.0, 1.0)
            return ((y - lower) / (upper - lower)).logit(1e-12)
        return y.clamp(min=1e-300).log() if self.is_positive else y

    def from_location(self, u: Tensor) -> Tensor:
        """Invert `to_location`."""
        if self.bounds or self.has_trials:
            lower, upper = self.bounds or (0.0, 1.0)
            return lower + (upper - lower) * u.sigmoid()
        return u.exp() if self.is_positive else u

    def log_slope(self, u: Tensor) -> Tensor:
        """Return the log of the derivative of `from_location`, for a continuous y."""
        if self.bounds:
            return math.log(self.bounds[1] - self.bounds[0]) + u + 2 * torch.nn.functional.logsigmoid(-u)
        return u * self.is_positive

    def check(self, family: str, y: np.ndarray, exposure: np.ndarray | None, is_rounded: bool = False) -> None:
        """Raise `InputError` if a finite response is impossible."""
        faults = {"negative": y < 0} if self.is_positive else {}
        if self.bounds:
            lower, upper = self.bounds
            faults["out of range"] = (y < lower) | (y > upper) if is_rounded else (y <= lower) | (y >= upper)
        if not self.has_zero and not is_rounded and (zeros := y == 0).any():
            other = f"Use {Remedy('family', f'zero_{family}')}" if family in ("gamma", "lognormal") else "Correct it"
            raise InputError(
                f"y is 0 at {locate(zeros)}, but the {family} family needs {self.needs}. {other}, "
                "or if small values were rounded to 0, give the resolution."
            )
        if self.is_count:
            faults |= {"fractional": y > np.floor(y), "too large": y > LARGEST_COUNT}
        for fault, flagged in faults.items():
            if flagged.any():
                raise InputError(
                    f"y is {fault} ({float(y[flagged][0])!r}) at {locate(flagged)}, but the {family} family needs "
                    f"{self.needs}. Correct it, or use {Remedy('family', 'normal')}."
                )
        if exposure is not None and not self.is_count:
            raise InputError(f"exposure is for counts, and the {family} family has none. Leave it out.")
        if exposure is not None and (impossible := (exposure == 0) & (y > 0)).any():
            raise InputError(f"y is above zero at {locate(impossible)}, where the exposure is 0. Correct one of them.")
        if self.has_trials and exposure is not None and (fractional := exposure != np.floor(exposure)).any():
            raise InputError(
                f"exposure is fractional at {locate(fractional)}, but it is a binomial's number of trials."
            )
        if self.has_trials and (beyond := y > (1 if exposure is None else exposure)).any():
            raise InputError(
                f"y is {y[beyond][0]:g} at {locate(beyond)}, above its trials. Give their number as exposure."
            )


def between(lower: float, upper: float) -> Support:
    """Return the support of a continuous y that lies strictly between two numbers, such as a beta's."""
    return Support(False, False, f"values between {lower:g} and {upper:g}", bounds=(lower, upper))


REAL = Support(False, False, "real numbers")
LEVELS = Support(False, False, "levels")  # their positions. Their location is a logit.
POSITIVE = Support(True, False, "values of zero or more")
ABOVE_ZERO = Support(True, False, "values above zero", has_zero=False)
SUCCESSES = Support(True, True, "whole numbers of successes", has_trials=True)
COUNTS = Support(True, True, f"counts: whole numbers from 0 to {LARGEST_COUNT:,.0f}")
