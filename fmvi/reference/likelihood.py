"""The likelihood of a gate with the classes summed out, Σ log Σ p × density. Gibbs spends most of its time here."""

import math
from typing import NamedTuple

import numpy as np

from fmvi.reference.compiled import compiled

FACTORS = 160  # that are multiplied before a logarithm is taken


class Likelihood(NamedTuple):
    """One chain's gate and components.

    Attributes:
        eta: (L − 1, n) the gate's linear predictors, which a move changes in place.
        density: (L, n) each subject's density under each class, scaled so that none exceeds 1.
    """

    eta: np.ndarray
    density: np.ndarray
    is_softmax: bool


@compiled
def exp(x: float) -> float:
    """Return eˣ for x cut to ±700, to twelve digits. Unlike the C library's, it takes vector instructions."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    # eˣ = 2^whole × e^rest. The first is written bit by bit, and the second is Padé's approximant of order 5.
    whole = np.rint(x * (1 / math.log(2)))
    power_of_two = np.int64((np.int32(whole) + 1023) << 52).view(np.float64)
    rest = x - whole * math.log(2)
    even = 1 + rest**2 * (1 / 9 + rest**2 * (1 / 1008))
    odd = rest * (1 / 2 + rest**2 * (1 / 72 + rest**2 * (1 / 30240)))
    return power_of_two * (even + odd) / (even - odd)


@compiled
def log_likelihood(likelihood: Likelihood, change: np.ndarray, t: float) -> float:
    """Return the log likelihood at η + t × change."""
    eta, density, is_softmax = likelihood
    n_gates, n = eta.shape
    mixture = density[n_gates].copy()
    if not is_softmax:
        for k in range(n_gates - 1, -1, -1):
            for i in range(n):
                mixture[i] = _past_gate(eta[k, i] + t * change[k, i], density[k, i], mixture[i])
    elif n_gates == 1:
        for i in range(n):
            odds = exp(eta[0, i] + t * change[0, i])
            mixture[i] = (density[0, i] + odds * density[1, i]) / (1 + odds)
    else:
        top = np.zeros(n)
        total = np.empty(n)
        for k in range(n_gates):
            for i in range(n):
                top[i] = max(top[i], eta[k, i] + t * change[k, i])
        for i in range(n):
            total[i] = exp(-top[i])
            mixture[i] = total[i] * density[0, i]
        for k in range(n_gates):
            for i in range(n):
                odds = exp(eta[k, i] + t * change[k, i] - top[i])
                total[i] += odds
                mixture[i] += odds * density[k + 1, i]
        for i in range(n):
            mixture[i] /= total[i]
    return _sum_of_logs(mixture)


@compiled
def as_two_classes(likelihood: Likelihood, first: int, last: int) -> Likelihood:
    """Return a likelihood with one η, which is the same while only the predictors `first` to `last` − 1 move, alike.

    It takes one exponential for each subject, however many classes there are. A stick moves one gate at a time.
    """
    eta, density, is_softmax = likelihood
    n_gates, n = eta.shape
    if n_gates == 1:
        return likelihood
    log_odds = eta[first : first + 1].copy()
    sides = np.zeros((2, n))
    log_totals = np.empty(2)
    for i in range(n):
        if is_softmax:  # each side has the mean density of its classes
            log_totals[0] = 0.0
            log_totals[1] = -np.inf
            sides[0, i] = density[0, i]
            for k in range(n_gates):
                side = int(first <= k < last)
                gap = eta[k, i] - log_totals[side]
                sides[side, i] = sides[side, i] / (1 + exp(gap)) + density[k + 1, i] / (1 + exp(-gap))
                log_totals[side] = np.logaddexp(log_totals[side], eta[k, i])
            log_odds[0, i] = log_totals[1] - log_totals[0]
        else:  # the subject surely stops at this gate, or surely passes it
            for side in range(2):
                mixture = density[n_gates, i]
                for k in range(n_gates - 1, -1, -1):
                    mixture = _past_gate((side - 0.5) * np.inf if k == first else eta[k, i], density[k, i], mixture)
                sides[side, i] = mixture
    return Likelihood(log_odds, sides, is_softmax)


@compiled
def _past_gate(eta: float, stopped: float, passed: float) -> float:
    """Return Φ(−η) × stopped + Φ(η) × passed, from the smaller tail, which keeps its digits."""
    tail = math.erfc(abs(eta) / math.sqrt(2)) / 2
    if eta > 0:
        return tail * stopped + (1 - tail) * passed
    return (1 - tail) * stopped + tail * passed


@compiled
def _sum_of_logs(values: np.ndarray) -> float:
    total = 0.0
    for start in range(0, len(values), FACTORS):
        factors = values[start : start + FACTORS]
        product = 1.0
        for i in range(len(factors)):
            product *= factors[i]
        if product > 1e-280:
            total += math.log(product)
        else:
            for factor in factors:
                total += math.log(factor)
    return total
