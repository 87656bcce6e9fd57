"""A linear predictor: design columns, their coefficients, and a prior that may learn its scales."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch

from fmvi.design.design import Design
from fmvi.design.term import GradedTerm
from fmvi.linalg.blocks import Blocks
from fmvi.linalg.dense import double
from fmvi.model.priors import Prior
from fmvi.model.priors.elicited import ElicitedPrior
from fmvi.model.priors.tree import PrecisionTree, TreeBuilder
from fmvi.model.roles import Role

SCALAR_COLUMNS = 64  # in one block


@dataclass(frozen=True)
class LinearPredictor:
    """One linear function of the same columns for each of several classes.

    It gives a mean and a variance for each row, and takes back the ELBO's two derivatives. Only its role knows its use.

    Attributes:
        tree: the prior on each output's coefficients. The tree's nodes are the site `scale_site`.
        blocks: the columns grouped by term, for a covariance in blocks.
        unit: the size of an ordinary effect.
        in_blocks: whether its factor's covariance is block-diagonal, and not full.
        elicited: what an expert's prior or a dense precision adds to the tree's, if anything.
    """

    role: Role
    tree: PrecisionTree
    blocks: Blocks
    unit: float = 1.0
    in_blocks: bool = False
    elicited: ElicitedPrior | None = None

    @classmethod
    def of(cls, role: Role, design: Design, prior: Prior, unit: float = 1.0, in_blocks: bool = False) -> Self:
        """Return the predictor of a design's columns. The prior is on coefficients that are measured in `unit`s."""
        built = prior.build(design)
        first = role.first_column
        tree = built.finish()
        tree = replace(tree, precision=tree.precision[first:] / unit**2, node_of_column=tree.node_of_column[first:])
        dense = None
        if role.count and len(built.contrasts):
            contrasts = double(built.contrasts[:, first:] / unit)
            dense = ElicitedPrior.at_zero(contrasts, double(built.contrast_precisions), role.count)
        head, *widths = block_widths(design)
        return cls(role, tree, Blocks.of(filter(None, [head - first, *widths])), unit, in_blocks, dense)

    @property
    def site(self) -> str:
        """The name of its coefficients, (count, width)."""
        return self.role.site

    @property
    def scale_site(self) -> str:
        """The name of the prior's learned scales, (count, G)."""
        return self.role.scale_site

    @cached_property
    def count(self) -> int:
        """The number of outputs."""
        return self.role.count

    def narrowed(self, width: int) -> "LinearPredictor":
        """Return the predictor of only the first columns, with the prior's scales held where fits start."""
        tree = TreeBuilder(width)
        tree.cover(slice(None), self.tree.column_precision(self.tree.start).reshape(-1, self.width)[0, :width].numpy())
        return LinearPredictor(self.role, tree.finish(), Blocks.of([width]), self.unit)

    @property
    def width(self) -> int:
        """The number of columns that its site has coefficients for."""
        return len(self.tree.node_of_column)

    def to(self, device: torch.device | str) -> "LinearPredictor":
        """Return the predictor with its tensors on a device."""
        return replace(self, tree=self.tree.to(device), elicited=self.elicited and self.elicited.to(device))


def block_widths(design: Design) -> list[int]:
    """Return the blocks' widths. Each function is one, and the intercept and the scalars beside it share some."""
    widths, takes_scalars = [1], True
    wide = design.wide
    for term in design.terms:
        if term.name in wide:
            widths += [1] * term.width  # no subject has two levels
            takes_scalars = False
        elif isinstance(term, GradedTerm):
            widths.append(term.width)
            takes_scalars = False
        elif takes_scalars and widths[-1] + term.width <= SCALAR_COLUMNS:
            widths[-1] += term.width
        else:
            widths += [min(SCALAR_COLUMNS, term.width - start) for start in range(0, term.width, SCALAR_COLUMNS)]
            takes_scalars = takes_scalars or term.width > 0
    return widths
