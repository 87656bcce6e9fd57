"""Whole sweeps of the Gibbs sampler. An ordered model's prior is truncated to classes in the order of their means."""

import math
from typing import NamedTuple

import numpy as np

from fmvi.kernels.coefficients import Prior, add_node_rates
from fmvi.kernels.compiler import jitable, waiting_kernel
from fmvi.kernels.dense import add_gram, add_to, assign, cholesky, inverse_of, times, transposed_times
from fmvi.kernels.densities import GIVEN, NORMAL, POISSON
from fmvi.kernels.elementary import normal_log_tails
from fmvi.kernels.polya_gamma import polya_gamma
from fmvi.kernels.slices import MOST_TRIALS, Chain, Gate, against_the_rest, as_shares, mirror, roam, shift, stretch

NODE_ROUNDS = 4  # they are cheap, and a deep tree mixes slowly


class Plan(NamedTuple):
    """What a sweep is made of. Each move is exact alone, so this changes only how fast the chains mix.

    Attributes:
        shifts, stretches, roams: how many rounds of each of the moves in `slices`.
        whitened, augmented: the shares of the sweeps whose shifts are whitened, and that draw β given the classes.
        draws_classes: whether the classes are drawn, and then the components and the prior's nodes.
    """

    mirrors: bool = False
    shifts: int = 0
    stretches: int = 0
    roams: int = 0
    whitened: float = 0.0
    augmented: float = 0.0
    draws_classes: bool = False


class Response(NamedTuple):
    """The components. Those of the kind `GIVEN` are drawn by the caller, between sweeps.

    Attributes:
        priors: (4, K) as `Components` has them.
        y, base: (1 or chains, n), and (1 or chains, L, n): what the log density has that no parameter here changes.
    """

    kind: int
    priors: np.ndarray
    n_variances: int
    is_ordered: bool
    y: np.ndarray
    exposure: np.ndarray
    base: np.ndarray


class States(NamedTuple):
    """The chains' states, each with the chain first and then the sweep. The first sweep's is where they start.

    Attributes:
        values: (…, 2, K) the components' means and variances.
        class_sizes: (…, L) the sums of the responsibilities that were met on the way.
        classes: (chains, n) as last drawn.
    """

    beta: np.ndarray
    nodes: np.ndarray
    values: np.ndarray
    log_likelihood: np.ndarray
    class_sizes: np.ndarray
    classes: np.ndarray


@waiting_kernel
def sweeps(gate: Gate, response: Response, plan: Plan, states: States, rng: np.random.Generator) -> None:
    """Fill the later states."""
    (n_chains, length, n_gates, _), n = states.beta.shape, gate.columns.shape[1]
    eta, density, change, work = (
        np.empty((n_gates, n)),
        np.empty((n_gates + 1, n)),
        np.zeros((n_gates, n)),
        np.empty((3, n)),
    )
    for own in range(n_chains):
        y, base, classes = (
            response.y[own % len(response.y)],
            response.base[own % len(response.base)],
            states.classes[own],
        )
        for sweep in range(1, length):
            beta, nodes, values = states.beta[own, sweep], states.nodes[own, sweep], states.values[own, sweep]
            assign(beta, states.beta[own, sweep - 1])
            assign(nodes, states.nodes[own, sweep - 1])
            assign(values, states.values[own, sweep - 1])
            chain, chance = _with_fresh_eta(gate, Chain(beta, nodes, eta, density, change, work)), rng.random()
            level = _densities(response, values, y, base, chain)
            if plan.mirrors:
                mirror(gate, chain, rng)
            for number in range(len(gate.sets) if plan.shifts or plan.stretches else 0):
                classes_moved, is_alone = gate.sets[number], number < n_gates
                seen = against_the_rest(chain, classes_moved) if gate.is_softmax and n_gates > 1 else chain
                if plan.shifts and (is_alone or gate.is_softmax):  # there, moving all the others moves class 0
                    shift(gate, seen, classes_moved, chance < plan.whitened, plan.shifts, rng)
                if plan.stretches and not is_alone:  # their predictors do not stretch alike
                    seen = _with_fresh_eta(gate, chain)
                if plan.stretches:
                    stretch(gate, seen, classes_moved, plan.stretches, rng)
                _with_fresh_eta(gate, chain)
            if plan.roams:
                count, is_ordered = response.n_variances, response.is_ordered
                roam(gate, chain, values, y, base, response.priors, count, is_ordered, plan.roams, rng)
                level = _densities(response, values, y, base, chain)
            if plan.draws_classes:  # they come next, because the moves above did not keep them
                own_part = _draw_classes(chain, gate.is_softmax, classes, states.class_sizes[own, sweep], rng)
                states.log_likelihood[own, sweep] = level + own_part
                if response.kind != GIVEN:
                    _draw_components(response, values, y, classes, n_gates + 1, rng)
                for k in range(n_gates):
                    if chance < plan.augmented:
                        _draw_coefficients(gate, chain, k, classes, rng)
                    _draw_nodes(gate.prior, chain, k, rng)


