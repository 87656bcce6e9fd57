"""Compiled slice sampling (Neal, 2003) of one chain's gate along straight lines, with the classes summed out.

Along a line, η becomes η + t × change, so each trial costs only one pass over the subjects.
"""

import math
from typing import NamedTuple

import numpy as np

from fmvi.reference.compiled import exp, kernel, sum_of_logs

MOST_TRIALS = 40  # after which the chain stays where it is, which is as valid
SHIFT_WIDTH = 10.0  # of the first interval, in the sds that the directions are scaled to
STRETCH_WIDTH = 3.0  # in the log of the stretch


class Stretches(NamedTuple):
    """K ways to multiply some coefficients by eˢ, together with the scales of their prior.

    Attributes:
        classes, columns: (K, L − 1) and (K, P), true for those that are multiplied.
        powers: (K, G). The nodes are multiplied by eˢ to these powers.
        is_top: (K, G), true for the nodes whose parent stays. Only their prior density changes.
    """

    classes: np.ndarray
    columns: np.ndarray
    powers: np.ndarray
    is_top: np.ndarray


@kernel
def log_likelihood(
    eta: np.ndarray, change: np.ndarray, t: float, density: np.ndarray, is_softmax: bool, work: np.ndarray
) -> float:
    """Return Σ log Σ p × density at η + t × change, (L − 1, n). `density` is (L, n), and `work` is (3, n)."""
    (n_gates, n), joint, total, top = eta.shape, work[0], work[1], work[2]
    if not is_softmax:
        for i in range(n):
            value = density[n_gates, i]
            for gate in range(n_gates - 1, -1, -1):
                x = (eta[gate, i] + t * change[gate, i]) / math.sqrt(2)
                tail = math.erfc(abs(x)) / 2
                likelier, other = (value, density[gate, i]) if x > 0 else (density[gate, i], value)
                value = (1 - tail) * likelier + tail * other
            joint[i] = value
    elif n_gates == 1:
        for i in range(n):
            odds = exp(eta[0, i] + t * change[0, i])
            joint[i] = (density[0, i] + density[1, i] * odds) / (1 + odds)
    else:
        top[:] = 0.0
        for gate in range(n_gates):
            for i in range(n):
                x = eta[gate, i] + t * change[gate, i]
                top[i] = x if x > top[i] else top[i]
        for i in range(n):
            total[i] = exp(-top[i])
            joint[i] = density[0, i] * total[i]
        for gate in range(n_gates):
            for i in range(n):
                odds = exp(eta[gate, i] + t * change[gate, i] - top[i])
                total[i] += odds
                joint[i] += density[gate + 1, i] * odds
        for i in range(n):
            joint[i] /= total[i]
    return sum_of_logs(joint)


@kernel
def shift(
    beta: np.ndarray,
    eta: np.ndarray,
    classes: np.ndarray,
    directions: np.ndarray,
    images: np.ndarray,
    slopes: np.ndarray,
    bends: np.ndarray,
    density: np.ndarray,
    is_softmax: bool,
    n_rounds: int,
    rng: np.random.Generator,
) -> None:
    """Move the β of some `classes` along each of P directions in turn. All arrays but that mask have the chain first.

    Args:
        directions, images: (P, P) and (P, n). Row k is a change in β, and the change in η that it makes.
        slopes, bends: (P,) and (P, P), the gradient and the negative Hessian of the log prior along them.
    """
    n_chains, n_gates, n = eta.shape
    change, work = np.zeros((n_gates, n)), np.empty((3, n))
    for chain in range(n_chains):
        own, f, slope, bend = eta[chain], density[chain], slopes[chain], bends[chain]
        current = log_likelihood(own, change, 0.0, f, is_softmax, work)
        for turn in range(n_rounds * len(slope)):
            k = turn % len(slope)
            for gate in range(n_gates):
                for i in range(n if classes[gate] else 0):
                    change[gate, i] = images[chain, k, i]
            level, lower = current + math.log(1 - rng.random()), -SHIFT_WIDTH * rng.random()
            upper = lower + SHIFT_WIDTH
            for _ in range(MOST_TRIALS):
                t = lower + (upper - lower) * rng.random()
                log_prior = t * (slope[k] - t * bend[k, k] / 2)
                # The log-likelihood is at most 0, so the prior alone can refuse a trial.
                trial = log_likelihood(own, change, t, f, is_softmax, work) if log_prior > level else -np.inf
                if trial + log_prior > level:
                    current = trial
                    _add(slope, -t, bend[k])
                    for gate in range(n_gates):
                        if classes[gate]:
                            _add(own[gate], t, change[gate])
                            _add(beta[chain, gate], t, directions[chain, k])
                    break
                lower, upper = (t, upper) if t < 0 else (lower, t)


