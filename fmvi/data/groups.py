"""Labels of the herds, days or people that subjects share."""

from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.data.arrays import as_array, locate
from fmvi.data.foreign import as_pandas
from fmvi.data.scalars import label

WHOLE_FLOATS = 2.0**53


def read_groups(values: Any, what: str = "groups") -> np.ndarray | None:
    """Return a label for each subject, (n,). Any labels will do, but none may be missing."""
    if values is None:
        return None
    values = as_pandas(values)
    if isinstance(values, str):
        raise InputError(f"{what} needs a label for each subject, not the name {values!r}. Pass the column itself.")
    # NumPy would turn a list of text and NaN into text alone, and a list of pairs into a table.
    labels = pd.Series(values).to_numpy() if isinstance(values, list | tuple) else as_array(values, what)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim != 1:
        raise InputError(f"{what} needs one label for each subject, but has shape {labels.shape}. Pass one column.")
    missing = pd.isna(labels)
    if labels.dtype.kind in "OU":
        try:
            missing |= pd.Series(labels).isin([""]).to_numpy()
            pd.unique(labels)
        except TypeError as error:
            raise InputError(f"{what} holds a value that cannot be a label ({error}). Use numbers or text.") from error
    if missing.any():
        raise InputError(f"{what} has no label at {locate(missing)}. Give it one, of its own if it stands alone.")
    return labels.copy()


def group_keys(labels: np.ndarray) -> np.ndarray:
    """Return a whole number for each label, (n,), the same in every batch and process. 2, 2.0 and "2" agree."""
    if labels.dtype.kind in "iu":
        return labels.astype(np.int64)
    if labels.dtype.kind in "Mm":
        labels = labels.astype(f"{labels.dtype.kind}8[us]")
        return labels.astype(np.int64)
    codes, distinct = pd.factorize(labels)
    if distinct.dtype.kind == "f" and (np.abs(distinct) < WHOLE_FLOATS).all() and not (distinct % 1).any():
        return labels.astype(np.int64)
    texts = pd.Series([label(value) for value in distinct], dtype=object)
    keys = pd.util.hash_array(texts.to_numpy(), categorize=False).astype(np.int64)
    is_number = texts.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").to_numpy(dtype=bool)
    keys[is_number] = texts[is_number].astype(np.int64)
    return keys[codes]
