"""Learn from a sample how an outcome and the covariates of its mean are read."""

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.data import Data, weights_of
from fmvi.data.scalars import Column, as_categories
from fmvi.data.wide import listed
from fmvi.design.design import Design, learn_terms
from fmvi.design.projection import Subjects, width_of
from fmvi.design.record_encoder import INTERCEPT, OutcomeEncoder
from fmvi.design.term import Term
from fmvi.model.definition import Definition
from fmvi.model.layout import MAX_SLOPES

MOST_LEVELS = 100  # of an outcome. With more, it is hardly one of levels.


def outcome_encoder(name: str, model: Definition, column: Column, sample: Data, is_once: bool) -> OutcomeEncoder:
    """Return the encoder of one of a record's outcomes.

    Args:
        column: its values, with every level that it may take.
        sample: visits that stand for all.
    """
    encoder = OutcomeEncoder(
        name,
        _levels(name, model, column) if model.family_class.has_levels else None,
        model.family == "categorical",
        _design(model, "regress", sample),
        model.random,
        np.eye(len(model.random)),
        is_once,
        _design(model, "common", sample),
    )
    if model.random:
        encoder.scaling[:] = _scaling(model.random, encoder.effect_columns(sample), weights_of(sample))
    return encoder


def slope_terms(model: Definition, argument: str, sample: Data, most_columns: int = 0) -> list[Term]:
    """Return the terms of the covariates in `regress` or `common`. A basis may be made finer, up to so many columns."""
    names = getattr(model, argument)
    learns_smoothness = model.prior.learns_smoothness
    terms = learn_terms(sample, model.terms, learns_smoothness, model.missing, names, most_columns, most_columns > 0)
    if terms and width_of(terms) == 1:
        raise InputError(f"{names[0]!r} is the same for every subject. Leave it out of {argument}.")
    return terms


def _design(model: Definition, argument: str, sample: Data) -> Design | None:
    terms = slope_terms(model, argument, sample)
    if not terms:
        return None
    n_copies = model.n_classes if argument == "regress" else 1
    if n_copies * (width_of(terms) - 1) > MAX_SLOPES:
        raise InputError(f"{argument} makes more than {MAX_SLOPES:,} slopes for an outcome. Use fewer covariates.")
    for term in terms:
        if argument == "common" and len(term.labels) != term.width:
            raise InputError(
                f"{Remedy('common')} takes numbers and categories, whose slopes are rows of the summary. Put "
                f"{term.name!r} in {Remedy('regress')}."
            )
    return Design.unscaled(terms, model.missing).scaled_to(Subjects.of(sample))[0]


def _scaling(names: list[str], columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the map from the subject effects' columns to centred and scaled ones, (q, q)."""
    is_intercept = np.array(names) == INTERCEPT
    # Without a level of its own, a subject's slope turns about zero, and so is not centred.
    centre = np.average(columns, axis=0, weights=weights) * ~is_intercept * is_intercept.any()
    sizes = np.sqrt(np.average((columns - centre) ** 2, axis=0, weights=weights))
    is_flat = ~(sizes > 1e-12 * np.abs(centre))
    if is_flat.any():
        raise InputError(f"{names[is_flat.argmax()]!r} never changes. Leave it out of {Remedy('random')}.")
    return (np.eye(len(names)) - np.outer(is_intercept, centre)) / sizes


def _levels(name: str, model: Definition, column: Column) -> list[str]:
    levels = [*as_categories(column).remove_unused_categories().categories]
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise InputError(
            f"Outcome {name!r} has {len(levels):,} levels, but {model.family} takes 2 to {MOST_LEVELS}. Leave it "
            f"out, or use another {Remedy('family')}."
        )
    if model.family != "ordinal" or not isinstance(column, pd.Categorical) or column.ordered or len(levels) == 2:
        return levels
    numbers = pd.to_numeric(np.array(levels), errors="coerce")
    if np.isnan(numbers).any():
        raise InputError(
            f"The levels of {name!r} have no order: {listed(levels)}. Give them one with {Remedy('order')}."
        )
    return [levels[place] for place in np.argsort(numbers)]
