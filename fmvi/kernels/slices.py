"""Gibbs's moves of one chain with the classes summed out, mostly by slice sampling along lines (Neal, 2003).

On nearly separable data the classes pin β and β pins the classes, and under a learned prior β and its scales pin each
other. Plain Gibbs steps then crawl. Along a line, η becomes η + t × change, so a trial costs one pass over the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from fmvi.kernels.coefficients import Prior
from fmvi.kernels.compiler import jitable
from fmvi.kernels.dense import add_to, assign, cholesky, dot, inverse_of, lower_times, times, transposed_times
from fmvi.kernels.elementary import exp, sum_of_logs

MOST_TRIALS = 40  # after which the chain stays where it is, which is as valid
# These were tuned on Study 2 and the EEG's shape. They change how fast the chains mix, and nothing else.
INFORMATION = 0.1  # of a subject, in a linear predictor that varies little
SATURATION = 100.0  # the variance of a predictor at which that has halved
SHIFT_WIDTH = 10.0  # of the first interval, in the sds that the directions are scaled to
STRETCH_WIDTH, LOG_VARIANCE_WIDTH, INTERCEPT_WIDTH = 3.0, 2.0, 10.0


class Stretches(NamedTuple):
    """K ways to multiply some coefficients by eˢ, together with the scales of their prior.

    Attributes:
        columns: (K, P), true for those that are multiplied.
        powers: (K, G). The nodes are multiplied by eˢ to these powers.
        is_top: (K, G), true for the nodes whose parent stays. Only their prior density changes.
    """

    columns: np.ndarray
    powers: np.ndarray
    is_top: np.ndarray


class Gate(NamedTuple):
    """The design as X', (P, n), and X'X. `sets`, (S, L − 1), are the classes that move: each alone, then all."""

    columns: np.ndarray
    gram: np.ndarray
    is_softmax: bool
    prior: Prior
    sets: np.ndarray
    stretches: Stretches


class Chain(NamedTuple):
    """What the moves change in place.

    Attributes:
        beta, nodes, eta: (L − 1, P), (L − 1, G + 1) and (L − 1, n).
        density: (L, n) each subject's, as shares of its greatest.
        change, work: (L − 1, n) the direction of a line, and (3, n).
    """

    beta: np.ndarray
    nodes: np.ndarray
    eta: np.ndarray
    density: np.ndarray
    change: np.ndarray
    work: np.ndarray


@jitable
def log_likelihood(
    eta: np.ndarray, change: np.ndarray, t: float, density: np.ndarray, is_softmax: bool, work: np.ndarray
) -> float:
    """Return Σ log Σ p × density at η + t × change."""
    (n_gates, n), (joint, total, top), product = eta.shape, (0, 1, 2), 1.0
    if not is_softmax:
        for i in range(n):
            value = density[n_gates, i]
            for gate in range(n_gates - 1, -1, -1):
                x = (eta[gate, i] + t * change[gate, i]) / math.sqrt(2)
                tail = math.erfc(abs(x)) / 2
                likelier, other = (value, density[gate, i]) if x > 0 else (density[gate, i], value)
                value = (1 - tail) * likelier + tail * other
            work[joint, i] = value
    elif n_gates == 1:
        for i in range(n):
            odds = exp(eta[0, i] + t * change[0, i])
            work[joint, i] = (density[0, i] + density[1, i] * odds) / (1 + odds)
    else:
        for i in range(n):
            work[top, i] = 0.0
        for gate in range(n_gates):
            for i in range(n):
                x = eta[gate, i] + t * change[gate, i]
                work[top, i] = x if x > work[top, i] else work[top, i]
        for i in range(n):
            work[total, i] = odds = exp(-work[top, i])
            work[joint, i] = density[0, i] * odds
        for gate in range(n_gates):
            for i in range(n):
                odds = exp(eta[gate, i] + t * change[gate, i] - work[top, i])
                work[total, i] += odds
                work[joint, i] += density[gate + 1, i] * odds
        for i in range(n):
            work[joint, i] /= work[total, i]
    for i in range(n):
        product *= work[joint, i]
    return math.log(product) if product > 1e-200 else sum_of_logs(work[joint])


@jitable
def against_the_rest(chain: Chain, classes: np.ndarray) -> Chain:
    """Return the chain with one η, for the softmax's odds of some classes against all the others.

    While those classes' predictors move alike, that gives the same likelihood from one exponential for each subject.
    """
    (n_gates, n), tops, totals = chain.eta.shape, np.empty(2), np.empty(2)
    eta, density = np.empty((1, n)), np.zeros((2, n))
    for i in range(n):
        tops[0], tops[1], totals[1] = 0.0, -np.inf, 0.0
        for k in range(n_gates):
            tops[int(classes[k])] = max(tops[int(classes[k])], chain.eta[k, i])
        totals[0] = math.exp(-tops[0])
        density[0, i] = totals[0] * chain.density[0, i]
        for k in range(n_gates):
            side = int(classes[k])
            odds = math.exp(chain.eta[k, i] - tops[side])
            totals[side], density[side, i] = totals[side] + odds, density[side, i] + odds * chain.density[k + 1, i]
        eta[0, i] = tops[1] - tops[0] + math.log(totals[1] / totals[0])
        density[0, i], density[1, i] = density[0, i] / totals[0], density[1, i] / totals[1]
    return Chain(chain.beta, chain.nodes, eta, density, chain.change[:1], chain.work)


@jitable
def prior_gradient(prior: Prior, chain: Chain, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient of the log prior in class k's coefficients, and the tree's precision for each."""
    gradient, precision = prior.linear[k].copy(), prior.precision[k].copy()
    for j in range(len(gradient)):
        precision[j] *= chain.nodes[k, prior.node[j]]
        gradient[j] -= precision[j] * chain.beta[k, j]
    if prior.quadratic.size:
        add_to(gradient, -1.0, times(prior.quadratic[k], chain.beta[k]))
    return gradient, precision


