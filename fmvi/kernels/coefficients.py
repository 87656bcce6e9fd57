"""A linear predictor's factors in coordinate ascent. The gate and the regressions share them."""

from typing import NamedTuple

import numpy as np

from fmvi.kernels.compiler import jitable, kernel, replaces
from fmvi.kernels.dense import (
    add_gram,
    add_to,
    assign,
    cholesky,
    column_squares,
    dot,
    inverse_of,
    times,
    transposed_times,
)


class Prior(NamedTuple):
    """β_d ~ N(0, 1 / (precision_d × node(d))) and node_g ~ Gamma(shape_g, rate_g × parent(g)), for each output.

    Elicited priors multiply it by exp(linear'β − β' quadratic β / 2). An index of G stands for no node.

    Attributes:
        precision, linear, quadratic: (outputs, P), (outputs, P), and (outputs, P, P) or empty.
        from_nodes, posterior: (G,) the shape of each node's conditional, without and with its coefficients.
        is_odd: (G,) whether its depth is. Nodes of one parity are independent given the rest.
        level: the constant part of the KL divergence.
    """

    precision: np.ndarray
    node: np.ndarray
    shape: np.ndarray
    rate: np.ndarray
    parent: np.ndarray
    from_nodes: np.ndarray
    posterior: np.ndarray
    is_odd: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    level: float


class Coefficients(NamedTuple):
    """q(β_l) = N(mean_l, (root_l root_l')⁻¹). `nodes` are the means of the prior's gammas, and then a 1."""

    mean: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray
    nodes: np.ndarray


class Quadratic(NamedTuple):
    """The data's gradient and curvature at the present means, for each output.

    Attributes:
        cross, own: (outputs, P) and (outputs, 2). If an intercept has a factor of its own, these are its curvature with
            the coefficients, and then its own gradient and curvature with its prior's. Otherwise they are 0, 0 and 1.
    """

    gradient: np.ndarray
    curvature: np.ndarray
    cross: np.ndarray
    own: np.ndarray


