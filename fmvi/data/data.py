"""The container of a sample."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.data.arrays import as_vector, locate, positions
from fmvi.data.curves import Curves
from fmvi.data.events import read_censored, read_entry
from fmvi.data.foreign import as_pandas, functional_parts, is_functional, is_irregular
from fmvi.data.groups import group_keys, read_groups
from fmvi.data.scalars import Column, read_scalars

UNKNOWN_LABEL = -1
LARGEST_AMOUNT = 1e15
VECTORS = ("y", "weights", "exposure", "labels", "groups", "sampling_weights", "subjects", "censored", "entry")
SOLE_OUTCOME = "y"  # the name of a response that was given none


class Data:
    """Subjects, each with a response, scalars and curves. Rows are matched by position.

    Args:
        y: (n,) responses, or a DataFrame or a dict of several outcomes. In those, and with `subjects`, NaN means
            unobserved. Omit it for subjects whose response is unknown.
        scalars: a DataFrame or a dict of columns. Text and categorical columns become dummies. Values may be missing.
        curves: `Curves`, or scikit-fda's samples, by name.
        weights: (n,) frequency weights: a row counts as that many subjects.
        exposure: (n,) what each count's rate is multiplied by, such as the time at risk.
        labels: (n,) the number of each subject's class where it is known, and None, NaN or −1 elsewhere.
        groups: (n,) labels of any kind. Subjects that share one, such as the cows of a herd, are not independent.
            Every interval and test then allows for that, and folds hold out whole groups.
        sampling_weights: (n,) a survey's weights: how many of the population each subject stands for. Only their
            ratios matter.
        subjects: (n,) labels of any kind. Rows that share one are the visits of one subject, who has one class.
            An outcome that is the same at all of a subject's visits, for every subject, is one observation.
        event: (n,) true where the event happened at the time y, and false where follow-up ended first.
        censored: (n,) the opposite of `event`. Give either, and `data.censored` holds it.
        entry: (n,) when each subject came under observation, on the clock of y. Those whose event came sooner never
            reached the data.

    Attributes:
        outcomes: each outcome's column, by name. A lone numeric one is also `y`, which is otherwise None.

    No row is ever dropped. A category's reference is its first that occurs, in a categorical's own order or else
    alphabetically. Polars and Arrow tables and torch tensors serve wherever pandas and NumPy do. For the binomial
    family, `exposure` is the number of trials.

    >>> data = fmvi.Data([1.2, 5.3, 0.7], {"farm": ["north", "south", "north"]}, {"milk": fmvi.Curves(np.eye(3))})
    >>> len(data[1:])  # rows are selected by a slice, by positions or by a mask
    2
    """

    _named: dict[str, Column] = {}

    def __init__(
        self,
        y: Any = None,
        scalars: Any = None,
        curves: Mapping[str, Curves] | None = None,
        weights: Any = None,
        exposure: Any = None,
        labels: Any = None,
        *,
        groups: Any = None,
        sampling_weights: Any = None,
        subjects: Any = None,
        censored: Any = None,
        event: Any = None,
        entry: Any = None,
    ) -> None:
        scalars = as_pandas(scalars)
        self.y, self._named = _read_response(y, has_gaps=subjects is not None)
        self.subjects: np.ndarray | None = read_groups(subjects, "subjects")
        self.censored: np.ndarray | None = read_censored(censored, event, self.subjects, self.outcomes.values())
        self.entry: np.ndarray | None = read_entry(entry, self.subjects, self.outcomes.values())
        if self.entry is not None and self.censored is None:
            self.censored = np.zeros(len(self.entry), dtype=bool)
        self.scalars: dict[str, Column] = read_scalars(scalars)
        self.curves: dict[str, Curves] = _read_curves(curves)
        self.weights: np.ndarray | None = _read_amounts(weights, "weights")
        self.exposure: np.ndarray | None = _read_amounts(exposure, "exposure")
        self.labels: np.ndarray | None = _read_labels(labels)
        self.groups: np.ndarray | None = read_groups(groups)
        self.sampling_weights: np.ndarray | None = _read_amounts(sampling_weights, "sampling_weights")
        if shared := self.scalars.keys() & self.curves.keys():
            raise InputError(f"{min(shared)!r} names both a scalar and a curve. Rename one.")

        lengths = {name: len(vector) for name, vector in self._vectors().items()}
        if censored is None and self.censored is not None:
            lengths["entry" if event is None else "event"] = lengths.pop("censored")
        lengths |= {f"outcome {name!r}": len(column) for name, column in self._named.items()}
        lengths |= {f"scalar {name!r}": len(column) for name, column in self.scalars.items()}
        lengths |= {f"curve {name!r}": len(curve) for name, curve in self.curves.items()}
        if isinstance(scalars, pd.DataFrame):
            lengths["the table of scalars"] = len(scalars)
        self._length = _common_length(lengths, has_visits=subjects is not None)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: Any) -> "Data":
        """Return the subjects at the given positions, or where a mask is true."""
        index = positions(rows, len(self))
        subset = copy(self)
        subset.scalars = {name: column[index].copy() for name, column in self.scalars.items()}
        subset._named = {name: column[index].copy() for name, column in self._named.items()}
        subset.curves = {name: curve[index] for name, curve in self.curves.items()}
        subset._length = len(range(len(self))[index] if isinstance(index, slice) else index)
        vars(subset).update({name: vector[index].copy() for name, vector in self._vectors().items()})
        return subset

    def __repr__(self) -> str:
        lacking = [] if self.y is not None else [f"outcomes={[*self._named]}" if self._named else "no y"]
        given = ", ".join([*lacking, *(name for name in self._vectors() if name != "subjects")])
        visits = "" if self.subjects is None else f"{len(self):,} visits of "
        size = f"{visits}{len(self if self.subjects is None else self.subject_ids):,} subjects"
        return f"Data({size}, {given}, scalars={[*self.scalars]}, curves={[*self.curves]})"

    @property
    def outcomes(self) -> dict[str, Column]:
        return self._named if self.y is None else {next(iter(self._named), SOLE_OUTCOME): self.y}

    @property
    def subject_ids(self) -> np.ndarray:
        """The subjects' labels in order of first appearance, which is that of every result for each subject."""
        if self.subjects is None:
            return np.arange(len(self))
        return self.subjects[~pd.Series(group_keys(self.subjects)).duplicated().to_numpy()]

    def _vectors(self) -> dict[str, np.ndarray]:
        return {name: vector for name in VECTORS if (vector := getattr(self, name, None)) is not None}