@jitable
def shift(
    gate: Gate, chain: Chain, classes: np.ndarray, is_whitened: bool, n_rounds: int, rng: np.random.Generator
) -> None:
    """Move the β of some `classes` along P directions: ones in which it is nearly independent, or else its axes."""
    (beta, _, eta, density, change, work), prior, (width, n) = chain, gate.prior, gate.columns.shape
    gradient, diagonal, variance = np.zeros(width), np.zeros(width), 0.0
    for k in range(len(beta)):
        own, precision = prior_gradient(prior, chain, k)
        add_to(gradient, 1.0 * classes[k], own)
        add_to(diagonal, 1.0 * classes[k], precision)
        for j in range(width):
            variance += gate.gram[j, j] / (precision[j] * n * len(beta)) if prior.node[j] < len(prior.shape) else 0.0
    # The wider the prior, the steeper the gate, and the fewer subjects lie where they tell anything about it.
    information = INFORMATION / (1 + variance / SATURATION)
    is_whitened, directions, pulls, images = is_whitened or prior.quadratic.size > 0, gate.gram, gate.gram, gate.columns
    if is_whitened:
        pulls, whole = np.zeros((width, width)), np.zeros((width, width))
        for k in range(len(beta) if prior.quadratic.size else 0):
            add_to(pulls.ravel(), 1.0 * classes[k], prior.quadratic[k].ravel())
        add_to(pulls.ravel()[:: width + 1], 1.0, diagonal)
        add_to(whole.ravel(), 1.0, pulls.ravel())
        add_to(whole.ravel(), information, gate.gram.ravel())
        directions = inverse_of(cholesky(whole))
        pulls, images = lower_times(directions, pulls), lower_times(directions, gate.columns)
    current = log_likelihood(eta, change, 0.0, density, gate.is_softmax, work)
    for turn in range(n_rounds * width):
        j = turn % width
        slope, bend, span = gradient[j], diagonal[j], SHIFT_WIDTH
        if is_whitened:
            slope = bend = 0.0
            for other in range(j + 1):
                slope += directions[j, other] * gradient[other]
                bend += directions[j, other] * pulls[j, other]
        else:
            span /= math.sqrt(diagonal[j] + information * gate.gram[j, j])
        for k in range(len(eta)):
            for i in range(n):
                change[k, i] = images[j, i] if classes[k] or len(eta) == 1 else 0.0
        level, lower = current - rng.standard_exponential(), -span * rng.random()
        upper, t = lower + span, 0.0
        for _ in range(MOST_TRIALS):
            tried = lower + (upper - lower) * rng.random()
            log_prior = tried * (slope - tried * bend / 2)
            # The log-likelihood is at most 0, so the prior alone can refuse a trial.
            trial = log_likelihood(eta, change, tried, density, gate.is_softmax, work) if log_prior > level else -np.inf
            if trial + log_prior > level:
                current, t = trial, tried
                break
            lower, upper = (tried, upper) if tried < 0 else (lower, tried)
        for other in range(width if is_whitened else 0):
            gradient[other] -= t * pulls[j, other]
        gradient[j] -= 0.0 if is_whitened else t * bend
        _move(eta, t, change)
        for k in range(len(beta)):
            for other in range(j + 1 if classes[k] and is_whitened else 0):
                beta[k, other] += t * directions[j, other]
            beta[k, j] += t if classes[k] and not is_whitened else 0.0