@jitable
def packed_size(prior: Prior) -> int:
    """Return the length of `pack`'s vector."""
    count, width = prior.precision.shape
    return count * (width * (width + 3) // 2 + len(prior.shape))


@kernel
def pack(q: Coefficients, unit: float) -> np.ndarray:
    """Return an unconstrained vector, with the means measured in `unit`s."""
    (count, width), n_nodes = q.mean.shape, q.nodes.shape[1] - 1
    parts = np.zeros((count, width * (width + 3) // 2 + n_nodes))
    for k in range(count):
        add_to(parts[k, :width], 1 / unit, q.mean[k])
        assign(parts[k, width : width + n_nodes], np.log(q.nodes[k, :n_nodes]))
        pack_root(q.root[k], parts[k, width + n_nodes :])
    return parts.ravel()


@kernel
def unpack(prior: Prior, vector: np.ndarray, unit: float) -> Coefficients:
    """Invert `pack`."""
    (count, width), n_nodes = prior.precision.shape, len(prior.shape)
    q, size = _blank(prior), len(vector) // max(count, 1)
    for k in range(count):
        own = vector[k * size : (k + 1) * size]
        add_to(q.mean[k], unit, own[:width])
        assign(q.nodes[k, :n_nodes], np.exp(own[width : width + n_nodes]))
        unpack_root(own[width + n_nodes :], q.root[k])
        assign(q.inverse_root[k], inverse_of(q.root[k]))
    return q


@kernel
def kl(prior: Prior, q: Coefficients) -> float:
    """Return the KL divergence from the prior."""
    total = prior.level
    for k in range(len(q.mean)):
        mean, nodes, variances = q.mean[k], q.nodes[k], column_squares(q.inverse_root[k])
        for j in range(len(mean)):
            precision = prior.precision[k, j] * nodes[prior.node[j]]
            total += precision * (mean[j] ** 2 + variances[j]) / 2 + np.log(q.root[k, j, j])
        for g in range(len(prior.shape)):
            total += prior.rate[g] * nodes[prior.parent[g]] * nodes[g] - prior.posterior[g] * np.log(nodes[g])
        if prior.quadratic.size:
            total += (dot(mean, times(prior.quadratic[k], mean)) + trace(q, k, prior.quadratic[k])) / 2
            total -= dot(prior.linear[k], mean)
    return total


@jitable
def trace(q: Coefficients, k: int, matrix: np.ndarray) -> float:
    """Return the trace of a matrix times the covariance of output k."""
    total = 0.0
    for j in range(len(matrix)):
        total += dot(q.inverse_root[k, j], times(matrix, q.inverse_root[k, j]))
    return total


@kernel
def improved(
    prior: Prior, q: Coefficients, data: Quadratic, step: float, is_bold: bool
) -> tuple[Coefficients, np.ndarray]:
    """Update the prior's nodes, and take a natural-gradient step. Also return how far each intercept moves.

    A bold update is MacKay's. It has the same fixed point, and is faster, but may overshoot.
    """
    new, shifts = _blank(prior), np.zeros(len(q.mean))
    for k in range(len(q.mean)):
        assign(new.nodes[k], q.nodes[k])
        if is_bold and len(prior.shape):
            _newton(prior, q, data, k, step, new)
        _update_nodes(prior, new if is_bold else q, k, is_bold, new.nodes[k])
        shifts[k] = _newton(prior, q, data, k, step, new)
    return new, shifts


@jitable
def add_node_rates(prior: Prior, nodes: np.ndarray, rates: np.ndarray) -> None:
    """Add what its parent and its children give to the rate of each node's conditional, (G + 1,)."""
    for g in range(len(prior.shape)):
        rates[g] += prior.rate[g] * nodes[prior.parent[g]]
        rates[prior.parent[g]] += prior.rate[g] * nodes[g]


@jitable
def _update_nodes(prior: Prior, q: Coefficients, k: int, is_bold: bool, nodes: np.ndarray) -> None:
    n_nodes, variances = len(prior.shape), column_squares(q.inverse_root[k])
    counts, squares, rates = np.zeros(n_nodes + 1), np.zeros(n_nodes + 1), np.empty(n_nodes + 1)
    for j in range(len(variances)):
        # Boldly, a coefficient counts only as far as the data determine it.
        g, precision = prior.node[j], prior.precision[k, j]
        counts[g] += max(1 - precision * nodes[g] * variances[j], 0.0) / 2 if is_bold else 0.5
        squares[g] += precision * (q.mean[k, j] ** 2 + (0.0 if is_bold else variances[j])) / 2
    for turn in range(4 if is_bold else 2):
        assign(rates, squares)
        add_node_rates(prior, nodes, rates)
        for g in range(n_nodes):
            if prior.is_odd[g] == (turn % 2 == 0):
                nodes[g] = (prior.from_nodes[g] + counts[g]) / rates[g]


@jitable
def _newton(prior: Prior, q: Coefficients, data: Quadratic, k: int, step: float, new: Coefficients) -> float:
    """Λ ← (1 − ρ) Λ + ρ (Λ⁰ + X'HX), then m ← m + ρ Λ⁻¹ (X'g − Λ⁰m), under the nodes of `new`, and into it."""
    mean, width = q.mean[k], q.mean.shape[1]
    precision, gradient = np.zeros((width, width)), np.zeros(width)
    add_to(precision.ravel(), step, data.curvature[k].ravel())
    for j in range(width):
        own = prior.precision[k, j] * new.nodes[k, prior.node[j]]
        precision[j, j] += step * own
        gradient[j] = step * (data.gradient[k, j] + prior.linear[k, j] - own * mean[j])
    if prior.quadratic.size:
        add_to(precision.ravel(), step, prior.quadratic[k].ravel())
        add_to(gradient, -step, times(prior.quadratic[k], mean))
    if step < 1:
        columns = np.empty((width, width))
        assign(columns, q.root[k].T)
        add_gram(precision, columns, np.full(width, 1 - step))
    assign(new.root[k], cholesky(precision))
    assign(new.inverse_root[k], inverse_of(new.root[k]))
    # The intercept is solved for together with the rest.
    whitened, along = times(new.inverse_root[k], gradient), times(new.inverse_root[k], data.cross[k])
    shift = (data.own[k, 0] - step * dot(along, whitened)) / (data.own[k, 1] - step**2 * dot(along, along))
    add_to(whitened, -step * shift, along)
    assign(new.mean[k], mean)
    add_to(new.mean[k], 1.0, transposed_times(new.inverse_root[k], whitened))
    return shift


@jitable
def _blank(prior: Prior) -> Coefficients:
    count, width = prior.precision.shape
    matrices = count, width, width
    return Coefficients(
        np.zeros((count, width)), np.zeros(matrices), np.zeros(matrices), np.full((count, len(prior.shape) + 1), 1.0)
    )


def pack_root(root: np.ndarray, vector: np.ndarray) -> None:
    """Write a lower triangle, with each row divided by its diagonal entry, and that entry's log in its place."""
    diagonal = root.diagonal()
    vector[:] = (np.tril(root / diagonal[:, None], -1) + np.diag(np.log(diagonal)))[np.tri(len(root), dtype=bool)]


def unpack_root(vector: np.ndarray, root: np.ndarray) -> None:
    """Invert that, into a matrix of zeros."""
    root[np.tri(len(root), dtype=bool)] = vector
    diagonal = np.exp(root.diagonal())
    np.fill_diagonal(root, 1.0)
    root *= diagonal[:, None]


@replaces(pack_root)
def _pack_root(root: np.ndarray, vector: np.ndarray) -> None:
    for j in range(len(root)):
        row, factor = vector[j * (j + 1) // 2 :], 1 / root[j, j]
        for k in range(j):
            row[k] = root[j, k] * factor
        row[j] = np.log(root[j, j])


@replaces(unpack_root)
def _unpack_root(vector: np.ndarray, root: np.ndarray) -> None:
    for j in range(len(root)):
        row = vector[j * (j + 1) // 2 :]
        root[j, j] = diagonal = np.exp(row[j])
        for k in range(j):
            root[j, k] = row[k] * diagonal
