"""Gibbs's moves of one chain's coefficients, by slice sampling along lines with the classes summed out (Neal, 2003).

On nearly separable data the classes pin β and β pins the classes, and under a learned prior β and its scales pin each
other. Draws from the conditionals then crawl. Along a line, η becomes η + t × change, so a trial costs one pass over
the rows. Each move leaves the posterior exact, and changes `Coefficients` in place.
"""

import math
from typing import NamedTuple

import numpy as np

from fmvi.reference.arrays import Tree
from fmvi.reference.compiled import compiled
from fmvi.reference.likelihood import Likelihood, as_two_classes, log_likelihood

MOST_TRIALS = 40  # after which the chain stays where it is, which is as valid
# These were tuned on Study 2 and the EEG's shape. They change how fast the chains mix, and nothing else.
NODE_ROUNDS = 4
BLOCK_COLUMNS = 40  # that are whitened together, at a cost that grows with their square
INFORMATION = 0.1  # of a subject, in a linear predictor that varies little
SATURATION = 100.0  # the variance of a predictor at which that has halved
SHIFT_WIDTH = 10.0  # of the first interval, in the sds that the directions are scaled to
STRETCH_WIDTH = 3.0  # of the first interval, in the log of the factor


class Stretches(NamedTuple):
    """S ways to multiply some coefficients by eˢ, together with the scales of their prior.

    Attributes:
        columns: (S, P), true for those that are multiplied.
        powers: (S, G + 1). The nodes are multiplied by eˢ to these powers, which are 0, 2 or −2.
    """

    columns: np.ndarray
    powers: np.ndarray


class Coefficients(NamedTuple):
    """One chain's β, (outputs, P), with its prior and that prior's nodes, (outputs, G + 1).

    A `quadratic` of zeros may have its last axis cut off, which saves the work on it.
    """

    beta: np.ndarray
    nodes: np.ndarray
    tree: Tree
    stretches: Stretches


def stretches_of(tree: Tree) -> Stretches:
    """Return a stretch of what lies below each node, and one of everything.

    Multiplying a node leaves the densities below it unchanged if its children are divided, their children multiplied,
    and so on. The coefficients grow when their own nodes shrink.
    """
    n_nodes = len(tree.shape)
    powers = 2 * np.eye(n_nodes, n_nodes + 1)
    for node, parent in enumerate(tree.parent):
        powers[:, node] -= powers[:, parent]
    powers *= -np.sign(powers[:, tree.node].sum(1, keepdims=True))
    is_usable = (powers[:, tree.node] <= 0).all(1)  # or else some of its columns would shrink
    of_all = powers[is_usable & (tree.parent == n_nodes)].sum(0)
    powers = np.vstack([powers[is_usable], of_all])
    columns = powers[:, tree.node] < 0
    columns[-1] |= tree.node == n_nodes
    return Stretches(np.ascontiguousarray(columns), powers)


@compiled
def move_gate(
    state: Coefficients, columns: np.ndarray, density: np.ndarray, is_softmax: bool, rng: np.random.Generator
) -> None:
    """Move a gate's coefficients and their scales, given its design as X', (P, n), and the classes' densities."""
    n_gates = len(state.beta)
    # A start may be so far out that the probit's likelihood underflows, and no slice would lead out of that.
    likelihood = gate_likelihood(state.beta, columns, density, is_softmax)
    while log_likelihood(likelihood, likelihood.eta, 0.0) == -np.inf:
        _add(state.beta.ravel(), -0.5, state.beta.ravel())
        likelihood = gate_likelihood(state.beta, columns, density, is_softmax)
    for turn in range(n_gates + (n_gates > 1)):  # each class alone, and then all together
        first = turn % n_gates
        last = min(turn + 1, n_gates)
        likelihood = gate_likelihood(state.beta, columns, density, is_softmax)
        if turn < n_gates or is_softmax:  # there, shifting all the other classes shifts class 0
            likelihood = as_two_classes(likelihood, first, last)
            shift(state, columns, likelihood, first, last, rng)
        if turn == n_gates:  # their predictors do not stretch alike
            likelihood = gate_likelihood(state.beta, columns, density, is_softmax)
        stretch(state, columns, likelihood, first, last, rng)
    if n_gates > 1 and is_softmax:
        mirror(state, columns, density, rng)
    draw_nodes(state, rng)


@compiled
def move_scales(state: Coefficients, rng: np.random.Generator) -> None:
    """Move a regression's slopes and their scales. Its likelihood is normal, and is part of the tree's `quadratic`."""
    no_columns = np.empty((state.beta.shape[1], 0))
    for first in range(len(state.beta)):
        stretch(state, no_columns, Likelihood(np.empty((1, 0)), np.empty((2, 0)), True), first, first + 1, rng)
    draw_nodes(state, rng)


