"""Read scalar covariates, each as numbers or as categories."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.data.arrays import as_array, as_vector, locate
from fmvi.data.foreign import as_pandas

Column: TypeAlias = np.ndarray | pd.Categorical


def read_scalars(scalars: Any, what: str = "Scalar") -> dict[str, Column]:
    """Return each named column as floats, or as categories with text labels. Either may have missing values."""
    if scalars is None:
        return {}
    scalars = as_pandas(scalars)
    if isinstance(scalars, pd.Series) and scalars.name is not None:
        scalars = scalars.to_frame()
    if not isinstance(scalars, pd.DataFrame | Mapping):
        raise InputError(
            f"scalars must be a DataFrame or a dict of columns, not {type(scalars).__name__}, "
            "because columns are matched by name."
        )
    columns: dict[str, Column] = {}
    for name, values in scalars.items():
        if str(name) in columns:
            raise InputError(f"Two {what.lower()}s are named {str(name)!r}. Rename one.")
        columns[str(name)] = _read_column(as_pandas(values), f"{what} {str(name)!r}")
    return columns


def label(value: object) -> str:
    """Return a category's text. 2 and 2.0 are the same category."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def is_missing(column: Column) -> np.ndarray:
    """Say which of a column's values are missing, (n,)."""
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def as_categories(column: Column) -> pd.Categorical:
    """Return a column as categories with text labels, even if it holds numbers."""
    return column if isinstance(column, pd.Categorical) else _labelled(pd.Categorical(column), "A scalar")


def _read_column(values: Any, what: str) -> Column:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return _labelled(pd.Categorical(values), what)
    # NumPy would turn a list of text and NaN into text alone.
    array = np.array(values, dtype=object) if isinstance(values, list | tuple) else as_array(values, what)
    if array.dtype.kind not in "OUS" or array.ndim != 1:
        return as_vector(array, what, gaps=True)
    if array.dtype.kind == "S":
        array = array.astype(str)
    if (categories := _categories(array)) is not None:
        return _labelled(categories, what)
    is_text = np.array([isinstance(cell, str) for cell in array], dtype=bool)
    if is_text.any():
        raise InputError(
            f"{what} mixes numbers with text: {array[is_text][0]!r} at {locate(is_text)}. "
            "Correct that value, or make the whole column text to get categories."
        )
    return as_vector(array, what, gaps=True)


def _categories(cells: np.ndarray) -> pd.Categorical | None:
    """Return cells that are all text or missing. Looking only at the distinct ones is faster."""
    try:
        codes, distinct = pd.factorize(cells, sort=True)
    except TypeError:
        return None
    return pd.Categorical.from_codes(codes, distinct) if pd.api.types.infer_dtype(distinct) == "string" else None


def _labelled(column: pd.Categorical, what: str) -> pd.Categorical:
    labels = [label(category) for category in column.categories]
    if len(set(labels)) < len(labels):
        raise InputError(f"{what} has different categories that read the same as text. Rename them.")
    return pd.Categorical.from_codes(column.codes, labels, ordered=column.ordered)
