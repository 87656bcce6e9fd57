"""A linear predictor: design columns, their coefficients, and a prior that may learn its scales."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from fmvi.design.design import Design
from fmvi.design.random_effect import RandomEffectTerm
from fmvi.design.term import FunctionTerm, Term
from fmvi.linalg.blocks import Blocks
from fmvi.model.priors import Prior
from fmvi.model.priors.elicited import ElicitedPrior
from fmvi.model.priors.tree import PrecisionTree
from fmvi.model.sites import SCALE_SITES, SLOPE

SCALAR_COLUMNS = 64  # in one block


@dataclass(frozen=True)
class LinearPredictor:
    """One linear function of the same columns for each of several classes. The gate is one, and so is a regression.

    Attributes:
        site: the name of its coefficients, (count, width).
        columns: the attribute of `Rows` that holds its columns.
        count: L − 1 for the gate, and K for the regressions in the components.
        tree: the prior on each class's coefficients. The tree's nodes are the site `scale_site`.
        blocks: the columns grouped by term, for a covariance in blocks.
        is_concave: whether the log likelihood is sure to be concave in it, as every link's is.
        elicited: what an expert's prior adds to the tree's, if anything.
        unit: the size of an ordinary effect.
    """

    site: str
    columns: str
    count: int
    tree: PrecisionTree
    blocks: Blocks
    is_concave: bool = True
    elicited: ElicitedPrior | None = None
    unit: float = 1.0

    @classmethod
    def for_gate(cls, design: Design, prior: Prior, n_classes: int) -> "LinearPredictor":
        """Return the predictors of the classes' probabilities."""
        return cls("beta", "x", n_classes - 1, prior.build(design).finish(), Blocks.of(block_widths(design.terms)))

    @classmethod
    def for_means(cls, design: Design, prior: Prior, n_components: int, unit: float) -> "LinearPredictor":
        """Return the regressions in the components. The prior is on slopes that are measured in `unit`s.

        They have no intercept, since each component has a location of its own.
        """
        tree = prior.build(design).finish()
        tree = replace(tree, precision=tree.precision[1:] / unit**2, node_of_column=tree.node_of_column[1:])
        return cls(SLOPE, "z", n_components, tree, Blocks.of([design.width - 1]), is_concave=False, unit=unit)

    @property
    def scale_site(self) -> str:
        """The name of the prior's learned scales, (count, G)."""
        return SCALE_SITES[self.site]

    def to(self, device: torch.device | str) -> "LinearPredictor":
        """Return the predictor with its tensors on a device."""
        return replace(self, tree=self.tree.to(device), elicited=self.elicited and self.elicited.to(device))


def block_widths(terms: Sequence[Term]) -> list[int]:
    """Return the blocks' widths. Each function is one, and the intercept and the scalars beside it share some."""
    widths, takes_scalars = [1], True
    for term in terms:
        if isinstance(term, RandomEffectTerm):
            widths += [1] * term.width  # no subject has two levels
            takes_scalars = False
        elif isinstance(term, FunctionTerm):
            widths.append(term.width)
            takes_scalars = False
        elif takes_scalars and widths[-1] + term.width <= SCALAR_COLUMNS:
            widths[-1] += term.width
        else:
            widths += [min(SCALAR_COLUMNS, term.width - start) for start in range(0, term.width, SCALAR_COLUMNS)]
            takes_scalars = takes_scalars or term.width > 0
    return widths
