"""First guesses at the classes, from the response alone."""

import itertools
from collections.abc import Iterator

import numpy as np

from fmvi.model.families import Family


def splits(family: Family, y: np.ndarray, count: int | None, rng: np.random.Generator) -> list[np.ndarray]:
    """Return up to `count` different ways to cut y into ordered classes, each (n,).

    The default count grows with the number of components, and is 1 where there is nothing to cut.
    """
    n_components = family.n_classes - family.point_masses
    count = 3 * n_components - 2 if count is None else count
    free = y != 0 if family.point_masses else np.ones(len(y), dtype=bool)
    found: dict[bytes, np.ndarray] = {}
    for cuts in itertools.islice(_cuts(np.sort(y[free]), n_components, rng), 4 * count):
        classes = np.where(free, family.point_masses + np.searchsorted(cuts, y), 0)
        found.setdefault(classes.tobytes(), classes)
        if len(found) == count:
            break
    return list(found.values())


def _cuts(values: np.ndarray, n_components: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield thresholds: fixed ones first, so that the seed seldom matters, and then random ones for ever."""
    if not values.size:
        values = np.zeros(1)
    even = np.arange(1, n_components) / n_components
    yield _k_means(values, values[0] + even * np.ptp(values))
    yield np.quantile(values, even)
    yield np.quantile(values, 1 - (1 - even) ** 3)
    yield np.quantile(values, even**3)
    while True:
        # k-means++: each new centre is drawn with odds that grow with its squared distance from the others.
        centres = [rng.choice(values)]
        for _ in even:
            odds = np.abs(values[:, None] - centres).min(axis=1) ** 2 + np.finfo(float).tiny
            centres.append(rng.choice(values, p=odds / odds.sum()))
        ordered = np.sort(centres)
        yield (ordered[1:] + ordered[:-1]) / 2


def _k_means(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Improve thresholds on sorted values by Lloyd's algorithm."""
    totals = np.append(0.0, np.cumsum(values - values[0]))
    for _ in range(20):
        edges = np.concatenate([[0], np.searchsorted(values, cuts, side="right"), [len(values)]])
        if not np.diff(edges).all():
            break
        centres = values[0] + np.diff(totals[edges]) / np.diff(edges)
        cuts = (centres[1:] + centres[:-1]) / 2
    return cuts
