"""What every prior can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from fmvi._utils.errors import positive_number
from fmvi.design.design import Design
from fmvi.model.priors.tree import TreeBuilder

INTERCEPT_SCALE = 10.0  # wide enough for a class of one subject in a million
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
        for _ in design.random_effects:
            # These nodes come first, where `random_effect_node` finds them. They make an sd half-Cauchy.
            tree.add_node(0.5, parent=tree.add_node(0.5, rate=RANDOM_EFFECT_SCALE**2), start=4.0)
        self.cover_terms(design, tree)
        for name, term in design.random_effects.items():
            span = design.span_of(term)
            tree.cover(span, np.square(design.gain[span]).clip(min=1), random_effect_node(design, name))
        return tree

    @abstractmethod
    def cover_terms(self, design: Design, tree: TreeBuilder) -> None:
        """Give a prior precision to every column but the intercept. Those of random effects need none."""


def random_effect_node(design: Design, name: str) -> int:
    """Return the node that is a random effect's precision, 1 / sd²."""
    return 2 * list(design.random_effects).index(name) + 1
