"""Find the other terms that a curve might gain by. Ridge regressions pick them out, and real fits then judge them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.data.curves import RaggedCurves
from fmvi.data.data import Data, weights_of
from fmvi.data.sampling import spaced_rows
from fmvi.design.design import learn_terms
from fmvi.design.encoder import Encoder
from fmvi.design.linear import Linear
from fmvi.design.patterns import Patterns
from fmvi.design.projection import columns_of
from fmvi.design.surface import Surface
from fmvi.design.term import Recipe
from fmvi.linalg.ridge import left_out_errors

SHAPES: dict[str, Recipe] = {"surface": Surface(), "patterns": Patterns()}
PREPROCESSED: dict[str, Recipe] = {steps: Linear(preprocess=steps) for steps in ("snv", "msc", "d1", "d2", "snv d1")}
ALTERNATIVES = SHAPES | PREPROCESSED
SPECTRUM_POINTS = 40  # the fewest that are preprocessed
MOST_ROWS, MOST_CURVES, MOST_TRIED = 1000, 50, 6
PROMISING_NATS = 4.0
MOST_COLUMNS = 256


class Screen:
    """The columns that each plain curve would have under each term, for a sample of the subjects."""

    def __init__(self, data: Data, names: Sequence[str]) -> None:
        self.rows = np.unique(spaced_rows(weights_of(data), MOST_ROWS))
        self.sample = data[self.rows]
        plain = [name for name in names if isinstance(own := data.curves[name], RaggedCurves) or len(own.axes) == 1]
        self.columns = {name: dict(self._columns(name)) for name in plain[:MOST_CURVES]}

    def promising(self, targets: np.ndarray) -> list[tuple[str, str]]:
        """Return curves with `ALTERNATIVES` that predict one of the sample's targets, (n, m), better than the default.

        The best come first. Of the ways to preprocess a curve, only its best is given.
        """
        targets, found = targets[:, targets.std(axis=0) > 0], []
        for name, columns in self.columns.items() if targets.size else ():
            errors = {
                label: np.log(left_out_errors(own, targets).min(axis=0) + 1e-300) for label, own in columns.items()
            }
            gains = {label: len(targets) / 2 * (errors[""] - own).max() for label, own in errors.items()}
            steps = max((label for label in gains if label in PREPROCESSED), key=gains.__getitem__, default="")
            found += [
                (-gains[label], name, label) for label in (*SHAPES, steps) if gains.get(label, 0) > PROMISING_NATS
            ]
        return [(name, label) for _, name, label in sorted(found)[:MOST_TRIED]]

    def _columns(self, name: str) -> Iterator[tuple[str, np.ndarray]]:
        curves = self.sample.curves[name].unshared()
        is_spectrum = not isinstance(curves, RaggedCurves) and len(curves.grid) >= SPECTRUM_POINTS
        for label, recipe in ({"": Linear()} | (ALTERNATIVES if is_spectrum else SHAPES)).items():
            with suppress(*[InputError] * bool(label)):  # a term that this curve cannot take
                terms = learn_terms(self.sample, {name: recipe}, True, "mean", [name], MOST_COLUMNS)
                yield label, columns_of(terms, self.sample)


def chosen_terms(encoder: Encoder, given: Mapping[str, Recipe]) -> dict[str, str]:
    """Return the `ALTERNATIVES` that a fit has for curves whose terms were not given."""
    terms = {term.name: term for design in encoder.designs.values() for term in design.terms if term.name not in given}
    labels = {
        name: term.kind if term.kind in SHAPES else " ".join(term.domain.preprocess)
        for name, term in terms.items()
        if term.domain is not None
    }
    return {name: label for name, label in labels.items() if label in ALTERNATIVES}