def altered(data: Data, **parts: Any) -> Data:
    """Return the same subjects with some of `Data`'s arguments replaced."""
    arguments: dict[str, Any] = {"scalars": data.scalars, "curves": data.curves, **data._vectors()}
    arguments |= {"y": data.outcomes} if data._named else {}
    changed = copy(data)
    vars(changed).update(vars(Data(**arguments | parts)))
    return changed


def weights_of(data: Data) -> np.ndarray:
    """Return how many subjects each row counts as, (n,). Sampling weights add up to their effective sample size."""
    weights = relative_weights(data)
    if data.sampling_weights is None or not weights.any():
        return weights
    return weights * (weights.sum() / (weights @ data.sampling_weights))


def relative_weights(data: Data) -> np.ndarray:
    """Return each row's frequency times its sampling weight, (n,). Unlike `weights_of`, they compare across batches."""
    return frequencies_of(data) if data.sampling_weights is None else frequencies_of(data) * data.sampling_weights


def frequencies_of(data: Data) -> np.ndarray:
    """Return how many observed subjects each row holds, (n,)."""
    return np.ones(len(data)) if data.weights is None else data.weights


def is_weighted(data: Data) -> bool:
    """Say whether the rows have weights of either kind."""
    return data.weights is not None or data.sampling_weights is not None


