"""Match a value for each subject to a table of visits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.data.data import Data
from fmvi.data.groups import group_keys, read_groups
from fmvi.data.records import Records, numbers_of
from fmvi.data.repeats import changes_within_subjects
from fmvi.data.scalars import Column, label, read_scalars


def for_each_subject(values: Any, subjects: Data, what: str) -> Column:
    """Return values in the order of the data's subjects, (n,), as numbers or categories that may be missing.

    If the subjects have ids, a Series or a dict is matched to them. Anything else goes by position.
    """
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    has_ids = (subjects.visits if isinstance(subjects, Records) else subjects).subjects is not None
    if has_ids and isinstance(values, Mapping):
        values = pd.Series(values).rename_axis("id")
    if has_ids and isinstance(values, pd.Series):
        values = _by_id(values, subjects.subject_ids, what)
    column = read_scalars({what: values}, "The")[what]
    if len(column) != len(subjects):
        raise InputError(
            f"{what} has {len(column):,} rows, but the data has {len(subjects):,} subjects. Give one for each subject."
        )
    return column


def _by_id(series: pd.Series, ids: np.ndarray, what: str) -> pd.Series:
    """Return the entry of each id, or a gap. An index that may hold rows' numbers, and not ids, is refused."""
    labels = read_groups(series.index.to_numpy(), f"The index of {what}")
    assert labels is not None
    keys, wanted = group_keys(labels), group_keys(ids)
    is_named = any(name is not None for name in series.index.names)
    remedy = (
        f"Give it a named index of the ids, as table.set_index('id')[column] does, or pass {what}.to_numpy() if it is "
        "in the order of data.subject_ids."
    )
    if not is_named and _may_count_rows(series.index, wanted):
        raise InputError(f"The index of {what} may only count its rows, so it cannot be matched to the ids. {remedy}")
    # A table of more subjects is fine, if its index has a name and leaves none of these out.
    is_stranger = ~np.isin(keys, wanted)
    if is_stranger.any() and not (is_named and np.isin(wanted, keys).all()):
        raise InputError(
            f"The index of {what} holds {label(labels[is_stranger][0])!r}, which is no subject's id. {remedy} If it "
            f"is of other subjects too, pass {what}.reindex(data.subject_ids)."
        )
    numbers = numbers_of(read_scalars({what: series}, "The")[what])
    if (changes := changes_within_subjects(numbers, keys)).any():
        raise InputError(f"{what} has two values for subject {label(labels[changes][0])!r}. Give it one.")
    known = series.set_axis(keys).dropna()
    return known[~known.index.duplicated()].reindex(wanted)


def _may_count_rows(index: pd.Index, ids: np.ndarray) -> bool:
    """Say whether an index could be the row numbers of a table of subjects, and would then mean other subjects.

    Dropping or sorting rows keeps their numbers, so `table["cost"].dropna()` has such an index too.
    """
    rows = np.arange(len(ids))
    if index.dtype.kind not in "iu" or not index.isin(rows).all() or np.array_equal(ids, rows):
        return False
    is_default = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(ids)))
    return is_default or not np.isin(ids, index).all()
