"""What every prior can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from fmvi._utils.errors import positive_number
from fmvi.design.design import Design
from fmvi.design.random_effect import RandomEffectTerm
from fmvi.design.term import Term
from fmvi.model.priors.tree import TreeBuilder

INTERCEPT_SCALE = 10.0
RANDOM_EFFECT_SCALE = 1.0  # the prior median of a random effect's sd, on the scale of the linear predictor


@dataclass(frozen=True)
class Prior(ABC):
    """A scale mixture of normals on the coefficients of the scaled columns. Its fields are positive numbers."""

    name: ClassVar[str]
    learns_smoothness: ClassVar[bool] = False  # if so, each curve's columns must diagonalise its penalty

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, positive_number(getattr(self, field.name), field.name))

    def build(self, design: Design) -> TreeBuilder:
        """Return the prior of one class's coefficients, with a wide normal on the intercept."""
        tree = TreeBuilder(design.width)
        tree.cover(0, precision=INTERCEPT_SCALE**-2)
        for term in design.random_effects.values():
            # These nodes come first, where `random_effect_node` finds them. The sd is half-Cauchy.
            span, parent = design.span_of(term), tree.add_node(0.5, rate=RANDOM_EFFECT_SCALE**2)
            tree.cover(span, np.square(design.gain[span]).clip(min=1), tree.add_node(0.5, parent=parent, start=4.0))
        self.cover_terms([(term, span) for term, span in design.spans() if term.kind != RandomEffectTerm.kind], tree)
        return tree

    @abstractmethod
    def cover_terms(self, terms: list[tuple[Term, slice]], tree: TreeBuilder) -> None:
        """Give a prior precision to the columns of these terms."""


def random_effect_node(design: Design, name: str) -> int:
    """Return the node that is a random effect's precision, 1 / sd²."""
    return 2 * list(design.random_effects).index(name) + 1