@jitable
def _with_fresh_eta(gate: Gate, chain: Chain) -> Chain:
    for k in range(len(chain.beta)):
        assign(chain.eta[k], transposed_times(gate.columns, chain.beta[k]))
    return chain


@jitable
def _densities(response: Response, values: np.ndarray, y: np.ndarray, base: np.ndarray, chain: Chain) -> float:
    density, first = chain.density, len(base) - values.shape[1]
    assign(density, base)
    for k in range(values.shape[1]):
        mean, variance = values[0, k], values[1, k]
        level = math.log(mean) if response.kind == POISSON else -math.log(2 * math.pi * variance) / 2
        for i in range(len(y)):
            of_normal, of_poisson = (
                level - (y[i] - mean) ** 2 / (2 * variance),
                y[i] * level - mean * response.exposure[i],
            )
            density[first + k, i] += of_normal if response.kind == NORMAL else of_poisson
    return as_shares(density, chain.work)


@jitable
def _draw_classes(
    chain: Chain, is_softmax: bool, classes: np.ndarray, sizes: np.ndarray, rng: np.random.Generator
) -> float:
    """Return Σ log Σ p × density."""
    (n_gates, n), eta, total = chain.eta.shape, chain.eta, 0.0
    joint = np.empty(n_gates + 1)
    for i in range(n):
        joint[0] = top = gate_total = own_total = 0.0
        for k in range(n_gates):
            if is_softmax:
                joint[k + 1] = eta[k, i]
            else:
                passing, stopping, _, _ = normal_log_tails(eta[k, i])
                joint[k + 1], joint[k] = joint[k] + passing, joint[k] + stopping
            top = max(top, joint[k + 1])
        for cls in range(n_gates + 1):
            odds = math.exp(max(joint[cls] - top, -700.0))
            joint[cls] = odds * chain.density[cls, i]
            gate_total, own_total = gate_total + odds, own_total + joint[cls]
        total, left = total + math.log(own_total / gate_total), rng.random() * own_total
        for cls in range(n_gates + 1):
            sizes[cls] += joint[cls] / own_total
            classes[i], left = cls if left >= 0 and joint[cls] > 0 else classes[i], left - joint[cls]
    return total


@jitable
def _draw_components(
    response: Response, values: np.ndarray, y: np.ndarray, classes: np.ndarray, n_classes: int, rng: np.random.Generator
) -> None:
    priors, count, is_gamma = response.priors, values.shape[1], response.kind == POISSON
    sizes, totals, squares = np.zeros((3, n_classes))
    for i in range(len(y)):
        sizes[classes[i]] += response.exposure[i]
        totals[classes[i]] += y[i] - (0.0 if is_gamma else priors[0, classes[i]])
    for k in range(count):
        size, total = sizes[n_classes - count + k], totals[n_classes - count + k]
        a, b = priors[0, k] + total, priors[1, k] + size
        if not is_gamma:
            variance = 1 / (1 / priors[1, k] + size / values[1, k])
            a, b = priors[0, k] + variance * total / values[1, k], math.sqrt(variance)
        lower = values[0, k - 1] if response.is_ordered and k else 0.0 if is_gamma else -np.inf
        upper = values[0, k + 1] if response.is_ordered and k + 1 < count else np.inf
        values[0, k] = _draw_between(values[0, k], lower, upper, a, b, is_gamma, rng)
    for i in range(0 if is_gamma else len(y)):
        squares[classes[i] % response.n_variances] += (y[i] - values[0, classes[i]]) ** 2
    for k in range(0 if is_gamma else count):
        shape, rate = (
            priors[2, k] + (sizes[k] if response.n_variances > 1 else len(y)) / 2,
            priors[3, k] + squares[k] / 2,
        )
        values[1, k] = rate / rng.standard_gamma(shape) if k < response.n_variances else values[1, 0]


