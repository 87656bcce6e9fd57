"""The responses that a family allows."""

from typing import NamedTuple

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate

LARGEST_COUNT = 1e9  # beyond it, y log λ − log y! loses the digits that the ELBO needs


class Support(NamedTuple):
    """A set of values, and its description."""

    is_positive: bool
    is_count: bool
    needs: str

    def check(self, family: str, y: np.ndarray, exposure: np.ndarray | None) -> None:
        """Raise `InputError` if a finite response is impossible."""
        faults = {"negative": y < 0} if self.is_positive else {}
        if self.is_count:
            faults |= {"fractional": y != np.floor(y), "too large": y > LARGEST_COUNT}
        for fault, flagged in faults.items():
            if flagged.any():
                raise InputError(
                    f"y is {fault} ({float(y[flagged][0])!r}) at {locate(flagged)}, but the {family} family needs "
                    f"{self.needs}. Correct it, or use family='normal'."
                )
        if exposure is not None and not self.is_count:
            raise InputError(f"exposure is for counts, and the {family} family has none. Leave it out.")
        if exposure is not None and (impossible := (exposure == 0) & (y > 0)).any():
            raise InputError(f"y is above zero at {locate(impossible)}, where the exposure is 0. Correct one of them.")


REAL = Support(False, False, "real numbers")
POSITIVE = Support(True, False, "values of zero or more")
COUNTS = Support(True, True, f"counts: whole numbers from 0 to {LARGEST_COUNT:,.0f}")
