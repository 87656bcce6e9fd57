"""First guesses at the classes of whole records.

Classes may differ only in the shape of a course, or only in a combination of outcomes, so no single y can sort them.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.cluster import vq

from fmvi.design.rows import Rows
from fmvi.linalg.collinear import least_squares, svd
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import dense_part
from fmvi.model.responses import Outcome, Responses
from fmvi.model.responses.items import Answers

STARTS_A_CLASS = 6  # for each component after the first. Fewer missed the best optimum of real courses.
SHAPES = 3  # of each outcome's course, that subjects are compared in
LLOYD_STEPS = 8


def record_starts(family: Responses, rows: Rows, rng: np.random.Generator) -> tuple[int, Iterator[np.ndarray]]:
    """Return the usual number of starts, and an endless supply: clusters of the subjects' levels and shapes."""
    is_free = np.full(len(rows), not family.point_masses)
    for outcome in family.outcomes:
        if outcome.point_masses:
            observed = outcome.observed(rows)
            is_free |= observed.total((observed.is_seen & ~observed.is_at_point_mass).double()).numpy() > 0
    by_block = [_features(block, rows) for block in family.blocks]
    levels, shapes = (np.hstack(parts)[is_free] for parts in zip(*by_block, strict=True))
    features = np.hstack([levels, shapes])
    count = family.n_components

    def candidates() -> Iterator[np.ndarray]:
        if count == 1 or len(features) <= count:
            yield np.arange(len(features)) % count
            return
        for points in (features, shapes, levels):
            if points.shape[1]:
                # Cut the first principal component into equal parts, and then improve those by k-means.
                cuts = _cut(points @ svd(points)[2][0], np.arange(1, count) / count)
                yield cuts
                centres = [points[cuts == k].mean(0) if (cuts == k).any() else points[k] for k in range(count)]
                yield _clustered(points, np.array(centres))
        for turn in itertools.count():
            # Each start stresses other features, and every second one cuts along a random direction.
            points = features * rng.exponential(size=features.shape[1])
            if turn % 2:
                yield _cut(points @ rng.normal(size=points.shape[1]), rng.dirichlet(np.full(count, 2.0)).cumsum()[:-1])
            else:
                yield _clustered(points, points[rng.choice(len(points), count, replace=False)])

    def numbered(clusters: np.ndarray) -> np.ndarray:
        """Number the clusters in the order of the first outcome, after any point mass."""
        first = rows.response.numpy()[is_free]
        classes = np.zeros(len(rows), dtype=int)
        means = np.bincount(clusters, first, count) / np.bincount(clusters, minlength=count).clip(min=1)
        classes[is_free] = family.point_masses + means.argsort().argsort()[clusters]
        return classes

    return 1 + STARTS_A_CLASS * (count - 1), map(numbered, candidates())


def _features(outcome: Outcome, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's levels and shapes, both (n, m) and standardised.

    A level is the mean of its residuals from one pooled regression. A shape is their trend along the regressors.
    """
    if isinstance(outcome, Answers):
        chosen, passed = np.hsplit(outcome.counts(rows).T.numpy(), 2)
        reached = chosen + passed
        levels = (passed - reached * passed.sum(0) / reached.sum(0).clip(min=1)) / (reached + 0.5)
        return _standardised(levels), np.zeros((len(rows), 0))
    observed = outcome.observed(rows)
    y = observed.filled.numpy()
    seen = observed.is_seen.numpy()
    if outcome.support.is_positive:
        y = np.log(y + 0.5 * y[y > 0].min(initial=1e150) * (outcome.support.has_zero or not y.all()))
        y = y if observed.exposure is None else y - np.log(observed.exposure.numpy().clip(min=1e-3))
    z = np.zeros((len(y), 0)) if observed.z is None or not outcome.is_by_visit else dense_part(observed.z).numpy()
    columns = np.column_stack([np.ones(len(y)), z, *([] if observed.common is None else [observed.common.numpy()])])
    residuals = y - columns @ least_squares(columns[seen], y[seen])

    def total(values: np.ndarray) -> np.ndarray:
        """Return each subject's sums, (n, m), of values at the visits, (N, m)."""
        return observed.total(double(values.T * seen)).numpy().T

    counts = total(columns[:, :1])
    levels = total(residuals[:, None]) / (counts + 0.5)
    shapes = total(residuals[:, None] * z)
    if observed.subject is not None:  # a shape is what is left once a subject's own level is taken out
        shapes -= total(residuals[:, None]) * total(z) / counts.clip(min=1)
    shapes /= counts + 2
    shapes = shapes @ svd(shapes)[2][:SHAPES].T if shapes.size else shapes
    return _standardised(levels), _standardised(shapes)


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(0)) / columns.std(0).clip(min=1e-9 * np.abs(columns).max(initial=0) + 1e-300)


def _cut(scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Cut by ranks, so that ties leave no class empty."""
    return np.searchsorted(shares * len(scores), scores.argsort(kind="stable").argsort(), side="right")


def _clustered(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # a start with an empty cluster only loses
        return vq.kmeans2(features, centres, LLOYD_STEPS, minit="matrix")[1]
