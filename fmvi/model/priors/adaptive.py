"""The prior that learns each curve's size and smoothness."""

from dataclasses import dataclass

import numpy as np

from fmvi.design.design import Design
from fmvi.design.term import GradedTerm
from fmvi.model.priors.base import Prior
from fmvi.model.priors.tree import TreeBuilder

SCALAR_SCALE = 2.5  # one sd of a scalar then seldom moves the log odds by more than 5
LARGEST_CROWD = 8.0  # beyond twice as many curves, the shared scale's prior stays the same
TIE = 2.0  # half the degrees of freedom of the t that ties a band to its curve, or a scalar to the others


@dataclass(frozen=True)
class AdaptivePrior(Prior):
    """A grouped horseshoe on the curves, and a t of learned scale on the scalars.

    A weight function is split into octaves, from straight lines to its roughest wiggles. Each octave learns a
    scale near the curve's size, which is how smoothness is learned. The sizes are half-Cauchy, so an idle curve
    shrinks as a whole. They share one scale, which for one or two curves is half-Cauchy with median `scale`. With more
    curves it is smaller and has a lighter tail, so that each needs more evidence to be let in.
    """

    name = "adaptive"
    learns_smoothness = True
    scale: float = 10.0

    def cover_terms(self, design: Design, tree: TreeBuilder) -> None:
        scalars, curves = [], []
        for term, span in design.fixed_spans():
            columns = np.arange(span.start, span.stop)
            if isinstance(term, GradedTerm):
                curves += [(term.octaves[part], columns[part]) for part in term.parts]
            else:
                scalars += list(columns)
        if scalars:
            # An exponential variance does not pile up at zero: a few weak scalars are not shrunk to nothing.
            variance = tree.add_node(1.0, rate=SCALAR_SCALE**-2, start=1 / len(scalars))
            for column in scalars:
                tree.cover(column, node=tree.add_node(TIE, rate=TIE, parent=variance))
        if curves:
            # If v | w ~ Gamma(½, w) and w ~ Gamma(½, s²), then √v is half-Cauchy with scale s.
            # Fits start with small effects: with many curves, large ones would memorise the first guess.
            crowd = float(np.clip(len(design.graded) / 2, 1, LARGEST_CROWD))
            tail = max(crowd / 4, 0.5)
            root = tree.add_node(tail, rate=2 * tail * (self.scale / crowd**3) ** 2, start=len(curves) / 2 * crowd**2.5)
            shared = tree.add_node(0.5, parent=root)
            for octaves, columns in curves:
                _cover_curve(tree, columns, octaves, tree.add_node(0.5, parent=tree.add_node(0.5, parent=shared)))


def _cover_curve(tree: TreeBuilder, columns: np.ndarray, octaves: np.ndarray, variance: int) -> None:
    # Each of K coefficients gets 1/K of the variance, which is then about that of the curve's part of the log odds.
    # Rough octaves start no smaller than smooth ones: a built-in decay makes the bands miss sharp features.
    for octave in np.unique(octaves):
        tree.cover(columns[octaves == octave], len(columns), node=tree.add_node(TIE, rate=TIE, parent=variance))
