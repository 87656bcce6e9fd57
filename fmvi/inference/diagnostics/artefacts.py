"""Whether a fit's classes may be an artefact: slices of one trend or of one skewed group, or heaps of tied values.

These checks are cheap, and use a few thousand subjects. `fmvi.choose_model` settles the matter on held-out ones.
"""

from typing import NamedTuple

import numpy as np
import torch

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.data.rounding import rounding_step
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import expected_gate, expected_log_density
from fmvi.inference.diagnostics.one_group import negative_binomial, normal_and_skewed
from fmvi.inference.diagnostics.scores import checked_rows, unexplained
from fmvi.inference.findings import Training
from fmvi.linalg.products import row_products
from fmvi.model.families.base import exposure_of
from fmvi.model.families.ties import larger_neighbours
from fmvi.model.responses import Responses
from fmvi.model.sites import SLOPE

FEWEST_ROWS = 30  # with fewer, a normal and a skewed group differ by less than the margins below
FEW_VALUES = 7  # the longest common rating scale
HEAP_SUBJECTS = 5  # fewer ties than this arise by chance
HEAP_TIMES = 4.0  # the subjects of either neighbouring value
HEAP_SHARES = (0.03, 0.1)  # at an end of y's range, and inside it, where a liking for round numbers does little harm
TREND_SDS = 2.5  # one-sided, that is under 1% of false alarms
CLOSE_NATS = 2.0  # about what two idle parameters gain
SKEW_NATS = 8.0  # that a skewed group must gain over a normal one
SIZES = np.geomspace(2, 64, 6)[:, None, None]  # of a negative binomial
OR_CHOOSE = ". Or try ", Remedy("choose_model"), "."
WITH_REGRESSION = ", and with the covariates in ", Remedy("regress")


class _Sample(NamedTuple):
    """Subjects' responses and weights, (n,), class probabilities without y and with it, (L, n), and log density."""

    y: np.ndarray
    weights: np.ndarray
    p: np.ndarray
    r: np.ndarray
    log_density: float


@torch.no_grad()
def artefacts(training: Training) -> list[Diagnostic]:
    """Return the first doubt that applies. Known labels settle that the classes are real."""
    _, _, specification, rows = training.problem
    q = training.optimum.q
    family = specification.family
    if rows.labels is not None or rows.n_rows < FEWEST_ROWS or family.has_records:
        return []
    rows = checked_rows(rows)
    doubt = _tied_values(family, rows)
    if doubt:
        return [doubt]
    if family.n_components == 1 or family.support.has_trials or family.recording.options:
        return []
    log_gate = expected_gate(specification, q, rows.x).log_probabilities.double()
    log_p = log_gate.log_softmax(0)
    log_joint = log_p + expected_log_density(specification, q, rows)
    weights = rows.frequencies.numpy()
    weights = weights / max(weights.mean(), 1.0)
    sample = _Sample(
        rows.response.numpy(),
        weights,
        log_p.exp().numpy(),
        log_joint.softmax(0).numpy(),
        weights @ log_joint.logsumexp(0).numpy(),
    )
    # The gate's index, on which a trend would be straight, is the log odds of the upper classes against the lower ones.
    index = np.linspace(-1, 1, family.n_components) @ log_p.numpy()[family.point_masses :]
    extra = np.zeros((len(index), 0)) if rows.z is None else row_products(rows.z, q[SLOPE].mean).T.numpy()
    columns = np.column_stack([np.ones(len(index)), index - index.mean(), extra])
    if family.support.is_count:
        zero_log_odds = (log_p[0] - log_p[1:].logsumexp(0)).numpy() if family.point_masses else None
        return _one_group_of_counts(sample, columns, exposure_of(rows).numpy(), zero_log_odds)
    if family.point_masses:  # the zeros are known, so the question is of the others
        kept, log_p, log_joint = sample.y > 0, log_p[1:], log_joint[1:] - log_p[1:].logsumexp(0)
        log_density = (weights * kept) @ log_joint.logsumexp(0).nan_to_num(neginf=0.0).numpy()
        p = log_p.softmax(0).numpy()[:, kept]
        r = sample.r[1:, kept]
        sample = _Sample(sample.y[kept], weights[kept], p, r, log_density)
        columns = columns[kept]
    return _one_group(sample, columns, family) if len(sample.y) >= FEWEST_ROWS else []


