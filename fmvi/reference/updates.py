"""The paper's mean field: its ELBO, and the coordinate updates that raise it. docs/model.md has the formulas."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fmvi.reference.arrays import Counts, Model, Normal, Predictor, log_class_probabilities, normalised

# By site, the two parameters of its factor: a normal's mean and variance, a gamma's shape and rate, or for the gate's
# coefficients their mean and the Cholesky factor of their precision. A component's are (K or 1, 1).
MeanField = dict[str, tuple[np.ndarray, ...]]

LOG_TWO_PI = np.log(2 * np.pi)


class Point(NamedTuple):
    """A mean field, with each subject's q(class) at its best.

    Attributes:
        r: (L, n) the responsibilities, times the subjects' weights.
        g, h: (L − 1, n) the derivative of Σ r E log p in the mean of each η, and −2 times that in its variance.
    """

    q: MeanField
    elbo: float
    r: np.ndarray
    g: np.ndarray
    h: np.ndarray


def evaluate(model: Model, q: MeanField) -> Point:
    """Return the ELBO at q, with what the updates need."""
    mean, root = q[model.gate.site]
    x = model.gate.columns
    scale = np.linalg.inv(root)  # V = scale' scale
    sd = np.linalg.norm(scale @ x.T, axis=1)
    nodes = model.rule.nodes.T[..., None]
    eta = mean @ x.T + sd * nodes  # (Q, L − 1, n)
    log_p = log_class_probabilities(eta, model.is_softmax)
    log_density, kl = _components(model.responses[0], q)
    log_r, bounds = normalised(np.tensordot(model.rule.weights, log_p, 1) + log_density + model.allowed)
    r = np.exp(log_r) * model.weights
    if model.is_softmax:
        slopes = r[1:] - model.weights * np.exp(log_p[:, 1:])
    else:
        passing = model.weights - r.cumsum(0)[:-1]
        slopes = passing * _mills_ratio(eta) - r[:-1] * _mills_ratio(-eta)
    g = np.tensordot(model.rule.weights, slopes, 1)
    h = -np.tensordot(model.rule.weights, slopes * nodes, 1) / sd
    return Point(q, float(model.weights @ bounds - kl - _gate_kl(model.gate, q, scale)), r, g, h)


def updated(model: Model, point: Point, step: float) -> MeanField:
    """Return q after the conjugate updates, and a natural-gradient step of this size in the gate's coefficients."""
    gate = model.gate
    tree = gate.tree
    mean, root = point.q[gate.site]
    shape, rate = _updated_nodes(gate, point.q)
    # Λ ← (1 − ρ) Λ + ρ (Λ⁰ + X' diag(h) X), and then m ← m + ρ Λ⁻¹ (X'g − Λ⁰m).
    diagonal = tree.precision * _with_one(shape / rate)[:, tree.node]
    prior = tree.quadratic + diagonal[..., None] * np.eye(len(tree.node))
    precision = (1 - step) * root @ root.mT + step * (prior + (gate.columns.T * point.h[:, None]) @ gate.columns)
    gradient = (point.g @ gate.columns + tree.linear)[..., None] - prior @ mean[..., None]
    coefficients = mean + step * np.linalg.solve(precision, gradient)[..., 0], np.linalg.cholesky(precision)
    return _updated_components(model.responses[0], point) | {gate.site: coefficients, gate.scale_site: (shape, rate)}


def _components(response: Normal | Counts, q: MeanField) -> tuple[np.ndarray, float]:
    """Return E log f, (L, n), and the KL divergence of the components' factors from their priors."""
    gamma = response.sites[-1]  # the Poissons' rates, or the normals' precision
    shape, rate = q[gamma.name]
    mean_log = special.digamma(shape) - np.log(rate)
    kl = _gamma_kl(shape, rate, gamma.shape, gamma.rate, np.log(gamma.rate))
    if isinstance(response, Counts):
        log_density = response.constant.copy()
        log_density[-len(shape) :] += mean_log * response.events.T - shape / rate * response.trials.T
        return log_density, kl
    prior = response.mean
    m, s2 = q[prior.name]
    kl += np.sum(prior.precision * ((m - prior.centre) ** 2 + s2) - np.log(prior.precision * s2) - 1) / 2
    return (mean_log - LOG_TWO_PI - shape / rate * ((response.y - m) ** 2 + s2)) / 2, kl


