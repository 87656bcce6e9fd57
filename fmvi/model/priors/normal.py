"""The normal prior."""

from dataclasses import dataclass

from fmvi.design.term import Term
from fmvi.model.priors.base import Prior
from fmvi.model.priors.tree import TreeBuilder


@dataclass(frozen=True)
class NormalPrior(Prior):
    """Each coefficient of a scaled column is N(0, scale²)."""

    name = "normal"
    scale: float = 2.5

    def cover_terms(self, terms: list[tuple[Term, slice]], tree: TreeBuilder) -> None:
        for _, span in terms:
            tree.cover(span, precision=self.scale**-2)