@kernel
def stretch(
    beta: np.ndarray,
    eta: np.ndarray,
    nodes: np.ndarray,
    stretches: Stretches,
    columns: np.ndarray,
    tree: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    elicited: tuple[np.ndarray, np.ndarray],
    density: np.ndarray,
    is_softmax: bool,
    n_rounds: int,
    rng: np.random.Generator,
) -> None:
    """Draw the s of each stretch in turn, for each chain.

    Args:
        columns: the design, (P, n).
        tree: the nodes' shapes, rates and parents, (G,), with −1 for none. Then the prior precision of the columns
            that have no node, and 0 for the others, (L − 1, P).
        elicited: the linear and the quadratic part of its log density, which are empty if there is none.
    """
    (n_chains, n_gates, n), (shape, rate, parent, fixed), (linear, quadratic) = eta.shape, tree, elicited
    change, moved, work = np.zeros((n_gates, n)), np.zeros(beta.shape[1:]), np.empty((3, n))
    for chain in range(n_chains):
        own, f, b, g = eta[chain], density[chain], beta[chain], nodes[chain]
        current = log_likelihood(own, change, 0.0, f, is_softmax, work)
        for turn in range(n_rounds * len(stretches.classes)):
            k = turn % len(stretches.classes)
            # With t = eˢ − 1, the log prior gains
            # s × power − rising (e²ˢ − 1) − falling (e⁻²ˢ − 1) + t (slope − t bend).
            power = rising = falling = slope = bend = 0.0
            change[:], moved[:] = 0.0, 0.0
            for gate in range(n_gates):
                if not stretches.classes[k, gate]:
                    continue
                for j in range(len(columns)):
                    if stretches.columns[k, j]:
                        moved[gate, j] = b[gate, j]
                        _add(change[gate], b[gate, j], columns[j])
                        power, rising = power + (fixed[gate, j] > 0), rising + fixed[gate, j] * b[gate, j] ** 2 / 2
                for j in range(len(shape)):
                    if stretches.is_top[k, j]:
                        pull = rate[j] * g[gate, j] * (1.0 if parent[j] < 0 else g[gate, parent[j]])
                        power += shape[j] * stretches.powers[k, j]
                        rising, falling = (
                            (rising + pull, falling) if stretches.powers[k, j] > 0 else (rising, falling + pull)
                        )
                for j in range(linear.shape[1]):
                    if moved[gate, j]:
                        slope += moved[gate, j] * (linear[gate, j] - _dot(quadratic[gate, j], b[gate]))
                        bend += moved[gate, j] * _dot(quadratic[gate, j], moved[gate]) / 2
            level, lower = current + math.log(1 - rng.random()), -STRETCH_WIDTH * rng.random()
            upper = lower + STRETCH_WIDTH
            for _ in range(MOST_TRIALS):
                s = lower + (upper - lower) * rng.random()
                t = math.expm1(s)
                log_prior = (
                    s * power - rising * math.expm1(2 * s) - falling * math.expm1(-2 * s) + t * (slope - t * bend)
                )
                trial = log_likelihood(own, change, t, f, is_softmax, work) if log_prior > level else -np.inf
                if trial + log_prior > level:
                    current = trial
                    for gate in range(n_gates):
                        _add(own[gate], t, change[gate])
                        _add(b[gate], t, moved[gate])
                        for j in range(len(shape) if stretches.classes[k, gate] else 0):
                            if stretches.powers[k, j]:
                                g[gate, j] *= (1 + t) ** 2 if stretches.powers[k, j] > 0 else 1 / (1 + t) ** 2
                    break
                lower, upper = (s, upper) if s < 0 else (lower, s)


