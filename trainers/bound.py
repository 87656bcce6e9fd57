"""The ELBO and its natural gradient, from sums over subjects and with no autograd."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fmvi.model.blocks import BlockFactor
from fmvi.model.conjugate_gradients import solve
from fmvi.model.factors import Factors, GammaFactor
from fmvi.model.products import times_grams
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification

CHUNK_ROWS = 32768
CHUNK_NODE_VALUES = 1 << 19  # rows × quadrature nodes × classes: a chunk's work stays in the cache
CHUNK_DESIGN_VALUES = 1 << 22
DEVICE_CHUNKS = 16  # a GPU takes this many at once
MINIBATCH_SOLVER_STEPS = 4


class Statistics(NamedTuple):
    """Sums over subjects, scaled up to the whole sample.

    Attributes:
        class_sizes: Σ r, (L,).
        family: what the components' conjugate updates need.
        gradient: X'g, (L − 1, P).
        curvature: X' diag(h) X, (L − 1, P, P), or the blocks of it that q(β)'s covariance has.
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


class Coupling(NamedTuple):
    """X' diag(h) X between all the blocks, kept as the rows and h, (L − 1, n)."""

    rows: Rows
    h: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        """Return its product with a vector for each class, (L − 1, P)."""
        own = times_grams(self.rows.x, self.h.T.diag_embed(), vectors[None])[0]
        return self.rows._team.add_up([own * (self.rows.n_total / len(self.rows))])[0]


def gather(specification: Specification, q: Factors, rows: Rows) -> Statistics:
    """Return unbiased statistics from a batch, with each q(class) at its best."""
    return Evaluation.at(specification, q, rows).statistics


def _chunk_sums(specification: Specification, q: Factors, rows: Rows, rough: bool) -> tuple[Statistics, Tensor]:
    x = rows.x
    gate = specification.gate_at_mean(q, x) if rough else specification.expected_gate(q, x)
    log_gate = gate.log_probabilities.double()
    # A finite stand-in for log 0 makes 0 × log 0 vanish.
    log_density = specification.expected_log_density(q, rows).clamp(min=-1e300)
    log_r = (log_gate + log_density).log_softmax(0)
    r = log_r.exp()
    g, h = gate.derivatives(r.to(x.dtype))
    if rough:
        h = gate.curvature(r.to(x.dtype))[1].diagonal().T
    g, h, r = map(rows._weighted, (g, h, r))
    flat = r.flatten()
    sums = Statistics(
        class_sizes=r.sum(1),
        family=specification.family.statistics(q, r, rows),
        gradient=(g @ x).double(),
        curvature=q["beta"].grams(x, h),
        parts=torch.stack([flat @ log_density.flatten(), flat @ log_gate.flatten(), -(flat @ log_r.flatten())]),
    )
    return sums, h.to(x.dtype)


