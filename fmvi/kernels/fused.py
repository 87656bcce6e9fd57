"""One pass over the rows that gives the ELBO's data term and all that a step needs.

Each block of rows goes from its linear predictors to its share of the sums while it lies in the cache.
"""

from typing import NamedTuple

import numpy as np

from fmvi.kernels.compiler import jitable, kernel, replaces
from fmvi.kernels.dense import add_gram, add_to, assign, dot, mirror, squared_lengths, times, transposed_times
from fmvi.kernels.densities import GIVEN, NORMAL, POISSON, expect_normal, expect_poisson, poisson_levels
from fmvi.kernels.elementary import exp, log
from fmvi.kernels.links import LOGIT, Nodes, expected_softmax, expected_stick, gate_derivatives
from fmvi.kernels.tape import Tape, expect_tape

BLOCK_ROWS = 256
IMPOSSIBLE = -1e300  # a finite stand-in for log 0, so that 0 × log 0 vanishes
NEGLIGIBLE_NATS = 200.0  # a class that is so much less likely gets a responsibility of 0, and not a slow denormal


class Sample(NamedTuple):
    """The rows. Weights and labels are empty if there are none.

    Attributes:
        x, z: (n, P) and (n, R), the columns of the gate and of the regressions. Only x may be in float32.
        columns: (n, C) what the kind of density reads.
    """

    x: np.ndarray
    z: np.ndarray
    y: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    labels: np.ndarray


class Form(NamedTuple):
    """The link with its rule, the family, and what the pass is to give.

    Attributes:
        link, kind: one of those in `links`, and one of those in `densities`.
        shares_zero: whether a y of 0 may come from a component as well as from the point mass.
        at_mean: whether the gate's variances are left out. The rule must then be one node at 0.
        curvature_every: the gate's curvature comes from one row in so many. With 0 it is left out.
    """

    link: int
    rule: Nodes
    n_classes: int
    point_masses: int
    kind: int
    shares_zero: bool
    tape: Tape
    at_mean: bool = False
    curvature_every: int = 1
    keeps_r: bool = False


class Gaussians(NamedTuple):
    """A predictor's factors: the means, (outputs, P), and the inverses of their precisions' lower roots."""

    mean: np.ndarray
    inverse_root: np.ndarray


class Sums(NamedTuple):
    """Sums over the weighted rows, with each row's responsibilities r at their best.

    Attributes:
        parts: Σ r E log f, Σ r E log p and −Σ r log r.
        gradient, curvature: the gate's X'g and X' diag(h) X.
        by_moments: (4, K) the derivatives in each component's a, v, b and w.
        slope_gradient, slope_cross, slope_curvature: the regressions' Z'g, Z'h and Z' diag(h) Z.
        r: (L, n) and weighted, if it was asked for.
    """

    parts: np.ndarray
    class_sizes: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    by_moments: np.ndarray
    slope_gradient: np.ndarray
    slope_cross: np.ndarray
    slope_curvature: np.ndarray
    r: np.ndarray