@jitable
def _draw_between(
    now: float, lower: float, upper: float, a: float, b: float, is_gamma: bool, rng: np.random.Generator
) -> float:
    """Draw from Gamma(a, b) or N(a, b²), truncated. Where the interval has little mass, take a slice step in it."""
    for _ in range(MOST_TRIALS):
        drawn = max(rng.standard_gamma(a) / b, 1e-300) if is_gamma else a + b * rng.standard_normal()
        if lower < drawn < upper:
            return drawn
    span, fall = 4 * (math.sqrt(a) / b if is_gamma else b), rng.standard_exponential()
    left = now - span * rng.random()
    lower, upper = max(lower, left), min(upper, left + span)
    for _ in range(MOST_TRIALS):
        x = lower + (upper - lower) * rng.random()
        gain = (a - 1) * math.log(x / now) - b * (x - now) if is_gamma else (now - x) * (now + x - 2 * a) / (2 * b**2)
        if gain > -fall:
            return x
        lower, upper = (x, upper) if x < now else (lower, x)
    return now


@jitable
def _draw_coefficients(gate: Gate, chain: Chain, k: int, classes: np.ndarray, rng: np.random.Generator) -> None:
    """Draw class k's, from the Gaussian exp(κη − ωη²/2) that the link's auxiliary variables leave."""
    (width, n), prior, eta = gate.columns.shape, gate.prior, chain.eta
    omega, kappa, x, precision = np.zeros(n), np.zeros(n), np.empty((n, width)), np.zeros((width, width))
    for i in range(n):
        if gate.is_softmax:  # Polson, Scott and Windle (2013). Against the rest, a class is a logistic regression.
            offset = 0.0
            for other in range(len(eta)):
                offset = offset if other == k else np.logaddexp(offset, eta[other, i])
            omega[i] = polya_gamma(eta[k, i] - offset, rng)
            kappa[i] = (classes[i] == k + 1) - 0.5 + omega[i] * offset
        elif classes[i] >= k:  # Albert and Chib (1993), for the subjects that reach this gate
            sign = 1.0 if classes[i] > k else -1.0
            omega[i], kappa[i] = 1.0, eta[k, i] + sign * _normal_above(-sign * eta[k, i], rng)
    assign(x, gate.columns.T)
    add_gram(precision, x, omega)
    linear = times(gate.columns, kappa)
    add_to(linear, 1.0, prior.linear[k])
    if prior.quadratic.size:
        add_to(precision.ravel(), 1.0, prior.quadratic[k].ravel())
    for j in range(width):
        precision[j, j] += prior.precision[k, j] * chain.nodes[k, prior.node[j]]
    inverse = inverse_of(cholesky(precision))
    whitened = times(inverse, linear)
    for j in range(width):
        whitened[j] += rng.standard_normal()
    assign(chain.beta[k], transposed_times(inverse, whitened))
    assign(eta[k], transposed_times(gate.columns, chain.beta[k]))


@jitable
def _normal_above(least: float, rng: np.random.Generator) -> float:
    """Draw a standard normal that is above a bound. In the tail, the proposal is exponential (Robert, 1995)."""
    rate = (least + math.sqrt(least**2 + 4)) / 2
    while math.isfinite(rate):
        x = rng.standard_normal() if least < 0 else least + rng.standard_exponential() / rate
        if x >= least and (least < 0 or rng.standard_exponential() > (x - rate) ** 2 / 2):
            return x
    return np.nan


@jitable
def _draw_nodes(prior: Prior, chain: Chain, k: int, rng: np.random.Generator) -> None:
    nodes = chain.nodes[k]
    squares, rates = np.zeros(len(nodes)), np.empty(len(nodes))
    for j in range(chain.beta.shape[1]):
        squares[prior.node[j]] += prior.precision[k, j] * chain.beta[k, j] ** 2 / 2
    for turn in range(2 * NODE_ROUNDS):
        assign(rates, squares)
        add_node_rates(prior, nodes, rates)
        for g in range(len(nodes) - 1):
            if prior.is_odd[g] == (turn % 2 == 0):
                nodes[g] = rng.standard_gamma(prior.posterior[g]) / rates[g]