@dataclass(frozen=True)
class Evaluation:
    """The bound at the factors q, and the ways up from there.

    Attributes:
        coupling: for a q(β) in blocks, what ties their means together.
    """

    specification: Specification
    q: Factors
    statistics: Statistics
    coupling: Coupling | None = None

    @classmethod
    def at(
        cls, specification: Specification, q: Factors, rows: Rows, dtype: torch.dtype | None = None, rough: bool = False
    ) -> "Evaluation":
        """Evaluate on the whole sample, or estimate from a minibatch. Under DDP, all processes' rows are summed.

        Args:
            dtype: of the matrix products. Choosing it reads a value from the device.
            rough: take the linear predictors' variances to first order only, which saves half of the products.
        """
        node_values = (1 if rough else len(specification.rule.weights)) * max(specification.n_gates, 1)
        size = max(min(CHUNK_ROWS, CHUNK_NODE_VALUES // node_values, CHUNK_DESIGN_VALUES // rows.x.shape[1]), 256)
        dtype, total, curvatures = dtype or q["beta"].product_dtype(rows.x), None, []
        for chunk in rows._chunks(size if specification.device.type == "cpu" else DEVICE_CHUNKS * size):
            chunk = chunk.to(specification.device, non_blocking=True)
            sums, h = _chunk_sums(specification, q, chunk._replace(x=chunk.x.to(dtype)), rough)
            total = sums.plus(total)
            curvatures += [] if specification.blocks is None else [h]
        assert total is not None
        total = Statistics(*rows._team.add_up([*total.times(rows.n_total / len(rows))]))
        if rough:
            total.parts[1] -= q["beta"].trace_with(total.curvature) / 2
        return cls(specification, q, total, Coupling(rows, torch.cat(curvatures, dim=1)) if curvatures else None)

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
    def total(self) -> Tensor:
        """The bound, in nats, still on the device."""
        return torch.stack([*self.parts.values()]).sum()

    @cached_property
    def elbo(self) -> float:
        """The bound, in nats."""
        return float(self.total)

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
        moved = {site: factor.toward(self.targets[site], size) for site, factor in self.q.items()}
        if self.coupling is not None:
            beta, prior = self.q["beta"], self._prior(self.q["shrinkage"])
            shift = solve(
                lambda v: torch.lerp(beta.times_precision(v), self._times_hessian(v, prior), size),
                moved["beta"].times_covariance,
                size * (self._gradient - prior * beta.mean),
                MINIBATCH_SOLVER_STEPS,
            )
            moved["beta"] = replace(moved["beta"], mean=beta.mean + shift)
        return moved

    def settled_targets(self, sweeps: int) -> Factors:
        """Return `targets` after β and its prior's scales have adjusted to each other."""
        tree, beta, nodes = self.specification.tree, self.targets["beta"], self.q["shrinkage"]
        if self.coupling is not None:
            return self.targets | self._settled_blocks(sweeps)
        for _ in range(sweeps if tree.n_nodes else 0):
            nodes = tree.leap(beta, nodes)
            beta = self._best_beta(nodes)
        return self.targets | {"beta": beta, "shrinkage": nodes}

    def _settled_blocks(self, sweeps: int) -> Factors:
        """Solve for the means together, let each block adjust to its scales with the others held, and solve again."""
        tree, nodes, mean = self.specification.tree, self.q["shrinkage"], self.q["beta"].mean
        beta = solved = self._solved(self.targets["beta"], nodes, mean, self._gradient)
        if not tree.n_nodes:
            return {"beta": beta}
        pull = self._prior(nodes) * solved.mean  # at the solution, the data's gradient balances the prior's
        for _ in range(sweeps):
            nodes = tree.leap(beta, nodes)
            prior = self._prior(nodes)
            beta = solved.newton_step(self._curvature, prior, pull - prior * solved.mean)
        gradient = self._gradient - self._times_hessian(beta.mean - mean, torch.zeros_like(mean))
        return {"beta": self._solved(beta, nodes, beta.mean, gradient), "shrinkage": nodes}

    def _solved(self, beta: BlockFactor, nodes: GammaFactor, origin: Tensor, gradient: Tensor) -> BlockFactor:
        """Return `beta` with the means of a whole Newton step from `origin`, where the data have this gradient."""
        prior = self._prior(nodes)
        shift = solve(lambda v: self._times_hessian(v, prior), beta.times_covariance, gradient - prior * origin)
        return replace(beta, mean=origin + shift)

    def _best_beta(self, nodes: GammaFactor) -> Any:
        beta, prior = self.q["beta"], self._prior(nodes)
        return beta.newton_step(self._curvature, prior, self._gradient - prior * beta.mean)

    def _prior(self, nodes: GammaFactor) -> Tensor:
        return self.specification.tree.column_precision(nodes.mean)

    def _times_hessian(self, vectors: Tensor, prior: Tensor) -> Tensor:
        assert self.coupling is not None
        product, statements = self.coupling.times(vectors) + prior * vectors, self.specification.statements
        return product if statements is None else product + statements.times_quadratic(vectors)

    @cached_property
    def _gradient(self) -> Tensor:
        """The gradient in β's means of all but the zero-centred prior."""
        gradient, statements = self.statistics.gradient, self.specification.statements
        return gradient if statements is None else gradient + statements.gradient(self.q["beta"].mean)

    @cached_property
    def _curvature(self) -> Tensor:
        curvature, stated = self.statistics.curvature, self.specification.statements
        return curvature if stated is None else curvature + self.q["beta"].grams(stated.contrasts, stated.precisions)
