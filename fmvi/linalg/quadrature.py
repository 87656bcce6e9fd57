"""Fixed rules for expectations over independent standard normals."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

LOG_TWO_PI = math.log(2 * math.pi)
NEGLIGIBLE_WEIGHT = 1e-14  # near float64's rounding
ROWS_A_COLUMN = 200  # a logit's variance is then about 4 P / n = 0.02


class Rule(NamedTuple):
    """E f(z) ≈ Σ weights · f(nodes), with nodes (dimensions, Q) and weights (Q,)."""

    nodes: np.ndarray
    weights: np.ndarray


def is_coarse(n_rows: float, n_columns: int) -> bool:
    """Say whether a sample is so large that its linear predictors have little variance."""
    return n_rows > ROWS_A_COLUMN * n_columns


def rule_for_elbo(n_dimensions: int, n_rows: float, n_columns: int) -> Rule:
    """Return the rule that defines the ELBO of a sample of this size, for every engine."""
    coarse = is_coarse(n_rows, n_columns)
    if n_dimensions <= 1:
        return gauss_hermite(n_dimensions, 5 if coarse else 40)
    if n_dimensions == 2:
        return gauss_hermite(2, 4 if coarse else 12)
    return sign_balanced(n_dimensions, 32 if coarse else 128)


def rule_for_restarts(rule: Rule) -> Rule:
    """Return a cheaper rule in float32, where there are several dimensions. It serves to tell optima apart."""
    n_dimensions = len(rule.nodes)
    if n_dimensions <= 1:
        return rule
    cheap = gauss_hermite(2, 4) if n_dimensions == 2 else sign_balanced(n_dimensions, 16)
    return Rule(*(part.astype(np.float32) for part in cheap))


@cache
def gauss_hermite(n_dimensions: int, n_nodes: int) -> Rule:
    """Return the product of Gauss–Hermite rules."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    index = np.array(list(itertools.product(range(n_nodes), repeat=n_dimensions)), dtype=int).T
    weights = (weights / weights.sum())[index].prod(axis=0)
    kept = weights > NEGLIGIBLE_WEIGHT
    return Rule(nodes[index[:, kept]], weights[kept] / weights[kept].sum())


@cache
def sign_balanced(n_dimensions: int, n_nodes: int) -> Rule:
    """Return quasi-random nodes, each repeated with signs that make every moment up to the third exact.

    Without that balance the derivative in one small variance would be swamped by the other dimensions.
    """
    from scipy.stats import qmc

    hadamard = linalg.hadamard(1 << (n_dimensions - 1).bit_length())[:, :n_dimensions]
    signs = np.vstack([hadamard, -hadamard])
    n_sizes = max(n_nodes // len(signs), min(n_nodes // 8, 4))
    uniform = qmc.Sobol(n_dimensions, rng=0).random(n_sizes)
    # Each size is the root mean square of a half-normal within one of equally likely strata.
    edges = special.ndtri(0.5 + 0.5 * np.arange(n_sizes) / n_sizes)
    tails = np.append(edges * np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), 0.0)
    sizes = np.sqrt(1 - 2 * n_sizes * np.diff(tails))[uniform.argsort(axis=0).argsort(axis=0)]
    nodes = (sizes[:, None, :] * signs).reshape(-1, n_dimensions).T
    return Rule(nodes, np.full(nodes.shape[1], 1 / nodes.shape[1]))


@cache
def dense(n_dimensions: int) -> Rule:
    """Return a rule for nearly discontinuous functions, such as a probability whose logit is very uncertain."""
    if n_dimensions == 1:
        nodes = np.linspace(-8, 8, 1025)
        weights = np.exp(-(nodes**2) / 2)
        return Rule(nodes[None], weights / weights.sum())
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(n_dimensions, rng=0).random(2048)).T
    return Rule(np.hstack([half, -half]), np.full(4096, 1 / 4096))
