"""Rank models by how well they predict the response of a subject that they have not seen."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import FitWarning, InputError, look_up, whole_number
from fmvi._utils.sharing import sharing
from fmvi.data.data import Data, response_of
from fmvi.data.records import Records, one_row_each
from fmvi.data.units import Sampling
from fmvi.inference.conclusion import MORE_STEPS
from fmvi.inference.options import Options, Procedure
from fmvi.mixture import Mixture, fit_mixture
from fmvi.model.assembly import is_small
from fmvi.model.families import Family
from fmvi.model.families.recording import Recording
from fmvi.results.fit import Fit
from fmvi.selection.held_out import HeldOut, by_cross_validation, by_importance_sampling

UNRELIABLE_SHARE = 0.01  # of the subjects, beyond which importance sampling is not trusted

Candidate = Fit | Mixture


def compare(
    fits: Mapping[Any, Candidate] | Sequence[Candidate], data: Data, method: str = "auto", folds: int = 5, seed: int = 0
) -> pd.DataFrame:
    """Return a row for each fit, best first: elpd, se, difference, difference_se, method, unreliable, converged.

    `elpd` is the subjects' total held-out log density of y, and `difference` is its gap to the best. `unreliable`
    counts the subjects whose Pareto k̂ is above 0.7. If the data have groups, folds hold out whole ones, and the
    standard errors are taken over them.

    Args:
        fits: fits by name, or a list of them. A `Mixture` is fitted with the default options.
        data: the training subjects, or for "test" new ones.
        method: "loo" for Pareto-smoothed importance sampling, "cv" for cross-validation, which fits again for each
            of the `folds`, or "test". "auto" takes "loo", unless that is unreliable and all can be fitted again.
            With groups or sampling weights it takes "cv".

    "loo" is unreliable if more than 1% of the subjects are.

    >>> models = {"no curve": fmvi.Mixture(gate=[]), "waits": fmvi.Mixture()}
    >>> fmvi.compare(models, fmvi.examples.geyser(), method="cv").index[0]
    'waits'
    """
    table, notes, _ = rank(fits, data, method, folds, seed)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return table


def rank(
    fits: Any, data: Data, method: str, folds: int, seed: int, own_data: Mapping[Any, Data] | None = None
) -> tuple[pd.DataFrame, list[Diagnostic], dict[Any, HeldOut]]:
    """Return `compare`'s table, and the reasons to note it. `own_data` has the same subjects with other covariates."""
    look_up(dict.fromkeys(("auto", "loo", "cv", "test")), method, "method")
    folds, seed = whole_number(folds, "folds", least=2), whole_number(seed, "seed", least=0)
    response_of(data := one_row_each(data), "compare")
    candidates = _named(fits, data)
    own_data = own_data and {name: one_row_each(own) for name, own in own_data.items()}
    sampling, samples = Sampling.of(data), own_data or dict.fromkeys(candidates, data)
    weights = sampling.weights
    if sampling.n_units < 2:
        raise InputError(f"compare needs at least 2 {'subjects' if data.groups is None else 'groups'}.")
    if method != "test":
        method = _method_for_sampling(method, candidates, data)

    scores: dict[Any, HeldOut] = {}
    if method == "test":
        for name, fit in candidates.items():
            if not isinstance(fit, Fit):
                raise InputError(f"{Remedy('method', 'test')} needs fits, but {name!r} is a Mixture. Fit it first.")
            scores[name] = HeldOut(fit.log_likelihood(samples[name]), 0.0, fit.converged)
    elif method != "cv":
        can_refit = method == "auto" and all(_procedure(fit, seed) for fit in candidates.values())
        method = "loo"
        for name, fit in candidates.items():
            fitted = fit if isinstance(fit, Fit) else fit_mixture(fit, "auto", Options(seed), samples[name])
            scores[name] = by_importance_sampling(fitted, samples[name], seed)
            if can_refit and scores[name].unreliable > UNRELIABLE_SHARE * weights.sum():
                method = "cv"
                break
    with sharing(all(map(is_small, samples.values()))):
        for name, fit in candidates.items() if method == "cv" else ():
            if (procedure := _procedure(fit, seed)) is None:
                is_plain = data.groups is None and data.sampling_weights is None
                other = f", or {Remedy('method', 'loo')}" if is_plain else ""
                raise InputError(f"{name!r} was loaded, so it cannot be fitted again. Pass its Mixture{other}.")
            scores[name] = by_cross_validation(procedure, samples[name], folds, seed)

    return _table(scores, sampling, method), [*_doubts(scores, weights.sum())], scores


