"""The normal prior."""

from dataclasses import dataclass

from fmvi.design.design import Design
from fmvi.model.priors.base import Prior
from fmvi.model.priors.tree import TreeBuilder


@dataclass(frozen=True)
class NormalPrior(Prior):
    """Each coefficient of a scaled column is N(0, scale²)."""

    name = "normal"
    scale: float = 2.5

    def cover_terms(self, design: Design, tree: TreeBuilder) -> None:
        tree.cover(slice(1, None), precision=self.scale**-2)
