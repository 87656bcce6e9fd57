"""What a variational engine hands back."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmvi.model.factors import Factors


class Outcome(NamedTuple):
    """A fitted mean field, with its classes in order.

    Attributes:
        class_sizes: Σ r, (L,).
        start_elbos: the bound that each start reached, on the rows that the starts were raced on.
    """

    q: Factors
    elbo: float
    converged: bool
    history: pd.DataFrame
    class_sizes: np.ndarray
    start_elbos: list[float]