def _doubts(scores: Mapping[Any, HeldOut], n_subjects: float) -> Iterator[Diagnostic]:
    for name, score in scores.items():
        if score.unreliable > UNRELIABLE_SHARE * n_subjects:
            subjects = "one subject" if score.unreliable < 1.5 else f"{score.unreliable:,.0f} subjects"
            found = f"The score of {name!r} is unreliable: the Pareto k is above 0.7 for {subjects}."
            yield Diagnostic(Code.UNRELIABLE_SCORE, f"{found} Use ", Remedy("method", "cv"), ".")
        if not score.converged:
            yield Diagnostic(Code.NOT_CONVERGED, f"A fit of {name!r} had not converged. ", *MORE_STEPS)


def _named(fits: Any, data: Data) -> dict[Any, Candidate]:
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits)) if isinstance(fits, Sequence) else {}
    if not named or not all(isinstance(fit, Fit | Mixture) for fit in named.values()):
        raise InputError("compare needs a dict or a list of fits, such as {'two': fit, 'three': other}.")
    scorings = [_scoring(fit, data) for fit in named.values()]
    if len({frozenset(own) for own in scorings}) > 1:
        raise InputError("Models of different outcomes do not compare. Give them all the same.")
    for kinds, recordings in (zip(*(own[name] for own in scorings), strict=True) for name in scorings[0]):
        counted = {
            (
                kind.has_levels or kind.support.is_count,
                kind().has_mass_at_zero,
            )
            for kind in kinds
        }
        if len(counted) > 1:
            names = ", ".join(dict.fromkeys("of levels" if kind.has_levels else kind.name for kind in kinds))
            raise InputError(
                f"The families {names} do not compare: some give probabilities where others give densities."
            )
        if len({recording[:3] for recording in recordings}) > 1:
            raise InputError("Models with different limits or resolutions score y differently. Give them all the same.")
    return named


def _scoring(fit: Candidate, data: Data) -> dict[str, tuple[type[Family], Recording]]:
    """Return each outcome's family and recording. A sole one's name does not matter."""
    if isinstance(fit, Mixture):
        outcomes = (data.visits if isinstance(data, Records) else data).outcomes
        found = {name: (own.family_class, own.recording) for name, own in fit.responses([*outcomes]).items()}
    else:
        found = {own.name: (type(own.family), own.family.recording) for own in fit.estimate.posterior.family.outcomes}
    return found if len(found) > 1 else {"": next(iter(found.values()))}


def _method_for_sampling(method: str, candidates: dict[Any, Candidate], data: Data) -> str:
    """Importance sampling needs the posterior of independent subjects, and leaves out only one at a time."""
    for name, fit in candidates.items():
        if isinstance(fit, Fit) and "n_groups" in fit.settings and data.groups is None:
            raise InputError(
                f"{name!r} was fitted with groups, but the data has none. Pass {Remedy('groups')} with it."
            )
    if data.groups is None and data.sampling_weights is None:
        return method
    if method == "loo":
        raise InputError(
            f"{Remedy('method', 'loo')} does not hold for groups or sampling weights. Use {Remedy('method', 'cv')}."
        )
    return "cv"


def _procedure(fit: Candidate, seed: int) -> Procedure | None:
    return Procedure(fit, "auto", Options(seed)) if isinstance(fit, Mixture) else fit.procedure


def _table(scores: Mapping[Any, HeldOut], sampling: Sampling, method: str) -> pd.DataFrame:
    weights = sampling.weights

    def total_and_error(values: np.ndarray) -> tuple[float, float]:
        return weights @ values, weights.sum() * sampling.error_of_mean(values)

    ranked = sorted(scores.items(), key=lambda item: -weights @ item[1].log_density)
    best = ranked[0][1].log_density
    rows = [
        [*total_and_error(s.log_density), *total_and_error(s.log_density - best), method, s.unreliable, s.converged]
        for _, s in ranked
    ]
    columns = ["elpd", "se", "difference", "difference_se", "method", "unreliable", "converged"]
    return pd.DataFrame(rows, index=[name for name, _ in ranked], columns=columns)