@compiled
def shift(
    state: Coefficients, columns: np.ndarray, likelihood: Likelihood, first: int, last: int, rng: np.random.Generator
) -> None:
    """Add the same steps to the outputs `first` to `last` − 1, along P directions in which β is nearly independent.

    Args:
        likelihood: `as_two_classes` for those outputs.
    """
    beta, nodes, tree, _ = state
    width, n = columns.shape
    # The wider the prior, the steeper the gate, and the fewer subjects lie where they tell anything about it.
    variance = 0.0
    order = np.zeros(width, np.int64)
    for j in range(width):
        if tree.node[j] < len(tree.shape):
            variance += _dot(columns[j], columns[j]) / (n * prior_precision(state, first, j))
        other = int((j + 1) * rng.random())  # Fisher and Yates's shuffle
        order[j] = order[other]
        order[other] = j
    information = INFORMATION / (1 + variance / SATURATION)
    current = log_likelihood(likelihood, likelihood.eta, 0.0)
    n_blocks = (width - 1) // BLOCK_COLUMNS + 1
    for start in range(n_blocks):
        block = order[start::n_blocks]
        size = len(block)
        gradient = np.zeros(size)
        directions = np.zeros((size, size))
        pulls = np.zeros((size, size))  # the prior's precision times each direction
        images = np.zeros((size, n))  # the design times each direction
        for a, j in enumerate(block):
            directions[a, a] = 1.0
            _add(images[a], 1.0, columns[j])
            for k in range(first, last):
                gradient[a] += expert_gradient(state, k, j) - prior_precision(state, k, j) * beta[k, j]
                pulls[a, a] += prior_precision(state, k, j)
                for b in range(size if tree.quadratic.size else 0):
                    pulls[a, b] += tree.quadratic[k, j, block[b]]
            # Gram and Schmidt, in the metric of the prior's precision + information × X'X.
            for b in range(a + 1):
                product = _dot(directions[b], pulls[a]) + information * _dot(images[b], images[a])
                factor = -product if b < a else 1 / math.sqrt(product) - 1
                for part in (directions, pulls, images):
                    _add(part[a], factor, part[b])
        for turn in range(_rounds(width) * size):
            a = turn % size
            line = _Line(False, _dot(directions[a], gradient), _dot(directions[a], pulls[a]), 0.0, 0.0, 0.0)
            t, current = _slice(line, likelihood, images[a : a + 1], current, rng)
            if t != 0:
                _add(gradient, -t, pulls[a])
                for k in range(first, last):
                    for b in range(a + 1):
                        beta[k, block[b]] += t * directions[a, b]


@compiled
def stretch(
    state: Coefficients, columns: np.ndarray, likelihood: Likelihood, first: int, last: int, rng: np.random.Generator
) -> None:
    """Draw the factor of each of the `Stretches` in turn, for the outputs `first` to `last` − 1 together.

    Args:
        likelihood: with one η for each of those outputs.
    """
    beta, nodes, tree, stretches = state
    current = log_likelihood(likelihood, likelihood.eta, 0.0)
    for turn in range(_rounds(len(columns)) * len(stretches.powers)):
        is_moved = stretches.columns[turn % len(stretches.powers)]
        powers = stretches.powers[turn % len(stretches.powers)]
        change = np.zeros(likelihood.eta.shape)
        slope = bend = power = rising = falling = 0.0
        for k in range(first, last):
            moved = beta[k] * is_moved
            for j in range(len(moved)):
                if is_moved[j]:
                    _add(change[k - first], moved[j], columns[j])
                    slope += moved[j] * expert_gradient(state, k, j)
                    bend += moved[j] * _dot(tree.quadratic[k, j], moved)
                    if tree.node[j] == len(tree.shape):  # no scale moves with it
                        power += 1
                        rising += tree.precision[k, j] * moved[j] ** 2 / 2
            for g, parent in enumerate(tree.parent):
                net = powers[g] + powers[parent]
                if net != 0:
                    pull = tree.rate[g] * nodes[k, g] * nodes[k, parent]
                    power += tree.shape[g] * net
                    rising += pull * (net > 0)
                    falling += pull * (net < 0)
        t, current = _slice(_Line(True, slope, bend, power, rising, falling), likelihood, change, current, rng)
        for k in range(first, last):
            for j in range(len(is_moved)):
                beta[k, j] *= 1 + t * is_moved[j]
            for g in range(len(powers)):
                if powers[g] != 0:
                    nodes[k, g] *= (1 + t) ** int(powers[g])


