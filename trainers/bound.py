"""The ELBO and its natural gradient, from sums over subjects and with no autograd."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from fmvi.model.factors import Factors, GammaFactor, GaussianFactor
from fmvi.model.products import weighted_grams
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification

CHUNK_ROWS = 32768
CHUNK_NODE_VALUES = 1 << 19  # rows × quadrature nodes × classes: a chunk's work stays in the cache


class Statistics(NamedTuple):
    """Sums over subjects, scaled up to the whole sample.

    Attributes:
        class_sizes: Σ r, (L,).
        family: what the components' conjugate updates need.
        gradient: X'g, (L − 1, P).
        curvature: X' diag(h) X, (L − 1, P, P).
        parts: Σ r E log f, Σ r E log p and −Σ r log r.
    """

    class_sizes: Tensor
    family: Tensor
    gradient: Tensor
    curvature: Tensor
    parts: Tensor

    def times(self, factor: float) -> "Statistics":
        """Return the statistics of `factor` times as many such subjects."""
        return self if factor == 1 else Statistics(*(value * factor for value in self))

    def plus(self, other: "Statistics | None") -> "Statistics":
        """Return the statistics of both sets of subjects."""
        return self if other is None else Statistics(*(a + b for a, b in zip(self, other, strict=True)))


def gather(specification: Specification, q: Factors, rows: Rows) -> Statistics:
    """Return unbiased statistics from a batch, with each q(class) at its best."""
    node_values = len(specification.rule.weights) * max(specification.n_gates, 1)
    size = max(min(CHUNK_ROWS, CHUNK_NODE_VALUES // node_values), 256)
    dtype = q["beta"].product_dtype(rows.x)
    total = None
    for chunk in rows._chunks(size):
        chunk = chunk.to(specification.device)
        total = _chunk_sums(specification, q, chunk._replace(x=chunk.x.to(dtype))).plus(total)
    assert total is not None
    return total.times(rows.n_total / len(rows))


def _chunk_sums(specification: Specification, q: Factors, rows: Rows) -> Statistics:
    x = rows.x
    gate = specification.expected_gate(q, x)
    log_gate = gate.log_probabilities.double()
    # A finite stand-in for log 0 makes 0 × log 0 vanish.
    log_density = specification.expected_log_density(q, rows).clamp(min=-1e300)
    log_r = (log_gate + log_density).log_softmax(0)
    r = log_r.exp()
    g, h = map(rows._weighted, gate.derivatives(r.to(x.dtype)))
    r = rows._weighted(r)
    flat = r.flatten()
    return Statistics(
        class_sizes=r.sum(1),
        family=specification.family.statistics(q, r, rows),
        gradient=(g @ x).double(),
        curvature=weighted_grams(x, h),
        parts=torch.stack([flat @ log_density.flatten(), flat @ log_gate.flatten(), -(flat @ log_r.flatten())]),
    )


@dataclass(frozen=True)
class Evaluation:
    """The bound at the factors q, and the ways up from there."""

    specification: Specification
    q: Factors
    statistics: Statistics

    @classmethod
    def at(cls, specification: Specification, q: Factors, rows: Rows) -> "Evaluation":
        """Evaluate on the whole sample, or estimate from a minibatch."""
        return cls(specification, q, gather(specification, q, rows))

    @cached_property
    def parts(self) -> dict[str, Tensor]:
        """The terms that add up to the ELBO, in nats."""
        response, gate, entropy = self.statistics.parts
        priors, statements = self.specification.family.priors, self.specification.statements
        stated = 0.0 if statements is None else statements.expected_log_factor(self.q["beta"])
        return {
            "response": response,
            "gate": gate,
            "class_entropy": entropy,
            "minus_kl_components": -torch.stack([self.q[site].kl(priors[site]) for site in priors]).sum(),
            "minus_kl_gate": stated - self.specification.tree.kl(self.q["beta"], self.q["shrinkage"]),
        }

    @cached_property
    def elbo(self) -> float:
        """The bound, in nats."""
        return float(torch.stack([*self.parts.values()]).sum())

    @property
    def is_finite(self) -> bool:
        """Whether the arithmetic held."""
        return math.isfinite(self.elbo)

    @cached_property
    def targets(self) -> Factors:
        """Where a natural-gradient step of size 1 takes each factor."""
        return self.specification.family.targets(self.q, self.statistics.family) | {
            "beta": self._best_beta(self.q["shrinkage"]),
            "shrinkage": self.specification.tree.target(self.q["beta"], self.q["shrinkage"]),
        }

    def natural_step(self, size: float) -> Factors:
        """Return q after a natural-gradient step."""
        return {site: factor.toward(self.targets[site], size) for site, factor in self.q.items()}

    def settled_targets(self, sweeps: int) -> Factors:
        """Return `targets` after β and its prior's scales have adjusted to each other, with no pass over data."""
        tree, beta, nodes = self.specification.tree, self.targets["beta"], self.q["shrinkage"]
        for _ in range(sweeps if tree.n_nodes else 0):
            nodes = tree.leap(beta, nodes)
            beta = self._best_beta(nodes)
        return self.targets | {"beta": beta, "shrinkage": nodes}

    def _best_beta(self, nodes: GammaFactor) -> GaussianFactor:
        mean, prior = self.q["beta"].mean, self.specification.tree.column_precision(nodes.mean)
        precision, gradient = self.statistics.curvature + prior.diag_embed(), self.statistics.gradient - prior * mean
        if (statements := self.specification.statements) is not None:
            precision, gradient = precision + statements.quadratic, gradient + statements.gradient(mean)
        return GaussianFactor.from_newton_step(mean, precision, gradient)
