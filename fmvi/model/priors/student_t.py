"""The Student t prior, and with one degree of freedom the Cauchy."""

from dataclasses import dataclass

from fmvi.design.design import Design
from fmvi.model.priors.base import Prior
from fmvi.model.priors.tree import TreeBuilder


@dataclass(frozen=True)
class StudentTPrior(Prior):
    """Each coefficient of a scaled column is `scale` times a t with `df` degrees of freedom."""

    name = "student_t"
    scale: float = 2.5
    df: float = 4.0

    def cover_terms(self, design: Design, tree: TreeBuilder) -> None:
        for column in (column for _, span in design.fixed_spans() for column in range(span.start, span.stop)):
            tree.cover(column, node=tree.add_node(self.df / 2, rate=self.df * self.scale**2 / 2))
