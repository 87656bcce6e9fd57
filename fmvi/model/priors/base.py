"""What every prior can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

from fmvi._utils.errors import positive_number
from fmvi.design.design import Design
from fmvi.model.priors.tree import TreeBuilder

INTERCEPT_SCALE = 10.0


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
        self.cover_terms(design, tree)
        return tree

    @abstractmethod
    def cover_terms(self, design: Design, tree: TreeBuilder) -> None:
        """Give a prior precision to every column but the intercept."""