def _tied_values(family: Responses, rows: Rows) -> Diagnostic | None:
    y = rows.response.numpy()
    recording = family.recording
    values, counts = np.unique(y, return_counts=True)
    if len(values) <= 2 and family.n_classes > 1 and (rows.exposure is None or (rows.exposure == 1).all()):
        found = (
            "y has only two values, which cannot identify a mixture: the classes are just those values. "
            "For a yes or a no"
        )
        return Diagnostic(Code.TWO_VALUES, f"{found}, use ", *_one("binomial"), *WITH_REGRESSION, ".")
    if family.support.is_count:
        return None
    if len(values) <= FEW_VALUES and recording.resolution is None:
        found = (
            f"y has only {len(values)} values, and a class can close in on one of them. If it is a scale or was rounded"
        )
        step = Remedy("resolution", _plain(rounding_step(y) or np.diff(values).min()))
        ends = Remedy("limits", (_plain(values[0]), _plain(values[-1])))
        return Diagnostic(Code.FEW_VALUES, f"{found}, pass ", step, ", and the scale's ends, such as ", ends, ".")
    least = (len(y) * np.where(np.isin(values, values[[0, -1]]), *HEAP_SHARES)).clip(min=HEAP_SUBJECTS)
    known = recording.lower, recording.upper, 0.0 if family.point_masses else None
    is_known = np.isin(values, [value for value in known if value is not None])
    counts = np.where(is_known, 0, counts)
    heaps = np.flatnonzero(counts >= np.maximum(least, HEAP_TIMES * larger_neighbours(counts)))
    if not heaps.size or len(values) <= FEW_VALUES:
        return None
    place = heaps[counts[heaps].argmax()]
    value = _plain(values[place])
    share = counts[place] / len(y)
    found = f"y has a heap at {value:g}, which holds {share:.0%} of the subjects and distorts the classes."
    if place not in (0, len(values) - 1):
        check = "Check that it is not a default or a code, and if y was rounded, pass its"
        return Diagnostic(Code.HEAP, f"{found} {check} ", Remedy("resolution"), ".")
    limits = Remedy("limits", (None, value) if place else (value, None))
    zeros = (". If zero is a class of its own, use ", Remedy("family", "zero_gamma")) if value == place == 0 else ()
    return Diagnostic(Code.HEAP, f"{found} If y could not be recorded beyond it, pass ", limits, *zeros, ".")


def _plain(value: float) -> float:
    """Return a number as a user would type it, with no trace of floating-point rounding."""
    return int(value) if value == int(value) else float(f"{value:.12g}")


def _one(family: str, n_classes: int = 1) -> tuple[str | Remedy, ...]:
    """Return the remedy of fitting one group of a family."""
    return Remedy("family", family), " with ", Remedy("n_classes", n_classes)


def _one_group_of_counts(
    sample: _Sample, columns: np.ndarray, exposure: np.ndarray, zero_log_odds: np.ndarray | None
) -> list[Diagnostic]:
    single = negative_binomial(sample.y, sample.weights, columns, exposure, zero_log_odds)
    if single < sample.log_density + CLOSE_NATS or single < _overdispersed(sample, exposure, zero_log_odds is not None):
        return []
    found = "The classes may be slices of one spread-out group, which describes y better. Try "
    one = _one("negbin") if zero_log_odds is None else _one("zinb", 2)
    also = WITH_REGRESSION if columns[:, 1:].any() else ()
    return [Diagnostic(Code.ONE_GROUP, found, *one, *also, *OR_CHOOSE)]


def _overdispersed(sample: _Sample, exposure: np.ndarray, has_point_mass: bool) -> float:
    """Return the log density if the classes are negative binomials. Real ones often are, whatever was fitted."""
    from scipy import stats  # it is slow to import, and few fits come this far

    y, weights, p, r, _ = sample
    means = np.outer((r * weights) @ y / ((r * weights) @ exposure + 1e-9), exposure)[int(has_point_mass) :]
    densities = (p[int(has_point_mass) :] * stats.nbinom.pmf(y, SIZES, SIZES / (SIZES + means))).sum(axis=1)
    return float(np.max(np.log(densities + has_point_mass * p[0] * (y == 0) + 1e-300) @ weights))


def _one_group(sample: _Sample, columns: np.ndarray, family: Responses) -> list[Diagnostic]:
    """Set the mixture against one group that is regressed on the gate's index, and on any shifts of the means."""
    normal, skewed = normal_and_skewed(sample.y, sample.weights, columns)
    has_trend = columns.shape[1] == 2 and _trend_within_classes(sample, columns[:, 1]) > TREND_SDS
    if has_trend and normal > sample.log_density - CLOSE_NATS:
        found = (
            "The classes may be slices of one trend: y also rises with the covariates within each class, and one group "
            "with a regression describes it as well. Fit again with "
        )
        return [
            Diagnostic(
                Code.ONE_GROUP, found, Remedy("n_classes", 1 + family.point_masses), *WITH_REGRESSION, *OR_CHOOSE
            )
        ]
    if skewed > max(sample.log_density, normal + SKEW_NATS):
        what, also = (" with a trend", WITH_REGRESSION) if has_trend else ("", ())
        found = f"The classes may be slices of one skewed group{what}, which describes y as well as they do. Try "
        options: list[str | Remedy] = []
        if family.spread_site not in family.class_sites:
            options += [Remedy("variance", "by_class"), ", or "]
        if sample.y.min() > 0:
            options += _one("zero_lognormal", 2) if family.point_masses else _one("lognormal")
        else:
            options += ["the log of y's distance from its nearer end, with ", Remedy("n_classes", 1)]
        return [Diagnostic(Code.ONE_GROUP, found, *options, *also, *OR_CHOOSE)]
    return []


def _trend_within_classes(sample: _Sample, index: np.ndarray) -> float:
    """Return the z of a score test for a slope on the index in the means, with the fitted parameters projected out."""
    y, weights, p, r, _ = sample
    means = (r * weights) @ y / (r @ weights + 1e-9)
    deviations = (y - means[:, None]) / y.std()
    residuals = r * deviations
    squares = (residuals * deviations).sum(axis=0)
    index = index - index.mean()
    fitted = np.vstack([residuals, squares - np.average(squares, weights=weights), r - p, (r - p) * index]).T
    scores = unexplained((residuals.sum(axis=0) * index)[:, None], fitted, weights)[:, 0]
    return float(weights @ scores / np.sqrt(weights @ scores**2 + 1e-300))
