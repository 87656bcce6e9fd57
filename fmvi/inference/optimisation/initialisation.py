"""First guesses at the classes, from the response alone, and the factors that go with them."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from scipy import optimize

from fmvi.data.sampling import spaced_rows
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import expected_gate, point_estimate, prior_factors, repeated
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components import updates_for
from fmvi.inference.objective.predictors import PredictorUpdate, predictor_sums
from fmvi.inference.objective.sums import gate_derivatives
from fmvi.inference.optimisation.record_starts import record_starts
from fmvi.inference.optimisation.regression_starts import regression_starts
from fmvi.linalg.collinear import least_squares
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import dense_part
from fmvi.model.responses import Responses
from fmvi.model.sites import components
from fmvi.model.specification import Specification

MOST_VALUES = 1 << 17  # of a weighted sample, that thresholds are found on
CROSSED_REGRESSORS = 3  # each costs a restart


def initial_classes(
    specification: Specification, rows: Rows, count: int | None, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return up to `count` different ways to put the subjects in classes, each (n,).

    The default count grows with the number of components, and is 1 where there is only one.
    """
    family = specification.family
    propose = record_starts if family.has_records else _by_thresholds
    usual, candidates = propose(family, rows, rng)
    count = usual if count is None else count
    found: dict[bytes, np.ndarray] = {}
    for classes in itertools.islice(candidates, 4 * count):
        found.setdefault(classes.tobytes(), classes)
        if len(found) == count:
            break
    return [
        classes if specification.ordered else _identified(specification, rows, classes) for classes in found.values()
    ]


def factors_for_classes(specification: Specification, rows: Rows, classes: np.ndarray) -> Factors:
    """Return factors fitted roughly to the given classes, (n,), or those of several fits to theirs, (fits, n)."""
    q = repeated(prior_factors(specification), classes.shape[:-1])
    q |= _components_for_classes(specification, rows, classes)

    # The gate takes one Newton step from flat, with every subject's class taken as known.
    flat = point_estimate(q["beta"], torch.zeros_like(q["beta"].mean))
    gate = expected_gate(specification, {"beta": flat}, rows.x, at_mean=True)
    known = _one_hot(specification, classes)
    sums = predictor_sums(specification.gate, q, rows, gate_derivatives(gate, known, rows, at_mean=True))
    return q | {"beta": PredictorUpdate(specification.gate, q | {"beta": flat}, sums).targets["beta"]}


def _one_hot(specification: Specification, classes: np.ndarray) -> torch.Tensor:
    return double(np.eye(specification.family.n_classes))[:, classes]


def _components_for_classes(specification: Specification, rows: Rows, classes: np.ndarray) -> Factors:
    r = rows.weighted(_one_hot(specification, classes))
    return updates_for(specification).fit_to(r, rows)


def _by_thresholds(family: Responses, rows: Rows, rng: np.random.Generator) -> tuple[int, Iterator[np.ndarray]]:
    """Return the usual number of starts for one response, and an endless supply of them, each (n,)."""
    free = rows.response.numpy() != 0 if family.point_masses else np.ones(len(rows), dtype=bool)

    def cut(scores: np.ndarray) -> Iterator[np.ndarray]:
        values = scores[free] if rows.weights is None else scores[spaced_rows(rows.weights.numpy() * free, MOST_VALUES)]
        for thresholds in _thresholds(np.sort(values), family.n_components, rng):
            yield np.where(free, family.point_masses + np.searchsorted(thresholds, scores), 0)

    main, *others = map(cut, _scores(family, rows, free))
    firsts = [*map(next, [main, *others])]
    if rows.z is not None and family.n_components > 1 and free.any():
        parts = _linear_response(family, rows), dense_part(rows.z).double().numpy(), dense_part(rows.x).double().numpy()
        y, z, x = (part[free] for part in parts)
        # A generator of its own leaves the other starts as they would be without these.
        regression_rng = np.random.default_rng(0)
        by_class = family.spread_site in family.class_sites
        for classes in regression_starts(y, z, x, family.n_components, by_class, regression_rng):
            firsts.append(np.zeros(len(rows), int))
            firsts[-1][free] = family.point_masses + classes
    return 3 * family.n_components - 3 + len(firsts), itertools.chain(firsts, main)


def _linear_response(family: Responses, rows: Rows) -> np.ndarray:
    """Return y on a scale on which its components' means are about linear."""
    y = rows.response.numpy()
    exposure = 1.0 if rows.exposure is None else rows.exposure.numpy()
    if family.support.is_positive and (family.spread_site or rows.z is not None):
        return np.log(np.where(y > 0, y, 0.5 * np.minimum(exposure, 1.0)) / exposure)
    return y / exposure


def _scores(family: Responses, rows: Rows, free: np.ndarray) -> list[np.ndarray]:
    """Return values that may sort the subjects into components: first by their means, then in any other way."""
    scores = _linear_response(family, rows)
    if family.n_components == 1 or (rows.z is None and family.spread_site not in family.class_sites):
        return [scores]
    z = np.zeros((len(rows), 0)) if rows.z is None else dense_part(rows.z).numpy()
    columns = np.column_stack([np.ones(len(z)), z])
    root = np.sqrt(rows.frequencies.numpy() * free)  # of the weights
    residuals = scores - columns @ least_squares(columns * root[:, None], scores * root)
    others = [scores] if rows.z is not None else []
    if family.spread_site in family.class_sites:
        others.append(np.abs(residuals))
    # Regressions that cross leave residuals which fan out along a regressor.
    fans = np.argsort(-np.square(residuals * root) @ np.square(z))[:CROSSED_REGRESSORS]
    return [residuals, *others, *(np.sign(residuals * z[:, column]) for column in fans)]


def _identified(specification: Specification, rows: Rows, classes: np.ndarray) -> np.ndarray:
    """Renumber the components to agree best with the known labels and the classes' own priors."""
    family = specification.family
    q = _components_for_classes(specification, rows, classes)
    priors = prior_factors(specification)
    first = family.point_masses  # the class of the first component
    entries = range(family.n_components)
    class_sites = [site for site in components(q) if q[site].mean.shape[:1] == (family.n_components,)]
    # Cost, in nats, of calling group k component j. Where nothing else decides, the order is kept.
    costs = 1e-6 * np.subtract.outer(entries, entries) ** 2
    for site, k, j in itertools.product(class_sites, entries, entries):
        costs[k, j] += float(q[site].select([k]).kl(priors[site].select([j])).sum())
    if rows.labels is not None:
        log_density = rows.weighted(family.expected_log_density(q, rows)[first:].clamp(min=-1e12))
        costs -= (log_density @ (rows.labels[:, None] == torch.from_numpy(np.array(entries)) + first).double()).numpy()
    classes = np.append(np.arange(first), first + optimize.linear_sum_assignment(costs)[1])[classes]
    return classes if rows.labels is None else np.where(rows.labels.numpy() < 0, classes, rows.labels.numpy())


def _thresholds(values: np.ndarray, n_components: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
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


def _k_means(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Improve thresholds on sorted values by Lloyd's algorithm."""
    totals = np.append(0.0, np.cumsum(values - values[0]))
    for _ in range(20):
        edges = np.concatenate([[0], np.searchsorted(values, thresholds, side="right"), [len(values)]])
        if not np.diff(edges).all():
            break
        centres = values[0] + np.diff(totals[edges]) / np.diff(edges)
        before = thresholds
        thresholds = (centres[1:] + centres[:-1]) / 2
        if (thresholds == before).all():
            break
    return thresholds