def _updated_components(response: Normal | Counts, point: Point) -> MeanField:
    gamma = response.sites[-1]
    if isinstance(response, Counts):
        r = point.r[-len(gamma.shape) :]
        return {gamma.name: (gamma.shape + r @ response.events, gamma.rate + r @ response.trials)}
    prior = response.mean
    shape, rate = point.q[gamma.name]
    s2 = 1 / (prior.precision + shape / rate * point.r.sum(1, keepdims=True))
    m = prior.centre + s2 * shape / rate * np.vecdot(point.r, response.y - prior.centre)[:, None]
    # A shared variance adds up the classes.
    count = point.r.reshape(len(shape), -1).sum(1, keepdims=True)
    squares = (point.r * ((response.y - m) ** 2 + s2)).reshape(len(shape), -1).sum(1, keepdims=True)
    return {prior.name: (m, s2), gamma.name: (gamma.shape + count / 2, gamma.rate + squares / 2)}


def _updated_nodes(gate: Predictor, q: MeanField) -> tuple[np.ndarray, np.ndarray]:
    """Return the best gamma for each node in turn. Its children come later, so they are updated first."""
    tree = gate.tree
    mean, root = q[gate.site]
    nodes = _with_one(np.divide(*q[gate.scale_site]))
    squares = mean**2 + np.square(np.linalg.inv(root)).sum(1)
    membership = np.eye(nodes.shape[1])[tree.node]
    shape = np.full(mean.shape, 0.5) @ membership
    rate = tree.precision * squares / 2 @ membership
    for g, parent in reversed([*enumerate(tree.parent)]):
        shape[:, g] += tree.shape[g]
        rate[:, g] += tree.rate[g] * nodes[:, parent]
        shape[:, parent] += tree.shape[g]
        rate[:, parent] += tree.rate[g] * shape[:, g] / rate[:, g]
    return shape[:, :-1], rate[:, :-1]


def _gate_kl(gate: Predictor, q: MeanField, scale: np.ndarray) -> float:
    """Return the KL divergence of the factors of the gate's coefficients and of its nodes from their prior."""
    tree = gate.tree
    mean = q[gate.site][0]
    shape, rate = q[gate.scale_site]
    nodes = _with_one(shape / rate)
    log_nodes = np.pad(special.digamma(shape) - np.log(rate), [(0, 0), (0, 1)])
    moments = scale.mT @ scale + mean[:, None] * mean[..., None]  # E ββ'
    precision = tree.precision * nodes[:, tree.node]
    log_precision = np.log(tree.precision) + log_nodes[:, tree.node]
    normals = (precision * moments.diagonal(0, 1, 2) - log_precision - 1) / 2 - np.log(scale.diagonal(0, 1, 2))
    expert = gate.log_constant + np.sum(tree.linear * mean) - np.sum(tree.quadratic * moments) / 2
    prior_log_rate = np.log(tree.rate) + log_nodes[:, tree.parent]
    return (
        normals.sum() - expert + _gamma_kl(shape, rate, tree.shape, tree.rate * nodes[:, tree.parent], prior_log_rate)
    )


def _gamma_kl(a: np.ndarray, b: np.ndarray, a0: np.ndarray, b0: np.ndarray, log_b0: np.ndarray) -> float:
    """Return Σ KL(Gamma(a, b) ‖ Gamma(a0, b0)), averaged over a prior rate with the means b0 and log_b0."""
    a = np.where(a > 0, a, np.nan)  # log Γ is finite there too, but that is no distribution
    by_shape = (a - a0) * special.digamma(a) - special.gammaln(a) + special.gammaln(a0)
    return np.sum(by_shape + a0 * (np.log(b) - log_b0) + a * (b0 / b - 1))


def _mills_ratio(eta: np.ndarray) -> np.ndarray:
    """Return φ(η) / Φ(η), the derivative of log Φ."""
    return np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))


def _with_one(nodes: np.ndarray) -> np.ndarray:
    return np.column_stack([nodes, np.ones(len(nodes))])
