"""A model made concrete for one sample: what Pyro programs and every engine are built from."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fmvi.model.blocks import BlockFactor, Blocks
from fmvi.model.factors import Factors, GaussianFactor
from fmvi.model.families import Family
from fmvi.model.links import Link
from fmvi.model.links.base import ExpectedGate
from fmvi.model.priors.tree import PrecisionTree
from fmvi.model.quadrature import Rule
from fmvi.model.rows import Rows
from fmvi.model.statements import Statements


@dataclass(frozen=True)
class Specification:
    """The family, the link, the prior on the gate, and the quadrature rule that defines the bound.

    The global sites are the family's, then `beta`, (L − 1, P), and `shrinkage`, (L − 1, G), the prior's nodes.

    Attributes:
        ordered: whether the classes are told apart by the order of their means, and not by labels or priors.
        coarse: whether there are so many subjects that the linear predictors have little variance.
        blocks: of q(β)'s covariance, or None if that is full.
    """

    family: Family
    link: Link
    tree: PrecisionTree
    rule: Rule
    ordered: bool = True
    statements: Statements | None = None
    coarse: bool = False
    blocks: Blocks | None = None

    @property
    def n_gates(self) -> int:
        """L − 1, the number of linear predictors."""
        return self.family.n_classes - 1

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self.tree.precision.device

    def to(self, device: torch.device | str) -> "Specification":
        """Return the specification with its tensors on a device."""
        if torch.device(device) == self.device:
            return self
        statements = None if self.statements is None else self.statements.to(device)
        return replace(self, family=self.family.to(device), tree=self.tree.to(device), statements=statements)

    def prior_factors(self) -> Factors:
        """Return a mean field that matches the prior, with the learned scales at their starts."""
        nodes = self.tree.initial(self.n_gates)
        precision = self.tree.column_precision(nodes.mean)
        zeros = torch.zeros_like(precision)
        form = GaussianFactor(zeros, zeros) if self.blocks is None else BlockFactor(zeros, zeros, self.blocks)
        return self.family.priors | {"beta": form.independent(zeros, precision), "shrinkage": nodes}

    def expected_gate(self, q: Factors, x: Tensor) -> ExpectedGate:
        """Return E log p under q(β), for the design rows x and in their dtype."""
        mean, variance = q["beta"].project(x)
        nodes, weights = self._rule_tensors
        return self.link.expect(mean, variance, nodes.to(x.dtype), weights.to(x.dtype))

    def gate_at_mean(self, q: Factors, x: Tensor) -> ExpectedGate:
        """Return log p at the mean of q(β), which costs no product with its covariance. Only `curvature` is sound."""
        eta = (q["beta"].mean.to(x.dtype) @ x.T).to(x.dtype)
        return self.link.expect(eta, torch.zeros_like(eta), eta.new_zeros((len(self.rule.nodes), 1)), eta.new_ones(1))

    def class_logits(self, q: Factors, rows: Rows) -> Tensor:
        """Return the logits of each subject's best q(class), (L, n)."""
        return self.expected_gate(q, rows.x).log_probabilities + self.expected_log_density(q, rows)

    def expected_log_density(self, q: Factors, rows: Rows) -> Tensor:
        """Return E log f, (L, n), or −∞ for a class that the subject's label rules out."""
        return rows._restricted(self.family.expected_log_density(q, rows))

    @cached_property
    def _rule_tensors(self) -> tuple[Tensor, Tensor]:
        nodes, weights = (torch.tensor(array, device=self.device) for array in self.rule)
        return nodes, weights
