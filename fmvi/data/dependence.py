"""Notice subjects that are not independent, where the user has not said so."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.sharing import shared
from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.data import Data
from fmvi.data.groups import group_keys
from fmvi.data.scalars import Column, as_categories, is_missing
from fmvi.data.wide import listed

MOST_ROWS = 16384
MOST_POINTS = 12  # of a curve, that are compared
FEWEST_VALUES = 4  # distinct ones in a curve that no other subject should have by chance
FEWEST_PAIRS = 10
FEWEST_LEVELS = 3
TWINS = 0.5  # other subjects with the same curve, on average. A few replicates do little harm.
HARM = "so they may not be independent, and the intervals and p-values may be too small"


@shared
def dependence_warnings(sample: Data, n_rows: int, used: Collection[str], random: Collection[str]) -> list[Diagnostic]:
    """Name the covariates that subjects of different groups share, from a sample that stands for `n_rows` subjects.

    Args:
        used: the covariates of the model.
        random: the scalars that have a random effect. Subjects may share anything within their levels.
    """
    # Without replacement, 8 √n rows hold about 30 pairs of twins if every subject has one.
    size = min(len(sample), int(np.clip(8 * np.sqrt(n_rows), 512, MOST_ROWS)))
    rows = np.sort(np.random.default_rng(0).choice(len(sample), size, replace=False))
    known = [as_categories(sample.scalars[name][rows]).codes for name in random]
    known += [] if sample.groups is None else [group_keys(sample.groups[rows])]
    signatures = {name: _signatures(curves, rows) for name, curves in sample.curves.items() if name in used}
    least = max(FEWEST_PAIRS, TWINS * size * (size - 1) / 2 / (n_rows - 1))
    shared = [name for name, values in signatures.items() if _unexplained_pairs(values, known) >= least]
    warnings = []
    if shared:
        which = "the herd, day or person that they share" if sample.groups is None else "units that hold them together"
        found = f"Many subjects have the same curve {listed(shared)}, {HARM}. Pass {which} as "
        warnings.append(Diagnostic(Code.DEPENDENCE, found, Remedy("groups"), "."))

    values = {name: _codes(column[rows]) for name, column in sample.scalars.items() if name in used}
    for name, column in sample.scalars.items():
        if isinstance(column, pd.Categorical) and name not in random:
            levels, others = (
                _codes(column[rows]),
                {other: v for other, v in (values | signatures).items() if other != name},
            )
            if _unexplained_pairs(levels, known) and (constant := _constant_within(levels, others)):
                found = f"Subjects with the same {name!r} all have the same {listed(constant)}, {HARM}. Pass "
                effect = Remedy("terms", {name: "random"})
                return [*warnings, Diagnostic(Code.DEPENDENCE, found, Remedy("groups", name), ", or ", effect, ".")]
    return warnings


def _signatures(curves: Curves, rows: np.ndarray) -> np.ndarray:
    """Return a number for each curve, which equal curves share, or NaN for one so plain that chance could repeat it."""
    curves, values = curves[rows].unshared(), np.full((len(rows), MOST_POINTS), np.nan)
    if isinstance(curves, RaggedCurves):
        points = curves.points()
        seen, shares = points.counts > 0, np.arange(MOST_POINTS) / MOST_POINTS
        values[seen] = points.values[points.starts[seen, None] + (shares * points.counts[seen, None]).astype(int)]
    else:
        flat = curves.values.reshape(len(rows), -1)
        values = flat[:, np.linspace(0, flat.shape[1] - 1, MOST_POINTS).astype(int)].astype(float)
    is_rich = (np.diff(np.sort(values, axis=1), axis=1) > 0).sum(axis=1) >= FEWEST_VALUES - 1
    if not is_rich.any() or len(pd.unique(values[is_rich][:64].ravel())) <= MOST_POINTS:  # such as answers from 1 to 7
        return np.full(len(rows), np.nan)
    bits = np.nan_to_num(values, nan=-1.5).view(np.uint64) // 7
    mixed = bits @ np.random.default_rng(0).integers(1 << 63, size=MOST_POINTS, dtype=np.uint64)
    return np.where(is_rich, pd.factorize(mixed)[0], np.nan)


def _codes(column: Column) -> np.ndarray:
    return np.where(is_missing(column), np.nan, column.codes if isinstance(column, pd.Categorical) else column)


def _pairs(*columns: np.ndarray) -> int:
    """Count the pairs of rows that are equal in all the columns. NaN equals nothing."""
    joint = np.zeros(len(columns[0]), dtype=np.int64)
    for codes, distinct in map(pd.factorize, columns):
        joint = np.where((codes < 0) | (joint < 0), -1, joint * len(distinct) + codes)
    counts = np.unique(joint[joint >= 0], return_counts=True)[1]
    return int(counts @ (counts - 1)) // 2


def _unexplained_pairs(values: np.ndarray, known: list[np.ndarray]) -> int:
    """Count the pairs with equal values, beyond those that share one of the known labels."""
    pairs = _pairs(values)
    return pairs - max((_pairs(values, labels) for labels in known if pairs), default=0)


def _constant_within(levels: np.ndarray, covariates: dict[str, np.ndarray]) -> list[str]:
    """Name the covariates that differ between levels, but not within any. That is not by chance if many pairs agree."""
    if len(pd.unique(levels[~np.isnan(levels)])) < FEWEST_LEVELS:
        return []
    constant = []
    for name, values in covariates.items():
        seen = np.where(np.isnan(values), np.nan, levels)
        if (pairs := _pairs(seen)) >= FEWEST_PAIRS and _pairs(seen, values) == pairs:
            commonest = pd.Series(values).mode()[0]
            constant += [name] * (_pairs(np.where(values == commonest, np.nan, seen)) >= FEWEST_PAIRS)
    return constant
