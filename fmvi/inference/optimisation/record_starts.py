"""First guesses at the classes of whole records. Classes may differ in a course's shape, or only in outcomes
together.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.cluster import vq

from fmvi.design.rows import Rows
from fmvi.design.visits import ANSWERS
from fmvi.linalg.collinear import least_squares, svd
from fmvi.model.outcomes.base import Outcome
from fmvi.model.outcomes.joint import Joint
from fmvi.model.outcomes.levels import Categorical
from fmvi.model.outcomes.numeric import Numeric

STARTS_A_CLASS = 6  # for each component after the first. Fewer missed the best optimum of real courses.
SHAPES = 3  # of each outcome's course, that subjects are compared in
LLOYD_STEPS = 8


def record_starts(family: Joint, rows: Rows, rng: np.random.Generator) -> tuple[int, Iterator[np.ndarray]]:
    """Return the usual number of starts, and ever more of them: clusters of the subjects' levels and shapes."""
    is_free = np.full(len(rows), not family.point_masses)
    for own in family.outcomes:
        if isinstance(own, Numeric) and own.point_masses:
            visits = own.visits(rows)
            is_free |= (visits.is_seen & ~own.at_point_mass(visits)).any(1).numpy()
    levels, shapes = (
        np.hstack(parts)[is_free] for parts in zip(*(_features(own, rows) for own in family.blocks), strict=True)
    )
    count, features = family.n_components, np.hstack([levels, shapes])

    def candidates() -> Iterator[np.ndarray]:
        if count == 1 or len(features) <= count:
            yield np.arange(len(features)) % count
            return
        for own in (features, shapes, levels):
            if own.shape[1]:
                yield (cuts := _cut(own @ svd(own)[2][0], np.arange(1, count) / count))
                yield _clustered(
                    own, np.array([own[cuts == k].mean(0) if (cuts == k).any() else own[k] for k in range(count)])
                )
        for turn in itertools.count():
            # Each start stresses other features, and every second one cuts along a random direction.
            own = features * rng.exponential(size=features.shape[1])
            if turn % 2:
                yield _cut(own @ rng.normal(size=own.shape[1]), rng.dirichlet(np.full(count, 2.0)).cumsum()[:-1])
            else:
                yield _clustered(own, own[rng.choice(len(own), count, replace=False)])

    def numbered(clusters: np.ndarray) -> np.ndarray:
        """Number the clusters in the order of the first outcome, after any point mass."""
        first, classes = rows.response.numpy()[is_free], np.zeros(len(rows), dtype=int)
        means = np.bincount(clusters, first, count) / np.bincount(clusters, minlength=count).clip(min=1)
        classes[is_free] = family.point_masses + means.argsort().argsort()[clusters]
        return classes

    return 1 + STARTS_A_CLASS * (count - 1), map(numbered, candidates())


def _features(outcome: Outcome, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's own levels and shapes, less the whole sample's, each with a spread of 1."""
    if isinstance(outcome, Categorical):
        chosen, passed = rows.extras[ANSWERS].double().numpy().transpose(1, 0, 2)
        reached = chosen + passed
        levels = (passed - reached * passed.sum(0) / reached.sum(0).clip(min=1)) / (reached + 0.5)
        return _standardised(levels), np.zeros((len(rows), 0))
    visits = outcome.visits(rows)
    y, seen = visits.rows.response.numpy(), visits.is_seen.numpy()
    if outcome.support.is_positive:
        y = (
            np.log(y + 0.5 * y[y > 0].min(initial=np.inf).clip(max=1e150))
            if outcome.support.has_zero
            else np.log(y.clip(min=1e-300))
        )
        y = y if visits.rows.exposure is None else y - np.log(visits.rows.exposure.numpy().clip(min=1e-3))
    z = np.zeros((*y.shape, 0)) if visits.z is None else visits.z.numpy()
    columns = np.concatenate([np.ones((*y.shape, 1)), z], axis=-1) * seen[..., None]
    residuals = y * seen - columns @ least_squares(columns[seen], y[seen])
    counts = seen.sum(1, keepdims=True)
    levels = residuals.sum(1, keepdims=True) / (counts + 0.5)
    if y.shape[1] > 1:  # a shape is what is left once a subject's own level is taken out
        residuals, z = (
            (residuals - levels) * seen,
            (z - columns[..., 1:].sum(1, keepdims=True) / counts[..., None].clip(min=1)) * seen[..., None],
        )
    shapes = np.einsum("nt,ntr->nr", residuals, z) / (counts + 2)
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