@jitable
def stretch(gate: Gate, chain: Chain, classes: np.ndarray, n_rounds: int, rng: np.random.Generator) -> None:
    """Draw the s of each of the `Stretches` in turn, for some `classes` together."""
    (beta, nodes, eta, density, change, work), prior, columns = chain, gate.prior, gate.columns
    (of_columns, powers, is_top), (width, n), n_nodes = gate.stretches, columns.shape, len(prior.shape)
    current, moved = log_likelihood(eta, change, 0.0, density, gate.is_softmax, work), np.zeros(beta.shape)
    for turn in range(n_rounds * len(powers)):
        way = turn % len(powers)
        # With t = eˢ − 1, the log prior gains s × power − rising (e²ˢ − 1) − falling (e⁻²ˢ − 1) + t (slope − t bend).
        power = rising = falling = slope = bend = 0.0
        for k in range(len(beta)):
            row = min(k, len(eta) - 1)
            for i in range(n if row == k else 0):
                change[row, i] = 0.0
            for j in range(width):
                moved[k, j] = value = beta[k, j] if classes[k] and of_columns[way, j] else 0.0
                if classes[k] and of_columns[way, j]:
                    for i in range(n):
                        change[row, i] += value * columns[j, i]
                    if prior.node[j] == n_nodes:
                        power, rising = power + 1, rising + prior.precision[k, j] * value**2 / 2
            for g in range(n_nodes if classes[k] else 0):
                if is_top[way, g]:
                    pull = prior.rate[g] * nodes[k, g] * nodes[k, prior.parent[g]]
                    power += prior.shape[g] * powers[way, g]
                    rising, falling = (rising + pull, falling) if powers[way, g] > 0 else (rising, falling + pull)
            if prior.quadratic.size:
                pulls = times(prior.quadratic[k], moved[k])
                slope, bend = (
                    slope + dot(moved[k], prior.linear[k]) - dot(pulls, beta[k]),
                    bend + dot(pulls, moved[k]) / 2,
                )
        level, lower = current - rng.standard_exponential(), -STRETCH_WIDTH * rng.random()
        upper, t = lower + STRETCH_WIDTH, 0.0
        for _ in range(MOST_TRIALS):
            s = lower + (upper - lower) * rng.random()
            tried = math.exp(s) - 1
            square = (1 + tried) ** 2
            log_prior = s * power - rising * (square - 1) - falling * (1 / square - 1) + tried * (slope - tried * bend)
            trial = log_likelihood(eta, change, tried, density, gate.is_softmax, work) if log_prior > level else -np.inf
            if trial + log_prior > level:
                current, t = trial, tried
                break
            lower, upper = (s, upper) if s < 0 else (lower, s)
        _move(eta, t, change)
        for k in range(len(beta)):
            for j in range(width):
                beta[k, j] += t * moved[k, j]
            for g in range(n_nodes if classes[k] else 0):
                if powers[way, g]:
                    nodes[k, g] *= (1 + t) ** 2 if powers[way, g] > 0 else 1 / (1 + t) ** 2


@jitable
def mirror(gate: Gate, chain: Chain, rng: np.random.Generator) -> None:
    """Propose that two classes exchange their slopes, with the signs changed, and their scales.

    That keeps the difference between their predictors. Where class 0 is nearly empty little else matters, and a sparse
    prior gives that difference to one class or to the other, which makes two modes.
    """
    (beta, nodes, eta, density, change, work), count = chain, len(chain.beta)
    first, with_intercepts = int(count * rng.random()), rng.random() < 0.5
    second = (first + 1 + int((count - 1) * rng.random())) % count
    new, gain = Chain(beta.copy(), nodes.copy(), eta.copy(), density, change, work), 0.0
    for own, other in ((first, second), (second, first)):
        for j in range(beta.shape[1]):
            new.beta[own, j] = -beta[other, j] if j else beta[other if with_intercepts else own, 0]
        assign(new.nodes[own], nodes[other])
        assign(new.eta[own], transposed_times(gate.columns, new.beta[own]))
        # The nodes' own prior and the normals' constants are the same for both orders.
        for sign, state in ((1.0, new), (-1.0, chain)):
            gradient = prior_gradient(gate.prior, state, own)[0]
            gain += sign * (dot(gradient, state.beta[own]) + dot(gate.prior.linear[own], state.beta[own])) / 2
    for sign, state in ((1.0, new), (-1.0, chain)):
        gain += sign * log_likelihood(state.eta, change, 0.0, density, gate.is_softmax, work)
    if rng.standard_exponential() > -gain:
        for old, moved in ((beta, new.beta), (nodes, new.nodes), (eta, new.eta)):
            assign(old, moved)


