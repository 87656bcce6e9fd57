"""E log p under normal linear predictors, by a quadrature rule, for the softmax and for the two sticks.

Classes lie along the first axis, and a block of B rows along the last.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from fmvi.kernels.compiler import jitable, replaces
from fmvi.kernels.dense import add_to, assign
from fmvi.kernels.elementary import exp, log, normal_log_tails

LOGIT, PROBIT, CLOGLOG = range(3)
SAFE_EXPONENT = 600.0
SMALL, LARGE = (
    -30.0,
    40.0,
)  # below the first, cloglog's log F is η itself. Above the second, log(1 − F) only stays finite.


class Nodes(NamedTuple):
    """A rule whose nodes are `values[places]`, (dimensions, Q). Few values differ, so few exponentials are needed.

    Nodes of equal weight are neighbours, so that they can share a logarithm.
    """

    values: np.ndarray
    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, nodes: np.ndarray, weights: np.ndarray) -> "Nodes":
        """Return a rule in this form."""
        order = np.argsort(weights, kind="stable")
        values, places = np.unique(nodes[:, order], return_inverse=True)
        return cls(values, np.ascontiguousarray(places.reshape(nodes.shape), np.int64), weights[order])


def expected_softmax(a: np.ndarray, sd: np.ndarray, rule: Nodes) -> tuple[np.ndarray, np.ndarray]:
    """Return E log p, (L, B), for η = a + z sd, (L − 1, B). Then E p and E z p / sd, (2, L − 1, B).

    Where an sd is 0, the last is its limit p (1 − p).
    """
    z = rule.values[rule.places][:, :, None]
    eta = a[:, None] + z * sd[:, None]
    top = eta.max(axis=0, initial=0.0)
    odds = exp(eta - top)
    total = odds.sum(axis=0) + exp(-top)
    mean_p, by_sd = rule.weights @ (odds / total), rule.weights @ (z * odds / total)
    log_p = np.vstack([np.zeros(a.shape[1]), a]) - rule.weights @ (top + np.log(total))
    return log_p, np.stack([mean_p, np.where(sd == 0, mean_p * (1 - mean_p), by_sd / sd)])


def log_tails(eta: np.ndarray, link: int) -> np.ndarray:
    """Return a stick's log F(η) and log(1 − F(η)), and then their derivatives, (4, B)."""
    if link == PROBIT:
        slopes = (sign * np.sqrt(2 / np.pi) / special.erfcx(-sign * eta / np.sqrt(2)) for sign in (1, -1))
        return np.stack([special.log_ndtr(eta), special.log_ndtr(-eta), *slopes])
    hazard, is_small = np.exp(np.minimum(eta, LARGE)), eta < SMALL
    passing, slope = np.log(-np.expm1(-hazard)), hazard / np.expm1(hazard)
    return np.stack(
        [np.where(is_small, eta, passing), -hazard, np.where(is_small, 1.0, slope), -hazard * (eta <= LARGE)]
    )


@jitable
def expected_stick(a: np.ndarray, sd: np.ndarray, rule: Nodes, link: int) -> tuple[np.ndarray, np.ndarray]:
    """Return E log p. Then for each of the two `log_tails`, the E of its slope and of −z slope / sd, (4, L − 1, B)."""
    (n_gates, n), (values, places, weights) = a.shape, rule
    log_p, moments = np.zeros((n_gates + 1, n)), np.zeros((4, n_gates, n))
    for gate in range(n_gates):
        assign(log_p[gate + 1], log_p[gate])
        for node in range(len(weights)):
            z, weight, eta = values[places[0, node]], weights[node], a[gate].copy()
            add_to(eta, z, sd[gate])
            tails = log_tails(eta, link)
            for stops in range(2):
                add_to(log_p[gate + 1 - stops], weight, tails[stops])
                add_to(moments[2 * stops, gate], weight, tails[2 + stops])
                add_to(moments[2 * stops + 1, gate], -weight * z, tails[2 + stops])
        for row in (1, 3):
            assign(moments[row, gate], moments[row, gate] / sd[gate])
    return log_p, moments


