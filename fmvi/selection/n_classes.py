"""Choose the number of classes."""

import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import FitWarning, InputError, look_up, whole_number
from fmvi._utils.progress import progress
from fmvi._utils.sharing import sharing
from fmvi.data.data import Data
from fmvi.data.records import one_row_each
from fmvi.inference.optimisation.ranking import count_empty
from fmvi.mixture import Mixture
from fmvi.model.assembly import is_small
from fmvi.results.fit import Fit
from fmvi.selection.comparison import rank
from fmvi.selection.held_out import check_search
from fmvi.selection.model_choice import TIE_ERRORS, TIE_NATS, Scored, Search, more_classes


@dataclass(frozen=True)
class Choice:
    """The outcome of `choose_classes`.

    Attributes:
        n_classes, fit: the number chosen, and its fit.
        table: `compare`'s table by number of classes, with each fit's `elbo`, and which was `chosen`.
        fits: the fits in the table, by number of classes.
    """

    n_classes: int
    fit: Fit
    table: pd.DataFrame
    fits: dict[int, Fit]


def choose_classes(
    model: Mixture,
    data: Data,
    max_classes: int = 5,
    *,
    criterion: str = "auto",
    folds: int = 5,
    seed: int = 0,
    **options: Any,
) -> Choice:
    """Fit 1 to `max_classes` classes, and choose the fewest that predict about as well as the best.

    That is within two standard errors of it, or 4 nats. A fit that leaves a component empty has fewer classes than it
    claims, and is left out. One class of "zimp" or "zinb" is their family with no point mass. The other families with
    a point mass start at two classes, and labels may call for more. It warns if one skewed group, or one with a
    regression, predicts about as well as the choice. `choose_model` could choose those.

    Args:
        criterion: "auto", "loo" or "cv", as `compare`'s method.
        options: passed to `Mixture.fit`.
    """
    if not isinstance(model, Mixture):
        raise InputError(f"choose_classes needs a fmvi.Mixture, not {type(model).__name__}.")
    data = one_row_each(data)
    look_up(dict.fromkeys(("auto", "loo", "cv")), criterion, "criterion")
    if model.probability_priors or any(name.endswith("]") for name in model.parameter_priors):
        raise InputError("Priors on particular classes fix their number. Leave them out, or use fmvi.compare.")
    if options.get("checkpoint") is not None:
        raise InputError("A checkpoint belongs to one fit. Leave it out of choose_classes.")
    check_search(data, None if criterion == "loo" else folds, max_classes)
    kind, known = model.family_class, -1 if data.labels is None else int(data.labels.max(initial=-1))
    fewest = max(known + 1, 1 + kind.point_masses * (model.without_point_mass is None or known >= 0))
    fits: dict[int, Fit] = {}
    with warnings.catch_warnings(), sharing(is_small(data)):
        warnings.simplefilter("ignore", FitWarning)
        for n_classes in progress(range(fewest, whole_number(max_classes, "max_classes", least=fewest) + 1), "Classes"):
            family = model.family if n_classes > kind.point_masses else model.without_point_mass
            arguments: dict[str, Any] = {"family": family, "n_classes": n_classes}
            fit = Mixture(**vars(model) | arguments).fit(data, seed=seed, **options)
            if fit.estimate.record.has(Code.INTERRUPTED):
                raise KeyboardInterrupt
            n_empty = count_empty(fit.estimate.record.class_sizes, fit.estimate.posterior.family.point_masses)
            if not fits or not (n_empty or fit.estimate.record.has(Code.EVEN_SHARES)):
                fits[n_classes] = fit

    table, notes, scores = rank(fits, data, criterion, folds, seed)
    table = table.sort_index().rename_axis("n_classes")
    chosen = int(table.index[-table["difference"] <= (TIE_ERRORS * table["difference_se"]).clip(lower=TIE_NATS)][0])
    if chosen == max_classes > fewest:
        notes.append(more_classes(chosen))
    if chosen > 1 + kind.point_masses and known < 0 and not model.parameter_priors:
        with warnings.catch_warnings(), sharing(is_small(data)):
            warnings.simplefilter("ignore", FitWarning)
            rival = Search(model, data, folds, seed, {}).rival_of(Scored(fits[chosen], scores[chosen].log_density))
        if rival is not None:
            found = f"The classes may not be real: {rival} predicts about as well. Try "
            notes.append(Diagnostic(Code.ONE_GROUP, found, Remedy("choose_model"), "."))
    for note in notes + fits[chosen].warnings:
        warnings.warn(note, FitWarning, stacklevel=2)
    table = table.assign(elbo=[fit.elbo for fit in fits.values()], chosen=table.index == chosen)
    return Choice(chosen, fits[chosen], table, fits)