@jitable
def roam(
    gate: Gate,
    chain: Chain,
    values: np.ndarray,
    y: np.ndarray,
    allowed: np.ndarray,
    priors: np.ndarray,
    n_variances: int,
    is_ordered: bool,
    n_rounds: int,
    rng: np.random.Generator,
) -> None:
    """Draw normal components' means and variances, (2, L), and the gate's intercepts, one by one and many times over.

    In a small sample that is how a chain passes between having all its classes, and having one empty.
    """
    (beta, _, eta, density, change, work), (n_gates, n) = chain, chain.eta.shape
    n_classes, first_gate = n_gates + 1, n_gates + 1 + n_variances
    # The log prior of a log variance u is −a u − b e⁻ᵘ, and of the others −b (u − a)² / 2.
    u, a, b, widths = np.zeros((4, first_gate + n_gates))
    for k in range(n_classes):
        u[k], a[k], b[k], widths[k] = values[0, k], priors[0, k], 1 / priors[1, k], math.sqrt(priors[1, k])
    for k in range(n_variances):
        j = n_classes + k
        u[j], a[j], b[j], widths[j] = math.log(values[1, k]), priors[2, k], priors[3, k], LOG_VARIANCE_WIDTH
    for k in range(n_gates):
        j, (gradient, precision) = first_gate + k, prior_gradient(gate.prior, chain, k)
        b[j] = precision[0] + (gate.prior.quadratic[k, 0, 0] if gate.prior.quadratic.size else 0.0)
        a[j], widths[j] = gradient[0] / b[j], INTERCEPT_WIDTH
        for i in range(n):
            change[k, i] = 0.0
    level = _normal_densities(u, n_variances, y, allowed, density, work)
    current = level + log_likelihood(eta, change, 1.0, density, gate.is_softmax, work)
    for turn in range(n_rounds * len(u)):
        j = turn % len(u)
        start, is_variance = u[j], n_classes <= j < first_gate
        height = current + _log_prior(start, a[j], b[j], is_variance) - rng.standard_exponential()
        lower = start - widths[j] * rng.random()
        upper = lower + widths[j]
        if is_ordered and j < n_classes:
            lower, upper = max(lower, u[j - 1]) if j else lower, min(upper, u[j + 1]) if j < n_gates else upper
        for trial in range(MOST_TRIALS + 1):
            u[j] = lower + (upper - lower) * rng.random() if trial < MOST_TRIALS else start
            if j < first_gate:
                level = _normal_densities(u, n_variances, y, allowed, density, work)
            for i in range(0 if j < first_gate else n):
                change[j - first_gate, i] = u[j]
            current = level + log_likelihood(eta, change, 1.0, density, gate.is_softmax, work)
            if current + _log_prior(u[j], a[j], b[j], is_variance) > height:
                break
            lower, upper = (u[j], upper) if u[j] < start else (lower, u[j])
    for k in range(n_classes):
        values[0, k], values[1, k] = u[k], math.exp(u[n_classes + k % n_variances])
    for k in range(n_gates):
        beta[k, 0] += u[first_gate + k]
        add_to(eta[k], 1.0, change[k])


@jitable
def _move(eta: np.ndarray, t: float, change: np.ndarray) -> None:
    for k in range(len(eta)):
        for i in range(eta.shape[1]):
            eta[k, i] += t * change[k, i]


@jitable
def _log_prior(u: float, a: float, b: float, is_variance: bool) -> float:
    return -a * u - b * math.exp(-u) if is_variance else -b * (u - a) ** 2 / 2


@jitable
def _normal_densities(
    u: np.ndarray, n_variances: int, y: np.ndarray, allowed: np.ndarray, density: np.ndarray, work: np.ndarray
) -> float:
    """Do what `as_shares` does for normals, whose L means and then whose log variances lead u."""
    for cls in range(len(density)):
        mean, level = u[cls], -u[len(density) + cls % n_variances] / 2
        half_precision, level = math.exp(2 * level) / 2, level - math.log(2 * math.pi) / 2
        for i in range(len(y)):
            density[cls, i] = level - half_precision * (y[i] - mean) ** 2 + allowed[cls, i]
    return as_shares(density, work)


@jitable
def as_shares(density: np.ndarray, work: np.ndarray) -> float:
    """Turn log densities into shares of each subject's greatest, and return the sum of the logs of those."""
    (n_classes, n), total = density.shape, 0.0
    for i in range(n):
        work[0, i] = density[0, i]
    for cls in range(1, n_classes):
        for i in range(n):
            work[0, i] = density[cls, i] if density[cls, i] > work[0, i] else work[0, i]
    for cls in range(n_classes):
        for i in range(n):
            density[cls, i] = exp(density[cls, i] - work[0, i]) if density[cls, i] > -np.inf else 0.0
    for i in range(n):
        total += work[0, i]
    return total
