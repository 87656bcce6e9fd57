"""The table of how far subjects' curves lie from those in training."""

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, require_data
from fmvi.design.curve_warnings import distances
from fmvi.design.encoder import Encoder
from fmvi.design.strangers import FEWEST_CURVES


def distance_table(encoder: Encoder, data: Data) -> pd.DataFrame:
    """Do the work of `Fit.distances`."""
    require_data(data)
    known = {name: domain for name, domain in encoder.domains.items() if domain.subspace is not None}
    if not known:
        raise InputError(
            f"Distances need a fit that this release has made, with a curve that differs between {FEWEST_CURVES} or "
            "more subjects."
        )
    present = {name: domain for name, domain in known.items() if name in data.curves} or known
    values = np.concatenate([distances(domain, data) for domain in present.values()])
    table = {"row": np.tile(np.arange(len(data)), len(present)), "curve": np.repeat([*present], len(data))}
    return pd.DataFrame(
        table | {"within": values[:, 0], "beyond": values[:, 1], "is_stranger": (values > 1).any(axis=1)}
    )
