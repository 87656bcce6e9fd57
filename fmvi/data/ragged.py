"""Read curves whose subjects have times of their own, from lists or from a long table."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.errors import FitWarning, InputError
from fmvi.data.arrays import as_array, as_numbers, locate, refuse_infinite, refuse_missing
from fmvi.data.foreign import as_pandas
from fmvi.data.points import Points


def read_lists(values: Any, grids: Any) -> Points:
    """Do the work of `Curves.from_ragged`."""
    all_values, all_times = _lists(values, "values"), _lists(grids, "times")
    if len(all_values) != len(all_times):
        raise InputError(f"There are values for {len(all_values):,} subjects, but times for {len(all_times):,}.")
    for row, (readings, times) in enumerate(zip(all_values, all_times, strict=True)):
        if len(readings) != len(times):
            raise InputError(f"The subject at row {row} has {len(readings):,} values, but {len(times):,} times.")
    subjects = np.arange(len(all_values)).repeat([len(readings) for readings in all_values])
    readings, times = (np.concatenate([np.empty(0), *arrays]) for arrays in (all_values, all_times))
    seen = ~np.isnan(readings)
    if (timeless := seen & np.isnan(times)).any():
        raise InputError(f"The subject at row {subjects[timeless][0]} has a value whose time is missing. Give it one.")
    return Points.gather(subjects[seen], times[seen], readings[seen], len(all_values))


def read_long(table: Any, id_column: str, t: str, value: str, ids: Any) -> Points:
    """Do the work of `Curves.from_long`."""
    table = as_pandas(table)
    if not isinstance(table, pd.DataFrame | Mapping):
        raise InputError(f"The table must be a DataFrame or a dict of columns, not {type(table).__name__}.")
    for name in (id_column, t, value):
        if name not in table:
            raise InputError(f"The table has no column {name!r}, only {[*table]}. Name the right one.")
    owners = as_array(table[id_column], f"Column {id_column!r}")
    times, readings = (_numbers(table[name], f"Column {name!r}") for name in (t, value))
    if not owners.shape == times.shape == readings.shape:
        raise InputError(f"Columns {id_column!r}, {t!r} and {value!r} must be single columns of one length.")
    seen = ~np.isnan(readings)
    refuse_missing(seen & pd.isna(owners), f"Column {id_column!r}")
    refuse_missing(seen & np.isnan(times), f"Column {t!r}")

    wanted = pd.unique(owners[~pd.isna(owners)]) if ids is None else as_array(ids, "ids")
    if wanted.ndim != 1:
        raise InputError("ids must be a list with one id for each subject.")
    refuse_missing(pd.isna(wanted), "ids")
    order, distinct = pd.factorize(wanted)
    subjects = pd.Index(distinct).get_indexer(owners)
    if (strangers := seen & (subjects < 0)).any():
        fault = f"The id {owners[strangers].tolist()[0]!r} at {locate(strangers)} of the table is not among ids"
        if strangers.sum() == seen.sum():
            raise InputError(f"{fault}, and nor is any other. Check that both are text, or both numbers.")
        warnings.warn(f"{fault}, so those rows are not used.", FitWarning, stacklevel=3)
    used = seen & ~strangers
    return Points.gather(subjects[used], times[used], readings[used], len(distinct)).of(order)


def _lists(lists: Any, what: str) -> list[np.ndarray]:
    lists = as_pandas(lists)
    if isinstance(lists, Mapping | str) or not hasattr(lists, "__iter__"):
        raise InputError(f"The {what} must be a list with one list for each subject, not a {type(lists).__name__}.")
    rows = lists.to_numpy() if isinstance(lists, pd.DataFrame) else lists
    return [
        _numbers([] if cells is None else cells, f"The list of {what} of the subject at row {row}")
        for row, cells in enumerate(rows)
    ]


def _numbers(cells: Any, what: str) -> np.ndarray:
    array = as_numbers(cells, what)
    if array.ndim != 1:
        raise InputError(f"{what} must be a list of single values, but has shape {array.shape}.")
    refuse_infinite(array, what)
    return array.astype(np.float64)