@kernel
def roam(
    values: np.ndarray,
    eta: np.ndarray,
    y: np.ndarray,
    allowed: np.ndarray,
    priors: np.ndarray,
    widths: np.ndarray,
    is_ordered: bool,
    is_softmax: bool,
    n_rounds: int,
    rng: np.random.Generator,
) -> None:
    """Draw normal components' parameters and the gate's intercepts, one by one and many times over.

    Args:
        values: (chains, K): the L means, the log of one variance or of L, and what is added to each intercept.
        priors: (chains, K, 2). The log prior of a log variance u is −a u − b e⁻ᵘ, and of the others a u − b u² / 2.
    """
    (n_chains, n_gates, n), size = eta.shape, values.shape[1]
    n_classes, first_gate = n_gates + 1, size - n_gates
    density, change, work = np.empty((n_classes, n)), np.empty((n_gates, n)), np.empty((3, n))
    for chain in range(n_chains):
        u, own, responses = values[chain], eta[chain], y[chain]
        change[:] = 0.0
        level = _normal_densities(u[:n_classes], u[n_classes:first_gate], responses, allowed, density, work[2])
        current = level + log_likelihood(own, change, 1.0, density, is_softmax, work)
        for turn in range(n_rounds * size):
            k = turn % size
            start, a, b, is_variance = u[k], priors[chain, k, 0], priors[chain, k, 1], n_classes <= k < first_gate
            height = current + _log_prior(start, a, b, is_variance) + math.log(1 - rng.random())
            lower = start - widths[k] * rng.random()
            upper = lower + widths[k]
            if is_ordered and k < n_classes:
                lower, upper = max(lower, u[k - 1]) if k else lower, min(upper, u[k + 1]) if k < n_gates else upper
            for trial in range(MOST_TRIALS + 1):
                u[k] = lower + (upper - lower) * rng.random() if trial < MOST_TRIALS else start
                if k < first_gate:
                    level = _normal_densities(
                        u[:n_classes], u[n_classes:first_gate], responses, allowed, density, work[2]
                    )
                else:
                    change[k - first_gate] = u[k]
                current = level + log_likelihood(own, change, 1.0, density, is_softmax, work)
                if current + _log_prior(u[k], a, b, is_variance) > height:
                    break
                lower, upper = (u[k], upper) if u[k] < start else (lower, u[k])


@kernel
def _log_prior(u: float, a: float, b: float, is_variance: bool) -> float:
    return -a * u - b * math.exp(-u) if is_variance else u * (a - b * u / 2)


@kernel
def _normal_densities(
    mu: np.ndarray, log_variance: np.ndarray, y: np.ndarray, allowed: np.ndarray, density: np.ndarray, top: np.ndarray
) -> float:
    """Fill `density` with shares of each subject's greatest, and return the sum of the logs of those."""
    top[:] = -np.inf
    for cls in range(len(mu)):
        mean, level = mu[cls], -log_variance[cls % len(log_variance)] / 2
        half_precision = math.exp(2 * level) / 2
        for i in range(len(y)):
            density[cls, i] = value = level - half_precision * (y[i] - mean) ** 2 + allowed[cls, i]
            top[i] = value if value > top[i] else top[i]
    for cls in range(len(mu)):
        for i in range(len(y)):
            density[cls, i] = exp(density[cls, i] - top[i])
    return top.sum()


@kernel
def _add(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * values[i]


@kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
