"""Which times are those of events, which are censored, and when follow-up began."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import as_vector, locate
from fmvi.data.groups import group_keys
from fmvi.data.scalars import Column, is_missing


def read_censored(
    censored: Any, event: Any, subjects: np.ndarray | None, outcomes: Iterable[Column]
) -> np.ndarray | None:
    """Return which rows' times are censored, (n,), from either of `Data`'s arguments, or None if it has neither.

    A row may lack its status if it has no outcome, or if the status is the subject's and another visit gives it.
    """
    if censored is not None and event is not None:
        raise InputError(f"{Remedy('event')} is the opposite of {Remedy('censored')}. Pass only one of them.")
    if censored is None and event is None:
        return None
    what = "censored" if event is None else "event"
    status = as_vector(censored if event is None else event, what, gaps=True)
    if (wrong := ~np.isnan(status) & (status != 0) & (status != 1)).any():
        raise InputError(f"{what} holds {status[wrong][0]:g} at {locate(wrong)}. Give true or false, or 1 or 0.")
    if np.isnan(status).any():
        status = _from_other_visits(status, subjects)
        _require(status, outcomes, what, "Say whether the event happened.")
    return status == (1 if event is None else 0)


def read_entry(entry: Any, subjects: np.ndarray | None, outcomes: Iterable[Column]) -> np.ndarray | None:
    """Return the times of entry, (n,), or None. A row may lack one where it may lack its status."""
    if entry is None:
        return None
    times = as_vector(entry, "entry", gaps=True)
    if np.isnan(times).any():
        times = _from_other_visits(times, subjects)
        _require(times, outcomes, "entry", "Give 0 for a subject who was followed from the start.")
    return times


def check_entry(times: np.ndarray, entry: np.ndarray, subjects: np.ndarray | None) -> None:
    """Raise unless each time to an event, (n,), comes after its entry, and no row continues another."""
    if (is_early := times < entry).any():
        raise InputError(
            f"The time is {times[is_early][0]:g} at {locate(is_early)}, before its {Remedy('entry')} at "
            f"{entry[is_early][0]:g}. Count both from the same origin, such as the diagnosis, and not y from the entry."
        )
    if subjects is None:
        return
    keys = group_keys(subjects)
    is_continued = (times > entry) & pd.MultiIndex.from_arrays([keys, entry]).isin([*zip(keys, times, strict=True)])
    if is_continued.any():
        raise InputError(
            f"{Remedy('entry')} at {locate(is_continued)} is where another row of its subject ends, as in a table of "
            "start and stop times. Give each subject one row, with its first start and its last stop."
        )


def _from_other_visits(status: np.ndarray, subjects: np.ndarray | None) -> np.ndarray:
    """Give each row its subject's status, if no subject has two."""
    if subjects is None or len(subjects) != len(status):  # `Data` refuses unequal lengths
        return status
    by_subject = pd.Series(status).groupby(group_keys(subjects))
    if (by_subject.nunique() > 1).any():
        return status
    return by_subject.transform("first").to_numpy()


def _require(status: np.ndarray, outcomes: Iterable[Column], what: str, remedy: str) -> None:
    for outcome in outcomes:
        if len(outcome) == len(status) and (lacking := np.isnan(status) & ~is_missing(outcome)).any():
            raise InputError(
                f"{what} is missing at {locate(lacking)}. {remedy} In a row that has no time of an event, any "
                "answer will do."
            )