def require_data(data: object) -> None:
    """Raise unless `data` is a `Data`."""
    if not isinstance(data, Data):
        raise InputError(f"Expected fmvi.Data, not {type(data).__name__}. Wrap it: fmvi.Data(y, scalars, curves).")


def response_of(data: Data, purpose: str) -> np.ndarray:
    """Return y, or say that `purpose` needs it."""
    require_data(data)
    if data.y is None and data.outcomes:
        raise InputError(f"{purpose} needs one numeric response with no gaps, but y has {[*data.outcomes]}. Pass one.")
    if data.y is None:
        raise InputError(f"{purpose} needs the response, but the data has no y. Pass Data(y=...).")
    return data.y


def _read_response(y: Any, has_gaps: bool) -> tuple[np.ndarray | None, dict[str, Column]]:
    """Return any lone numeric response, and any outcomes that have names."""
    if y is None or not isinstance(table := as_pandas(y), Mapping | pd.DataFrame):
        return None if y is None else as_vector(y, "y", has_gaps), {}
    if not (named := read_scalars(table, "Outcome")):
        raise InputError("y has no column. Give it one for each outcome, or leave it out.")
    first = next(iter(named.values()))
    is_lone = len(named) == 1 and isinstance(first, np.ndarray) and (has_gaps or not np.isnan(first).any())
    return np.asarray(first) if is_lone else None, named


def _read_curves(curves: Mapping[str, Curves] | None) -> dict[str, Curves]:
    if curves is None:
        return {}
    if not isinstance(curves, Mapping):
        raise InputError("curves must be a dict that names each curve: {'name': fmvi.Curves(values, grid)}.")
    for name, curve in curves.items():
        if not isinstance(name, str):
            raise InputError(f"A curve's name must be text, not {name!r}.")
        if not isinstance(curve, Curves) and not is_functional(curve):
            raise InputError(f"Curve {name!r} is a {type(curve).__name__}. Wrap it: fmvi.Curves(values, grid).")
    return {name: curve if isinstance(curve, Curves) else _converted(curve) for name, curve in curves.items()}


def _converted(sample: Any) -> Curves:
    is_ragged = is_irregular(sample) and sample.dim_domain == 1
    return Curves.from_ragged(*functional_parts(sample)) if is_ragged else Curves(sample)


def _read_amounts(values: Any, what: str) -> np.ndarray | None:
    if values is None:
        return None
    amounts = as_vector(values, what)
    for fault, flagged in {"negative": amounts < 0, "too large": amounts > LARGEST_AMOUNT}.items():
        if flagged.any():
            raise InputError(f"{what} is {fault} ({amounts[flagged][0]:g}) at {locate(flagged)}. Correct that value.")
    return amounts


def _read_labels(values: Any) -> np.ndarray | None:
    if values is None:
        return None
    try:
        labels = np.nan_to_num(as_vector(values, "labels", gaps=True), nan=UNKNOWN_LABEL)
    except InputError as error:
        raise InputError(f"{error} Labels are the classes' numbers, from 0.") from error
    if (wrong := (labels != np.floor(labels)) | (labels < UNKNOWN_LABEL) | (labels > LARGEST_AMOUNT)).any():
        raise InputError(
            f"labels holds {labels[wrong][0]:g} at {locate(wrong)}. Give the class's number, from 0, "
            "or NaN where it is not known."
        )
    return labels.astype(np.int64)


def _common_length(lengths: dict[str, int], has_visits: bool) -> int:
    if not lengths:
        raise InputError("Data needs at least one of y, scalars and curves.")
    first, n = next(iter(lengths.items()))
    for other, length in lengths.items():
        if length != n:
            remedy = "Give one row for each subject, in the same order."
            if has_visits:
                remedy = "Give one row for each visit. To repeat each subject's value, pass series.loc[subjects]."
            raise InputError(f"Unequal lengths: {first} has {n:,} rows, but {other} has {length:,}. {remedy}")
    return n