@compiled
def mirror(state: Coefficients, columns: np.ndarray, density: np.ndarray, rng: np.random.Generator) -> None:
    """Propose that two classes of a softmax exchange their slopes, with the signs changed, and their scales.

    That keeps the difference between their predictors. Where class 0 is nearly empty little else matters, and a sparse
    prior gives that difference to one class or to the other, which makes two modes.
    """
    beta, nodes, _, _ = state
    first = int(len(beta) * rng.random())
    second = (first + 1 + int((len(beta) - 1) * rng.random())) % len(beta)
    with_intercepts = rng.random() < 0.5
    gain = rng.standard_exponential()
    for sign in (-1.0, 1.0):  # a second exchange undoes the first
        likelihood = gate_likelihood(beta, columns, density, True)
        gain += sign * log_likelihood(likelihood, likelihood.eta, 0.0)
        # The nodes' own prior and the normals' constants are the same for both orders.
        for k in (first, second):
            for j in range(beta.shape[1]):
                pull = (
                    state.tree.linear[k, j] + expert_gradient(state, k, j) - prior_precision(state, k, j) * beta[k, j]
                )
                gain += sign * beta[k, j] * pull / 2
        if sign > 0 and gain > 0:
            return
        for j in range(0 if with_intercepts else 1, beta.shape[1]):
            flip = -1.0 if j else 1.0
            beta[first, j], beta[second, j] = flip * beta[second, j], flip * beta[first, j]
        for g in range(nodes.shape[1]):
            nodes[first, g], nodes[second, g] = nodes[second, g], nodes[first, g]


@compiled
def draw_nodes(state: Coefficients, rng: np.random.Generator) -> None:
    """Draw each node from its gamma conditional, several times over: that is cheap, and a deep tree mixes slowly."""
    beta, nodes, tree, _ = state
    for turn in range(NODE_ROUNDS * len(beta)):
        k = turn % len(beta)
        # What its coefficients and its children add. A child comes later, so it is drawn first.
        shapes = np.zeros(nodes.shape[1])
        rates = np.zeros(nodes.shape[1])
        for j, g in enumerate(tree.node):
            shapes[g] += 0.5
            rates[g] += tree.precision[k, j] * beta[k, j] ** 2 / 2
        for g in range(len(tree.shape) - 1, -1, -1):
            parent = tree.parent[g]
            nodes[k, g] = rng.standard_gamma(tree.shape[g] + shapes[g]) / (tree.rate[g] * nodes[k, parent] + rates[g])
            shapes[parent] += tree.shape[g]
            rates[parent] += tree.rate[g] * nodes[k, g]


class _Line(NamedTuple):
    """A line on which a coordinate s is sampled. The step t is s for a shift, and eˢ − 1 for a stretch.

    The log prior, with its Jacobian, gains t (slope − t bend / 2). On a stretch it also gains
    s × power − rising (e²ˢ − 1) − falling (e⁻²ˢ − 1).
    """

    is_stretch: bool
    slope: float
    bend: float
    power: float
    rising: float
    falling: float


@compiled
def _slice(
    line: _Line, likelihood: Likelihood, change: np.ndarray, current: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Draw a step t, and add t × change to η. Return it, with the log likelihood there, which was `current` before."""
    level = current - rng.standard_exponential()
    width = STRETCH_WIDTH if line.is_stretch else SHIFT_WIDTH
    lower = -width * rng.random()
    upper = lower + width
    for _ in range(MOST_TRIALS):
        s = lower + (upper - lower) * rng.random()
        t = math.exp(s) - 1 if line.is_stretch else s
        log_prior = t * (line.slope - t * line.bend / 2)
        if line.is_stretch:
            log_prior += s * line.power - line.rising * ((1 + t) ** 2 - 1) - line.falling * ((1 + t) ** -2 - 1)
        if log_prior > level:  # the log likelihood is at most 0, so the prior alone can refuse a trial
            trial = log_likelihood(likelihood, change, t)
            if trial + log_prior > level:
                for k in range(len(change)):
                    _add(likelihood.eta[k], t, change[k])
                return t, trial
        lower, upper = (s, upper) if s < 0 else (lower, s)
    return 0.0, current


@compiled
def _rounds(width: int) -> int:
    """Return how often a sweep repeats each move: more often where it costs little beside the rest of the sweep."""
    return 4 if width <= BLOCK_COLUMNS else 2


@compiled
def gate_likelihood(beta: np.ndarray, columns: np.ndarray, density: np.ndarray, is_softmax: bool) -> Likelihood:
    """Return the likelihood with η worked out afresh."""
    eta = np.zeros((len(beta), columns.shape[1]))
    for k in range(len(beta)):
        for j in range(len(columns)):
            _add(eta[k], beta[k, j], columns[j])
    return Likelihood(eta, density, is_softmax)


@compiled
def prior_precision(state: Coefficients, k: int, j: int) -> float:
    """Return the precision that the tree gives to coefficient j of output k."""
    return state.tree.precision[k, j] * state.nodes[k, state.tree.node[j]]


@compiled
def expert_gradient(state: Coefficients, k: int, j: int) -> float:
    """Return the derivative in that coefficient of the log of an expert's prior."""
    return state.tree.linear[k, j] - _dot(state.tree.quadratic[k, j], state.beta[k])


# On vectors this short, loops beat both BLAS and array expressions, and they compile far sooner.
@compiled
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@compiled
def _add(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * values[i]