@kernel
def row_sums(sample: Sample, form: Form, gate: Gaussians, moments: np.ndarray, slopes: Gaussians) -> Sums:
    """Take the pass, given each component's four moments, (4, K), without its regression."""
    n, n_classes, first, (n_gates, width) = len(sample.x), form.n_classes, form.point_masses, gate.mean.shape
    count, n_slopes = slopes.mean.shape
    sums = Sums(
        np.zeros(3),
        np.zeros(n_classes),
        np.zeros((n_gates, width)),
        np.zeros((n_gates, width, width)),
        np.zeros((4, count)),
        np.zeros((count, n_slopes)),
        np.zeros((count, n_slopes)),
        np.zeros((count, n_slopes, n_slopes)),
        np.zeros((n_classes, n if form.keeps_r else 0)),
    )
    for start in range(0, n, BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        x, z = sample.x[rows], sample.z[rows]
        log_gate, of_link = _expected_gate(x, gate, form)
        log_density, of_components = _expected_densities(sample.columns[rows], z, moments, slopes, form)
        rule_out(log_density, sample.y[rows], sample.labels[rows], first, form.shares_zero)
        r = responsibilities(log_gate, log_density, sample.weights[rows], sums.parts, sums.class_sizes)
        g, h = gate_derivatives(of_link, r)
        for k in range(n_gates):
            add_to(sums.gradient[k], 1.0, transposed_times(x, g[k]))
            if form.curvature_every:
                thin(h[k], form.curvature_every, start)
                add_gram(sums.curvature[k], x, h[k])
        for k in range(count):
            by_row = weighted(of_components[k], r[first + k], sums.by_moments, k)
            if n_slopes:
                add_to(sums.slope_gradient[k], 1.0, transposed_times(z, by_row[0]))
                add_to(sums.slope_cross[k], 1.0, transposed_times(z, by_row[1]))
                add_gram(sums.slope_curvature[k], z, by_row[1])
        for cls in range(n_classes if form.keeps_r else 0):
            assign(sums.r[cls, rows], r[cls])
    for grams in (sums.curvature, sums.slope_curvature):
        for k in range(len(grams)):
            mirror(grams[k])
    return sums


@jitable
def _expected_gate(x: np.ndarray, gate: Gaussians, form: Form) -> tuple[np.ndarray, np.ndarray]:
    a, sd = np.empty((len(gate.mean), len(x))), np.zeros((len(gate.mean), len(x)))
    for k in range(len(a)):
        assign(a[k], times(x, gate.mean[k]))
        if not form.at_mean:
            assign(sd[k], np.sqrt(squared_lengths(x, gate.inverse_root[k])))
    return expected_softmax(a, sd, form.rule) if form.link == LOGIT else expected_stick(a, sd, form.rule, form.link)


@jitable
def _expected_densities(
    columns: np.ndarray, z: np.ndarray, moments: np.ndarray, slopes: Gaussians, form: Form
) -> tuple[np.ndarray, np.ndarray]:
    """Return E log f, (L, B), and the components' derivatives, (K, 4, B)."""
    n, count = len(columns), len(slopes.mean)
    log_density, derivatives = np.zeros((form.n_classes, n)), np.zeros((count, 4, n))
    for cls in range(form.n_classes if form.kind == GIVEN else 0):
        assign(log_density[cls], columns[:, cls])
    levels = poisson_levels(columns) if form.kind == POISSON else np.zeros(0)
    for k in range(count):
        a, v, b, w = np.full(n, moments[0, k]), np.full(n, moments[1, k]), moments[2, k], moments[3, k]
        if z.shape[1]:
            add_to(a, 1.0, times(z, slopes.mean[k]))
            add_to(v, 1.0, squared_lengths(z, slopes.inverse_root[k]))
        if form.kind == NORMAL:
            own = expect_normal(columns, a, v, b, w)
        elif form.kind == POISSON:
            own = expect_poisson(columns, levels, moments[0, k], moments[1, k])
        else:
            own = expect_tape(form.tape, columns, a, v, b, w)
        assign(log_density[form.point_masses + k], own[0])
        for row in range(1, len(own)):
            assign(derivatives[k, row - 1], own[row])
    return log_density, derivatives


def thin(weights: np.ndarray, every: int, start: int) -> None:
    """Let one row in `every` stand for the others, in a block that begins at row `start`."""
    weights *= every * ((start + np.arange(len(weights))) % every == 0)


def rule_out(log_density: np.ndarray, y: np.ndarray, labels: np.ndarray, point_masses: int, shares_zero: bool) -> None:
    """Make the classes impossible that a row's label or its y rules out."""
    if point_masses:
        log_density[0, y > 0] = IMPOSSIBLE
        log_density[1:, (y == 0) & (not shares_zero)] = IMPOSSIBLE
    if len(labels):
        log_density[(labels >= 0) & (labels != np.arange(len(log_density))[:, None])] = IMPOSSIBLE
    np.maximum(log_density, IMPOSSIBLE, out=log_density)


def responsibilities(
    log_gate: np.ndarray, log_density: np.ndarray, weights: np.ndarray, parts: np.ndarray, class_sizes: np.ndarray
) -> np.ndarray:
    """Return the best r times any weights, (L, B), and add to two of the `Sums`."""
    below = log_gate + log_density - (log_gate + log_density).max(axis=0)
    odds = np.where(below < -NEGLIGIBLE_NATS, 0.0, exp(below))
    r = odds * (weights if len(weights) else 1.0) / odds.sum(axis=0)
    parts += np.vdot(r, log_density), np.vdot(r, log_gate), np.vdot(r, np.log(odds.sum(axis=0)) - below)
    class_sizes += r.sum(axis=1)
    return r


def weighted(derivatives: np.ndarray, r: np.ndarray, by_moments: np.ndarray, k: int) -> np.ndarray:
    """Add to component k's `by_moments`, and return each row's g and h for its regression, (2, B)."""
    terms = np.where(r == 0, 0.0, r * derivatives)
    by_moments[:, k] += terms.sum(axis=1)
    return terms[:2] * [[1.0], [-2.0]]


@replaces(thin)
def _thin(weights: np.ndarray, every: int, start: int) -> None:
    kept = -start % every
    for i in range(len(weights) if every > 1 else 0):
        weights[i], kept = (every * weights[i], kept + every) if i == kept else (0.0, kept)


@replaces(rule_out)
def _rule_out(log_density: np.ndarray, y: np.ndarray, labels: np.ndarray, point_masses: int, shares_zero: bool) -> None:
    n_classes, n = log_density.shape
    for cls in range(n_classes):
        is_mass, lacks_zero = cls < point_masses, 0 < point_masses <= cls and not shares_zero
        for i in range(n):
            is_out = (is_mass & (y[i] > 0)) | (lacks_zero & (y[i] == 0)) | (log_density[cls, i] < IMPOSSIBLE)
            log_density[cls, i] = IMPOSSIBLE if is_out else log_density[cls, i]
        for i in range(len(labels)):
            log_density[cls, i] = IMPOSSIBLE if labels[i] >= 0 and labels[i] != cls else log_density[cls, i]


@replaces(responsibilities)
def _responsibilities(
    log_gate: np.ndarray, log_density: np.ndarray, weights: np.ndarray, parts: np.ndarray, class_sizes: np.ndarray
) -> np.ndarray:
    n_classes, n = log_gate.shape
    r, below, top, total = np.empty((n_classes, n)), np.empty((n_classes, n)), np.full(n, -np.inf), np.zeros(n)
    for cls in range(n_classes):
        for i in range(n):
            below[cls, i] = joint = log_gate[cls, i] + log_density[cls, i]
            top[i] = joint if joint > top[i] else top[i]
    for cls in range(n_classes):
        for i in range(n):
            below[cls, i] = gap = below[cls, i] - top[i]
            r[cls, i] = odds = 0.0 if gap < -NEGLIGIBLE_NATS else exp(gap)
            total[i] += odds
    for i in range(n):
        top[i], total[i] = log(total[i]), 1 / total[i]
    for i in range(len(weights)):
        total[i] *= weights[i]
    for cls in range(n_classes):
        size = 0.0
        for i in range(n):
            r[cls, i] = share = r[cls, i] * total[i]
            size += share
        class_sizes[cls] += size
        parts[0] += dot(r[cls], log_density[cls])
        parts[1] += dot(r[cls], log_gate[cls])
        parts[2] += dot(r[cls], top) - dot(r[cls], below[cls])
    return r


@replaces(weighted)
def _weighted(derivatives: np.ndarray, r: np.ndarray, by_moments: np.ndarray, k: int) -> np.ndarray:
    terms = np.empty((4, len(r)))
    for row in range(4):
        total, factor = 0.0, -2.0 if row == 1 else 1.0
        for i in range(len(r)):
            term = 0.0 if r[i] == 0 else r[i] * derivatives[row, i]
            total, terms[row, i] = total + term, factor * term
        by_moments[row, k] += total
    return terms[:2]
