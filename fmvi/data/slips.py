"""Notice values that stand absurdly far from the rest, or that look like a code for missing. None is changed."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.sharing import shared
from fmvi._utils.workers import in_parallel
from fmvi.data.arrays import pieces_of
from fmvi.data.curves import Curves, RaggedCurves, SharedCurves
from fmvi.data.data import Data, relative_weights

SAMPLE_VALUES = 4096
BLOCK = 256  # values, which get a closer look if any is far out
MOST_KEPT = 1000  # far values of one column
MOST_SLIPS = 10  # distinct ones, on each side
TAIL_VALUES = 20  # distinct ones after those, which show how heavy the tail is
FAR = 8.0  # times as far from the middle as the next value
CHANCE = 1e-3  # of so large a jump in a Pareto tail that is as heavy as this one
CODE_FAR = 2.0
CODES = np.array([sign * (10.0**digits - less) for sign in (-1, 1) for digits in range(2, 10) for less in (1, 0.1)])
MOST_WARNINGS = 5


class Values(NamedTuple):
    """Some of one column's values: a `sample` of them, and the `far` ones with their `rows`."""

    sample: np.ndarray
    far: np.ndarray
    rows: np.ndarray


Findings = dict[tuple[str, str], Values]  # by the column's kind and name


@shared
def far_values(data: Data, first_row: int = 0) -> Findings:
    """Return what `slip_warnings` needs of one batch. Most columns take only one pass."""
    found, is_counted = {}, relative_weights(data) > 0
    for key, values, owners in _columns(data):
        sample = values.flat[:: values.size // SAMPLE_VALUES | 1].astype(float)
        if not (distinct := np.unique(sample[~np.isnan(sample)])).size:
            continue
        middle, inner = np.median(distinct), min(MOST_SLIPS, (len(distinct) - 1) // 2)
        low, high = middle + CODE_FAR * (distinct[[inner, -1 - inner]] - middle)
        places = _farthest(values, middle, low, high)
        rows = owners(places) if places.size else places
        far, kept = values.flat[places].astype(float), is_counted[rows]
        found[key] = Values(np.setdiff1d(distinct, far[~kept]), far[kept], first_row + rows[kept])
    return found


def _farthest(values: np.ndarray, middle: float, low: float, high: float) -> np.ndarray:
    """Return the flat places of the values outside (low, high), farthest first, and at most `MOST_KEPT` of them."""
    flat = values.reshape(-1)

    def reaches(piece: np.ndarray) -> np.ndarray:
        """Return how far from the middle each block's farthest value is, if it lies outside, and else 0."""
        starts = np.arange(0, len(piece), BLOCK)
        if np.fmin.reduce(piece) >= low and np.fmax.reduce(piece) <= high:
            return np.zeros(len(starts))
        least = np.fmin.reduceat(piece, starts).astype(float)
        greatest = np.fmax.reduceat(piece, starts).astype(float)
        return np.maximum(np.where(least < low, middle - least, 0.0), np.where(greatest > high, greatest - middle, 0.0))

    blocks = np.sort(_largest(np.concatenate(in_parallel(reaches, pieces_of(flat)))))
    places = (blocks[:, None] * BLOCK + np.arange(BLOCK)).ravel()
    own = flat[places[: np.searchsorted(places, flat.size)]]
    is_far = np.flatnonzero((own < low) | (own > high))
    return places[is_far[_largest(np.abs(own[is_far] - middle))]]


def _largest(sizes: np.ndarray) -> np.ndarray:
    """Return the places of up to `MOST_KEPT` sizes that are above 0, from the largest down."""
    places = np.flatnonzero(sizes)
    if len(places) > MOST_KEPT:
        least = np.partition(sizes[places], -MOST_KEPT)[-MOST_KEPT]
        places = np.append(np.flatnonzero(sizes > least), np.flatnonzero(sizes == least))[:MOST_KEPT]
    return places[np.argsort(-sizes[places], kind="stable")]


def joined(parts: Iterable[Findings]) -> Findings:
    """Return the findings of several batches as one, of about the same size."""
    found: Findings = {}
    for key, values in (item for part in parts for item in part.items()):
        if key in found:
            sample, far, rows = map(np.concatenate, zip(found[key], values, strict=True))
            sample = np.unique(sample)
            kept = np.sort(np.argsort(-np.abs(far - np.median(sample)), kind="stable")[:MOST_KEPT])
            values = Values(sample[:: len(sample) // SAMPLE_VALUES + 1], far[kept], rows[kept])
        found[key] = values
    return found


def slip_warnings(found: Findings, used: Collection[str]) -> list[Diagnostic]:
    """Name the slips in y, and in the covariates that are `used`."""
    warnings = []
    for (kind, name), (sample, far, rows) in found.items():
        if not far.size or (kind not in ("y", "outcome") and name not in used):
            continue
        distinct = np.union1d(sample, far)
        slips = np.concatenate([_slips(distinct), -_slips(-distinct[::-1])])
        if (flagged := np.isin(far, slips)).any():
            rest = np.setdiff1d(distinct, slips)
            warnings.append(_message(kind, name, far[flagged], rows[flagged], rest))
    if len(warnings) > MOST_WARNINGS:
        more = f"{len(warnings) - MOST_WARNINGS:,} more columns have such values. Correct them, or name them with "
        warnings[MOST_WARNINGS:] = [Diagnostic(Code.WILD_VALUE, more, Remedy("na"), ".")]
    return warnings


def _slips(distinct: np.ndarray) -> np.ndarray:
    """Return the largest of sorted values, if a jump that their tail does not explain sets them apart."""
    distances = distinct[::-1] - np.median(distinct)
    logs = np.log(distances[distances > 0][: MOST_SLIPS + TAIL_VALUES])
    for count in range(min(MOST_SLIPS, len(logs) - 1), 0, -1):
        jump, tail = logs[count - 1] - logs[count], logs[count:][: len(distinct) // 5]
        heaviness = np.mean(tail[:-1] - tail[-1]) if len(tail) > 2 else np.inf  # Hill's estimate
        if jump > max(np.log(FAR), -np.log(CHANCE) * heaviness / count):
            return distinct[-count:]
        if jump > np.log(CODE_FAR) and _is_code(distinct[-count:]).all():
            return distinct[-count:]
    return distinct[:0]


def _is_code(values: np.ndarray) -> np.ndarray:
    return np.isclose(values[:, None], CODES, rtol=1e-7, atol=0).any(axis=1)


def _message(kind: str, name: str, values: np.ndarray, rows: np.ndarray, rest: np.ndarray) -> Diagnostic:
    worst, rows = values[np.abs(values - np.median(rest)).argmax()], np.unique(rows)
    where = "at row " + ", at row ".join(map(str, rows[:6])) + (" and more" if len(rows) > 6 else "")
    holds = (
        f"{'y' if kind == 'y' else f'The {kind} {name!r}'} holds {worst:g}{' and the like' if np.ptp(values) else ''}"
    )
    code, cause = Code.WILD_VALUE, "That may be a slip"
    if _is_code(values).all():
        code, cause = Code.MISSING_CODE, "That looks like a code for missing"
    found = (
        f"{holds} {where}, while its other values lie from about {rest[0]:.3g} to {rest[-1]:.3g}. {cause}, and it was "
        "taken as it is. Correct it, or"
    )
    as_missing = Remedy("na", f"{worst:g}")
    if kind == "y":
        skip = Remedy("skip_missing_y", True)
        return Diagnostic(code, f"{found} leave those subjects out: in a file, ", as_missing, " with ", skip, ".")
    return Diagnostic(code, f"{found} make it missing: NaN, or in a file ", as_missing, ".")


Owners = Callable[[np.ndarray], np.ndarray]  # from places among the flattened values to their first subjects


def _columns(data: Data) -> Iterator[tuple[tuple[str, str], np.ndarray, Owners]]:
    # A count's size follows its exposure, so it is not judged.
    vectors = {("y", "y"): data.y} if data.y is not None and data.exposure is None else {}
    several = data.outcomes.items() if data.y is None and data.exposure is None else ()
    vectors |= {("outcome", name): column for name, column in several if isinstance(column, np.ndarray)}
    vectors |= {("scalar", name): column for name, column in data.scalars.items() if isinstance(column, np.ndarray)}
    for key, values in vectors.items():
        yield key, values, lambda places: places
    for name, curves in data.curves.items():
        yield ("curve", name), *_curve_values(curves)


def _curve_values(curves: Curves) -> tuple[np.ndarray, Owners]:
    if isinstance(curves, SharedCurves):
        distinct, index = curves.in_use()
        values, of_distinct = _curve_values(distinct)
        return values, lambda places: np.unique(index, return_index=True)[1][of_distinct(places)]
    if isinstance(curves, RaggedCurves):
        points = curves.points()
        return points.values, lambda places: np.searchsorted(points.counts.cumsum(), places, side="right")
    return curves.values, lambda places: places // curves.values[0].size
