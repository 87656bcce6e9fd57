"""What a table of visits repeats: an outcome of the subject on each of its rows, or a time within a subject."""

import numpy as np
import pandas as pd

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.data.arrays import locate
from fmvi.data.data import Data
from fmvi.data.groups import group_keys
from fmvi.data.records import Records, numbers_of

RARE_CHANGES = 0.1  # of the subjects
FEWEST_VALUES = 10  # among those who never change. With fewer, such as yes and no, few changes are ordinary.
JUDGED_SUBJECTS = 200
FEWEST_TIMES = 3  # two values may as well be two conditions, each with its replicates
REPEATED_SHARE = 1 / 3  # of a subject's rows. Two people with one id and the same visits give 1/2.
RISING_SHARE = 0.7  # of the steps from row to row. Random values give about 1/2, and two series of three times 4/5.


class ConstantOutcomes:
    """Finds the outcomes that are the same at all of a subject's visits, for every subject, a batch at a time.

    A table that has a row for each visit writes a time to an event so. It is one observation, and not one a visit.
    """

    def __init__(self) -> None:
        self._repeated: set[str] = set()
        self._changing: set[str] = set()

    def note(self, name: str, values: np.ndarray, visits: Data) -> None:
        """Take in an outcome's values at some visits, (rows,), with NaN where it is unobserved."""
        if visits.subjects is None or name in self._changing:
            return
        ranges = _ranges_of_repeats(values, visits.subjects)
        if (ranges["min"] < ranges["max"]).any():
            self._changing.add(name)
        elif len(ranges):
            self._repeated.add(name)

    def __contains__(self, name: str) -> bool:
        return name in self._repeated and name not in self._changing


def constant_outcomes(visits: Data) -> list[str]:
    """Return the `ConstantOutcomes` of a whole table."""
    constant = ConstantOutcomes()
    for name, column in visits.outcomes.items():
        constant.note(name, numbers_of(column), visits)
    return [name for name in visits.outcomes if name in constant]


def _ranges_of_repeats(values: np.ndarray, subjects: np.ndarray) -> pd.DataFrame:
    """Return the min and the max of each subject that has more than one value."""
    ranges = pd.Series(values).groupby(group_keys(subjects), sort=False).agg(["min", "max", "count"])
    return ranges[ranges["count"] > 1]


def changes_within_subjects(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Say which rows hold another value than their subject's first, (rows,). NaN is no value."""
    first = pd.Series(values).groupby(group_keys(subjects), sort=False).transform("first").to_numpy()
    return ~np.isnan(values) & (values != first)


def once_for_each_subject(values: np.ndarray, visits: Data) -> np.ndarray:
    """Return the values with NaN in all but one of each subject's rows, (rows,).

    Some tables mark an event only at the last visit, so the row that is kept is one with an event, if there is any.
    """
    assert visits.subjects is not None
    rows = np.flatnonzero(~np.isnan(values))
    if visits.censored is not None:
        rows = rows[np.argsort(visits.censored[rows], kind="stable")]
    is_repeat = pd.Series(group_keys(visits.subjects[rows])).duplicated().to_numpy()
    single = values.copy()
    single[rows[is_repeat]] = np.nan
    return single


def nearly_constant(name: str, values: np.ndarray, visits: Data) -> list[Diagnostic]:
    """Warn if all but a few subjects repeat one value of their own, since one slip makes it count at each visit."""
    if visits.subjects is None:
        return []
    repeated = _ranges_of_repeats(values, visits.subjects)
    is_changing = repeated["min"] < repeated["max"]
    if not 0 < is_changing.mean() <= RARE_CHANGES or repeated["min"][~is_changing].nunique() < FEWEST_VALUES:
        return []
    found = (
        f"{name!r} is the same at all the visits of all but {is_changing.sum():,} of the subjects. It changes at "
        f"{locate(changes_within_subjects(values, visits.subjects))}, so it was counted at every visit. If it is one "
        "observation of a subject, such as a time to an event, the fit is biased. Then correct those values of "
    )
    return [Diagnostic(Code.NEARLY_CONSTANT, found, Remedy("y"), ".")]


def repeated_times(records: Records, is_seen: np.ndarray) -> list[Diagnostic]:
    """Warn if most subjects have several rows for one time, as when each site numbers its patients from 1.

    Args:
        is_seen: (rows,) where the first outcome was observed. Others may have rows of their own at the same times.
    """
    owners, places = records.owners, records.places
    is_judged = (owners % (len(records) // JUDGED_SUBJECTS + 1) == 0) & is_seen[places]
    subject = owners[is_judged]
    varying = {name: column for name, column in records.visits.scalars.items() if name in records.varying}
    table = pd.DataFrame({name: numbers_of(column)[places[is_judged]] for name, column in varying.items()})
    times = [name for name in table if isinstance(varying[name], np.ndarray) and table[name].nunique() >= FEWEST_TIMES]
    if not times:
        return []

    # Something that is measured at each visit tells any two rows apart, so it is left out if a time can be made out.
    steps = table[times].groupby(subject).diff()
    rising = [name for name in times if (steps[name].dropna() >= 0).mean() >= RISING_SHARE]
    if rising:
        measured = [name for name in times if name not in rising and table[name].nunique() > len(table) / 2]
        table = table.drop(columns=measured)
    is_repeat = pd.DataFrame(np.column_stack([subject, table])).duplicated()
    if (is_repeat.groupby(subject).mean() >= REPEATED_SHARE).mean() <= 0.5:
        return []
    found = (
        f"Most subjects have several rows with the same {(rising or times)[0]!r}. Unless those are replicates, "
        "different subjects share an id and have been merged, as when each site numbers its own from 1. Then join the "
        "two columns into one id, such as 'north-7' for number 7 at the site 'north', and pass that as "
    )
    return [Diagnostic(Code.REPEATED_TIMES, found, Remedy("subjects"), ".")]
