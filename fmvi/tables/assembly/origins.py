"""Where t is zero, when times are dates or clock times."""

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.tables.cells.times import Times, as_timestamps, kind_of, parse_times

FIRST = "first"
LONG_PAUSE = 6.0  # hours


def usual_origin(times: Times, subjects: np.ndarray, what: str) -> str | None:
    """Return the origin that needs no saying, or raise if the times leave it open."""
    if times.kind == "date":
        by_subject = pd.Series(times.values).groupby(subjects)
        start = as_timestamps(np.floor(times.values.min(keepdims=True)))[0].date().isoformat()
        if (by_subject.max() - by_subject.min()).quantile(0.9) < np.ptp(times.values) / 2:
            raise InputError(
                f"The dates of {what} cover different periods for different subjects. Say where t is zero: "
                f"{Remedy('time_origin', 'first')} for each subject's first record, "
                f"the name of a column of dates such as each "
                f"one's calving, or {Remedy('time_origin', start)} to keep the calendar."
            )
        return start
    hours = np.unique(times.values)
    if times.kind == "clock" and hours[0] >= 0 and hours[-1] < 24 and len(hours) > 2:
        pauses = np.diff(hours)
        if pauses.max() > max(LONG_PAUSE, 3 * (24 - np.ptp(hours))):
            hour, minute = divmod(int(hours[pauses.argmax() + 1] * 60 + 1e-6), 60)
            raise InputError(
                f"The clock times of {what} may run past midnight. Say when a record starts: "
                f"{Remedy('time_origin', f'{hour:02}:{minute:02}')}, or {Remedy('time_origin', '00:00')}."
            )
    return None


def stated_origin(text: str, date_order: str | None, zone: str | None = None) -> Times:
    """Return a date, a clock time or a number that the user gave."""

    def fault(_: int, message: str) -> InputError:
        return InputError(
            f"{Remedy('time_origin')} is {text!r}, {message} It may also be 'first', or the name of a column."
        )

    try:
        if kind_of([text]) == "number" and np.isfinite(float(text)):
            return Times(np.array([float(text)]), "number")
    except ValueError:
        pass
    return parse_times([text], date_order, fault, zone)


def since(times: Times, origin: Times, what: str) -> np.ndarray:
    """Return the times less their origin. Clock times go round midnight."""
    if times.kind != origin.kind:
        raise InputError(f"The times of {what} are of the kind {times.kind!r}, but their origin is a {origin.kind}.")
    # Rounding makes the same time of day equal on different dates.
    elapsed = (times.values - origin.values).round(8) if times.kind != "number" else times.values - origin.values
    goes_round = times.kind == "clock" and 0 <= times.values.min() <= times.values.max() < 24
    return elapsed % 24 if goes_round else elapsed