def gate_derivatives(moments: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return g = ∂ℓ/∂a and h = −2 ∂ℓ/∂v, given either link's moments and the weighted responsibilities."""
    reached = r[::-1].cumsum(axis=0)[::-1]
    if len(moments) == 2:
        return r[1:] - reached[0] * moments[0], reached[0] * moments[1]
    return reached[1:] * moments[0] + r[:-1] * moments[2], reached[1:] * moments[1] + r[:-1] * moments[3]


@replaces(expected_softmax)
def _expected_softmax(a: np.ndarray, sd: np.ndarray, rule: Nodes) -> tuple[np.ndarray, np.ndarray]:
    (n_gates, n), (values, places, weights) = a.shape, rule
    log_p, moments = np.zeros((n_gates + 1, n)), np.zeros((2, n_gates, n))
    odds, shares = np.empty((n_gates, len(values), n)), np.zeros((n_gates, len(values), n))
    top, reference, total, product = np.zeros(n), np.empty(n), np.empty(n), np.empty(n)
    # Odds are taken relative to the greatest at the mean. A node moves their logs by at most `reach`.
    farthest, reach = max(-values[0], values[-1]) if len(values) else 0.0, 0.0
    for gate in range(n_gates):
        for i in range(n):
            top[i] = a[gate, i] if a[gate, i] > top[i] else top[i]
        for i in range(n):
            reach = sd[gate, i] * farthest if reach < sd[gate, i] * farthest < SAFE_EXPONENT else reach
    for i in range(n):
        reference[i], product[i], log_p[0, i] = exp(-top[i]), 1.0, -top[i]
    for gate in range(n_gates):
        for place in range(len(values)):
            z = values[place]
            for i in range(n):
                odds[gate, place, i] = exp(a[gate, i] - top[i] + z * sd[gate, i])
    most_factors, n_factors = SAFE_EXPONENT // (reach + np.log(n_gates + 2.0)), 0
    for node in range(len(weights)):
        weight, n_factors = weights[node], n_factors + 1
        for i in range(n):
            total[i] = reference[i]
        for gate in range(n_gates):
            place = places[gate, node]
            for i in range(n):
                total[i] += odds[gate, place, i]
        for i in range(n):
            product[i], total[i] = product[i] * total[i], weight / total[i]
        for gate in range(n_gates):
            place = places[gate, node]
            for i in range(n):
                shares[gate, place, i] += total[i]
        if n_factors >= most_factors or node + 1 == len(weights) or weights[node + 1] != weight:
            for i in range(n):
                log_p[0, i], product[i] = log_p[0, i] - weight * log(product[i]), 1.0
            n_factors = 0
    for gate in range(n_gates):
        for place in range(len(values)):
            z = values[place]
            for i in range(n):
                p = odds[gate, place, i] * shares[gate, place, i]
                moments[0, gate, i] += p
                moments[1, gate, i] += z * p
    for gate in range(n_gates):
        for i in range(n):
            if sd[gate, i] * farthest >= SAFE_EXPONENT:
                log_p[0, i] = -_wide_softmax(a, sd, i, rule, moments)
    for gate in range(n_gates):
        for i in range(n):
            p, log_p[gate + 1, i] = moments[0, gate, i], a[gate, i] + log_p[0, i]
            moments[1, gate, i] = p * (1 - p) if sd[gate, i] == 0 else moments[1, gate, i] / sd[gate, i]
    return log_p, moments


@jitable
def _wide_softmax(a: np.ndarray, sd: np.ndarray, i: int, rule: Nodes, moments: np.ndarray) -> float:
    """Work out one row afresh, whose odds would overflow, and return its E log(1 + Σ eᵑ)."""
    n_gates, (values, places, weights), log_normaliser = len(a), rule, 0.0
    for gate in range(n_gates):
        moments[0, gate, i] = moments[1, gate, i] = 0.0
    for node in range(len(weights)):
        own = 0.0
        for gate in range(n_gates):
            own = np.logaddexp(own, a[gate, i] + values[places[gate, node]] * sd[gate, i])
        log_normaliser += weights[node] * own
        for gate in range(n_gates):
            z = values[places[gate, node]]
            p = weights[node] * np.exp(a[gate, i] + z * sd[gate, i] - own)
            moments[0, gate, i] += p
            moments[1, gate, i] += z * p
    return log_normaliser


@replaces(log_tails)
def _log_tails(eta: np.ndarray, link: int) -> np.ndarray:
    tails = np.empty((4, len(eta)))
    for i in range(len(eta)):
        if link == PROBIT:
            tails[0, i], tails[1, i], tails[2, i], tails[3, i] = normal_log_tails(eta[i])
        else:
            hazard = exp(LARGE if eta[i] > LARGE else eta[i])
            passing = -math.expm1(-hazard)
            tails[0, i] = eta[i] if eta[i] < SMALL else math.log(passing)
            tails[2, i] = 1.0 if eta[i] < SMALL else hazard * (1 - passing) / passing
            tails[1, i], tails[3, i] = -hazard, 0.0 if eta[i] > LARGE else -hazard
    return tails


@replaces(gate_derivatives)
def _gate_derivatives(moments: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (n_moments, n_gates, n), reached = moments.shape, np.zeros(r.shape[1])
    g, h = np.empty((n_gates, n)), np.empty((n_gates, n))
    for cls in range(n_gates, -1, -1):
        for i in range(n if n_moments == 4 and cls < n_gates else 0):
            g[cls, i] = reached[i] * moments[0, cls, i] + r[cls, i] * moments[2, cls, i]
            h[cls, i] = reached[i] * moments[1, cls, i] + r[cls, i] * moments[3, cls, i]
        for i in range(n):
            reached[i] += r[cls, i]
    for gate in range(n_gates if n_moments == 2 else 0):
        for i in range(n):
            g[gate, i], h[gate, i] = r[gate + 1, i] - reached[i] * moments[0, gate, i], reached[i] * moments[1, gate, i]
    return g, h
