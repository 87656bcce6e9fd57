"""How a fit is stored: whether its covariance is full or in blocks, and which terms are indexed."""

from typing import NamedTuple

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi._utils.memory import require_memory
from fmvi.data.data import Data
from fmvi.design.encoder import Encoder
from fmvi.design.projection import width_of
from fmvi.design.random_effect import RandomEffectTerm
from fmvi.design.term import LevelTerm, Term
from fmvi.model.definition import Definition
from fmvi.model.predictor import SCALAR_COLUMNS, block_widths

MAX_COEFFICIENTS = 10_000  # under a full covariance, which then takes 0.8 GB
MAX_SLOPES = 1000  # that are not indexed. Each costs a solve in the linear response of a guide in blocks.
FULL_COLUMNS, FULL_WORK = 400, 1e10  # a full covariance serves up to either P, or (L − 1) P² (n + 10 P)
FULL_LEVELS = 256  # of one scalar. Near this, its dummies take a full covariance as long as its levels take blocks.
COVARIANCE_COPIES = 40  # of q(β)'s covariance, in the optimiser's memory and its workings


class Layout(NamedTuple):
    """What the caller allows.

    Attributes:
        guide: as for `Mixture.fit`. With None, the form of the covariance is chosen by its cost.
        dense_values: a scalar's dummies stay dense while they have no more than this many entries.
        stored: a checkpoint's encoder, whose columns take the place of those that would be learned.
    """

    guide: str | None
    dense_values: float = 0
    stored: Encoder | None = None

    def terms(self, predictor: str, learned: list[Term]) -> list[Term]:
        """Return a predictor's terms, each as it was stored if it was. A stored network lacks its code."""
        if self.stored is None or predictor not in self.stored.designs:
            return learned
        kept = {(term.name, term.kind): term for term in self.stored.designs[predictor].terms if term.kind != "network"}
        return [kept.get((term.name, term.kind), term) for term in learned]

    def choose(
        self, model: Definition, gate: list[Term], means: list[Term], sample: Data, n_rows: int
    ) -> tuple[bool, set[str]]:
        """Say whether the covariance is to be in blocks, and if so, which covariates are indexed."""
        n_gates, n_components = model.n_classes - 1, model.n_classes - model.family_class.point_masses
        # Under groups or sampling weights, each category's interval needs the sandwich, which takes dense columns.
        kind = LevelTerm if sample.groups is None and sample.sampling_weights is None else RandomEffectTerm
        of_gate, of_means = (
            {
                term.name: term.width
                for term in terms
                if isinstance(term, kind) and term.width > max(SCALAR_COLUMNS, self.dense_values / n_rows)
            }
            for terms in (gate, means)
        )
        width, widest = width_of(gate), max([*of_gate.values(), *of_means.values(), 0])
        is_expensive = (
            (width > FULL_COLUMNS and n_gates * width**2 * (n_rows + 10 * width) > FULL_WORK)
            or n_gates * width > MAX_COEFFICIENTS
            or widest > FULL_LEVELS
            or (bool(of_means) and n_components * (width_of(means) - 1) > MAX_SLOPES)
        )
        in_blocks = self.guide == "blocks" or (self.guide is None and is_expensive)
        return in_blocks, {*of_gate, *of_means} if in_blocks else set()


FULL = Layout("mean_field")


def check_size(encoder: Encoder, model: Definition, in_blocks: bool) -> None:
    """Refuse a covariance that is too large."""
    n_gates, width = model.n_classes - 1, encoder.design.width
    what = f"{model.n_classes} classes and {width:,} columns"
    fewer = "fewer classes, curves or basis functions."
    remedy = (
        f"Use {fewer}" if in_blocks else f"Use {Remedy('method', 'svi')} with {Remedy('guide', 'blocks')}, or {fewer}"
    )
    n_slopes = 0 if encoder.regression is None else width_of(encoder.regression.dense_terms) - 1
    if (model.n_classes - model.family_class.point_masses) * n_slopes > MAX_SLOPES:
        raise InputError(f"regress makes more than {MAX_SLOPES:,} slopes in all. {remedy}")
    if in_blocks:
        entries = sum((n_gates * w) ** 2 for w in block_widths(encoder.design))
        require_memory(8 * COVARIANCE_COPIES * entries, what, remedy)
        return
    if n_gates * width > MAX_COEFFICIENTS:
        raise InputError(
            f"{what} make more than {MAX_COEFFICIENTS:,} coefficients, whose full covariance is too large. {remedy}"
        )
    require_memory(8 * COVARIANCE_COPIES * n_gates * width**2, f"A full covariance of {width:,} columns", remedy)
