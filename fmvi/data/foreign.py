"""Other libraries' objects, known by their attributes, so that none of those libraries is needed."""

from typing import Any

import numpy as np

from fmvi._utils.errors import InputError


def as_pandas(value: Any) -> Any:
    """Return a table or a column of Polars or Arrow in pandas, and anything else as it is."""
    if type(value).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return value
    value = value.collect() if hasattr(value, "collect") else value
    return value.to_pandas() if hasattr(value, "to_pandas") else value


def is_functional(value: Any) -> bool:
    """Say whether this is one of scikit-fda's samples."""
    return hasattr(type(value), "dim_codomain") and hasattr(type(value), "to_grid")


def is_irregular(sample: Any) -> bool:
    """Say whether the subjects of a scikit-fda sample have times of their own."""
    return hasattr(sample, "start_indices")


def functional_parts(sample: Any) -> tuple[Any, Any]:
    """Return a scikit-fda sample's values and grid, or if it `is_irregular` a list of each."""
    if sample.dim_codomain != 1:
        raise InputError(
            f"The sample has {sample.dim_codomain} values at each point. Pass each of its coordinates as a curve."
        )
    if is_irregular(sample) and sample.dim_domain == 1:
        values, times = (np.split(part[:, 0], sample.start_indices[1:]) for part in (sample.values, sample.points))
        return values, times
    sample = sample if hasattr(sample, "data_matrix") else sample.to_grid()
    return sample.data_matrix[..., 0], sample.grid_points[0] if sample.dim_domain == 1 else tuple(sample.grid_points)
