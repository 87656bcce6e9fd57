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
from fmvi.kernels.lanes import N_LANES, load, spread, store

LOGIT, PROBIT, CLOGLOG = range(3)
SAFE_EXPONENT = 600.0
FARTHEST = 300.0  # that a node may move a predictor, so that no odds overflow
# Below the first, cloglog's log F is η itself. Above the second, log(1 − F) only stays finite.
SMALL, LARGE = -30.0, 40.0


class Nodes(NamedTuple):
    """A rule whose nodes are `values[places]`, (dimensions, Q). Few values differ, so few exponentials are needed.

    The values mirror each other about 0, so a pair shares one. Nodes of equal weight are neighbours, and share a log.
    """

    values: np.ndarray
    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, nodes: np.ndarray, weights: np.ndarray) -> "Nodes":
        """Return a rule in this form."""
        order = np.argsort(weights, kind="stable")
        values = np.union1d(nodes, -nodes) if nodes.size else np.zeros(1)
        return cls(values, np.ascontiguousarray(np.searchsorted(values, nodes[:, order]), np.int64), weights[order])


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
    (n_gates, n), (values, _, weights) = a.shape, rule
    padded, n_pairs, farthest = -(-n // N_LANES) * N_LANES, len(values) // 2, values[-1]
    # Odds are taken relative to the greatest at the mean. A node moves their logs by at most `reach`.
    top, odds, moves = np.zeros(n), np.full((n_gates + 1, padded), 1.0), np.empty((n_gates, n_pairs, padded))
    reach, n_wide = 0.0, 0
    for gate in range(n_gates):
        for i in range(n):
            top[i] = a[gate, i] if a[gate, i] > top[i] else top[i]
        for i in range(n if n_pairs else 0):
            own = sd[gate, i] * farthest
            reach, n_wide = own if reach < own < FARTHEST else reach, n_wide + (own >= FARTHEST)
    for i in range(n):
        odds[n_gates, i] = exp(-top[i])
    for gate in range(n_gates):
        for i in range(n):
            odds[gate, i] = exp(a[gate, i] - top[i])
        for pair in range(n_pairs):
            z = values[pair]
            store(moves, (gate * n_pairs + pair + 1) * padded - N_LANES, spread(1.0))
            for i in range(n):
                moves[gate, pair, i] = exp(z * sd[gate, i])
    ends = _ends_of_runs(weights, int(SAFE_EXPONENT / (reach + np.log(n_gates + 2.0))))
    products, sums = _over_nodes(odds, moves, rule, ends)
    log_p, moments = np.empty((n_gates + 1, n)), np.empty((2, n_gates, n))
    for run in range(len(ends)):
        weight = weights[ends[run] - 1]
        for i in range(n):
            top[i] += weight * log(products[run, i])
    for gate in range(n_gates):
        assign(moments[0, gate], sums[0, gate, :n])
        assign(moments[1, gate], sums[1, gate, :n])
    for i in range(n if n_wide else 0):
        if sd[:, i].max() * farthest >= FARTHEST:
            top[i] = _wide_softmax(a, sd, i, rule, moments)
    for i in range(n):
        log_p[0, i] = -top[i]
    for gate in range(n_gates):
        for i in range(n):
            p, log_p[gate + 1, i] = moments[0, gate, i], a[gate, i] - top[i]
            moments[1, gate, i] = p * (1 - p) if sd[gate, i] == 0 else moments[1, gate, i] / sd[gate, i]
    return log_p, moments


@jitable
def _ends_of_runs(weights: np.ndarray, longest: int) -> np.ndarray:
    """Cut the nodes into runs of equal weight."""
    ends, count, start = np.empty(len(weights), np.int64), 0, 0
    for end in range(1, len(weights) + 1):
        if end == len(weights) or end - start >= longest or weights[end] != weights[start]:
            ends[count], count, start = end, count + 1, end
    return ends[:count]


@jitable
def _over_nodes(odds: np.ndarray, moves: np.ndarray, rule: Nodes, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the product of the softmax's normalisers over each run of nodes, and then E p and E z p.

    Args:
        odds, moves: at the mean, with the reference class last, and their factors at the rule's negative values.
    """
    (n_gates, n_pairs, n), (values, places, weights), n_values = moves.shape, rule, len(rule.values)
    products, sums = np.empty((len(ends), n)), np.empty((2, n_gates, n))
    # A few rows at a time have their odds at each value in a table, beside the sum of weight / normaliser there.
    table, step, zero = np.empty((n_gates, n_values, 2, N_LANES)), 2 * N_LANES, spread(0.0)
    for i in range(0, n, N_LANES):
        for gate in range(n_gates):
            own, first = load(odds, gate * n + i), gate * n_values * step
            store(table, first + n_pairs * step, own)
            for pair in range(n_pairs):
                move = load(moves, (gate * n_pairs + pair) * n + i)
                store(table, first + pair * step, own * move)
                store(table, first + (n_values - 1 - pair) * step, own / move)
            for place in range(n_values):
                store(table, first + place * step + N_LANES, zero)
        reference = load(odds, n_gates * n + i)
        for run in range(len(ends)):
            product, weight = spread(1.0), spread(weights[ends[run] - 1])
            for node in range(ends[run - 1] if run else 0, ends[run]):
                total, at_node = reference, np.uint64(node)
                for gate in range(n_gates):
                    total = total + load(table, (gate * n_values + places[gate, at_node]) * step)
                product, share = product * total, weight / total
                for gate in range(n_gates):
                    at = (gate * n_values + places[gate, at_node]) * step + N_LANES
                    store(table, at, load(table, at) + share)
            store(products, run * n + i, product)
        for gate in range(n_gates):
            mean, by_sd = zero, zero
            for place in range(n_values):
                at = (gate * n_values + place) * step
                p = load(table, at) * load(table, at + N_LANES)
                mean, by_sd = mean + p, by_sd + spread(values[place]) * p
            store(sums, gate * n + i, mean)
            store(sums, (n_gates + gate) * n + i, by_sd)
    return products, sums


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
