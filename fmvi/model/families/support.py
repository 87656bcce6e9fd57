"""The responses that a family allows."""

from typing import NamedTuple

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate

LARGEST_COUNT = 1e9  # beyond it, y log λ − log y! loses the digits that the ELBO needs


class Support(NamedTuple):
    """A set of values, and its description."""

    is_positive: bool
    is_count: bool
    needs: str
    has_zero: bool = True
    has_trials: bool = False

    def check(self, family: str, y: np.ndarray, exposure: np.ndarray | None, is_rounded: bool = False) -> None:
        """Raise `InputError` if a finite response is impossible."""
        faults = {"negative": y < 0} if self.is_positive else {}
        if not self.has_zero and not is_rounded and (zeros := y == 0).any():
            other = f"Use {Remedy('family', f'zero_{family}')}" if family in ("gamma", "lognormal") else "Correct it"
            raise InputError(
                f"y is 0 at {locate(zeros)}, but the {family} family needs {self.needs}. {other}, "
                "or if small values were rounded to 0, give the resolution."
            )
        if self.is_count:
            faults |= {"fractional": y != np.floor(y), "too large": y > LARGEST_COUNT}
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


REAL = Support(False, False, "real numbers")
POSITIVE = Support(True, False, "values of zero or more")
ABOVE_ZERO = Support(True, False, "values above zero", has_zero=False)
SUCCESSES = Support(True, True, "whole numbers of successes", has_trials=True)
COUNTS = Support(True, True, f"counts: whole numbers from 0 to {LARGEST_COUNT:,.0f}")
