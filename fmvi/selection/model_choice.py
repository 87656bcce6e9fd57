"""Choose between one group and several, with and without regressions."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import FitWarning, InputError, beyond_the_range, whole_number
from fmvi._utils.idle import excused
from fmvi._utils.progress import progress
from fmvi._utils.sharing import sharing
from fmvi.data.data import Data, response_of, weights_of
from fmvi.data.records import Records, by_subject, one_row_each
from fmvi.data.repeats import constant_outcomes
from fmvi.data.rounding import rounding_step
from fmvi.data.units import Sampling
from fmvi.design.derived import LogExposure
from fmvi.design.design import covariates_of
from fmvi.design.random_effect import RandomEffect
from fmvi.design.record_encoder import INTERCEPT
from fmvi.inference.lost_classes import has_lost_a_class
from fmvi.inference.options import Options
from fmvi.mixture import Mixture, fit_mixture
from fmvi.model.assembly import is_small
from fmvi.model.definition import MAX_CLASSES
from fmvi.model.families import FAMILIES
from fmvi.results.advice import followable
from fmvi.results.fit import Fit
from fmvi.selection.held_out import by_cross_validation, check_search
from fmvi.selection.term_choice import ALTERNATIVES, Screen

TIE_ERRORS = 2.0  # a gap of fewer standard errors is no finding
CHOICE_ERRORS = 1.0  # but a choice must be made, so it follows the usual rule of one standard error
TIE_NATS = 4.0  # a wrong model beats the true one by more than this at most once in e⁴ = 55 times
COARSE_SDS = 0.1  # rounding to a smaller step than this share of y's sd is ignored
SCALE_POINTS = 11  # a y with no more values than this is taken for a scale, whose ends are limits
MOST_ROWS, MOST_COLUMNS = 3000, 400  # that `rivals_of` works on
AS_GIVEN = "as given"  # the family of a candidate whose outcomes each have their own
SKEWED = {
    "normal": ("lognormal", "gamma"),
    "student_t": ("lognormal", "gamma"),
    "poisson": ("negbin",),
    "zimp": ("zinb",),
}


class Form(NamedTuple):
    """What a candidate changes in the user's model. `terms` pairs curves with `ALTERNATIVES`."""

    n_classes: int
    regression: bool
    by_class: bool
    family: str
    random: tuple[str, ...] = ()
    terms: tuple[tuple[str, str], ...] = ()

    @property
    def complexity(self) -> tuple[int, ...]:
        """In this order, simpler forms come first."""
        return self.n_classes, self.regression, self.by_class, len(self.terms)


class Scored(NamedTuple):
    """A candidate's fit to all the subjects, and each one's held-out log density."""

    fit: Fit
    log_density: np.ndarray


@dataclass(frozen=True)
class ModelChoice:
    """The outcome of `choose_model`.

    Attributes:
        n_classes, fit, model: the number of classes that was chosen, its fit, and its `Mixture`.
        table: a row for each candidate, from the simplest up: n_classes, regression, variance, family, elpd, se,
            difference, difference_se, elbo, entropy, smallest_class, chosen. With visits, it has their `random` too,
            and if other terms were tried, the `terms`.
        gain, gain_se: how much better the best mixture predicts than the best single group, in nats in all.
        single_group: that group, in words.
    """

    n_classes: int
    fit: Fit
    model: Mixture
    table: pd.DataFrame
    gain: float | None
    gain_se: float | None
    single_group: str


def choose_model(
    model: Mixture, data: Data, max_classes: int = 5, *, folds: int = 5, seed: int = 0, **options: Any
) -> ModelChoice:
    """Return the simplest model that predicts held-out subjects about as well as the best that was tried.

    One group is tried first: plain, skewed, and with a regression on the covariates. Then classes are added for as long
    as that helps, with and without the regression, and with one spread or several. Fewer classes count as simpler than
    all else. If y looks rounded and the model has no resolution, every candidate is given one.

    A curve that `terms` does not name is also tried as a `Surface`, by its `Patterns`, and preprocessed in the usual
    ways, where a ridge regression suggests a gain.

    With visits, the regression is on what changes between them, and subjects get levels and slopes of their own.

    Args:
        model: gives the family, the link, the prior and the terms. Any `regress` is the regression that is tried.
        options: passed to `Mixture.fit`.

    "About as well" is within one standard error, or 4 nats. For "zimp" and "zinb" the zeros count as a class, and a
    single group has no point mass. On a scale of up to 11 points, the candidates get `limits` too.

    >>> y = np.random.default_rng(0).lognormal(size=300)  # one skewed group
    >>> choice = fmvi.choose_model(fmvi.Mixture(), fmvi.Data(y), max_classes=2)
    >>> choice.n_classes, choice.model.family
    (1, 'lognormal')
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        search = Search(model, data, folds, seed, options)
        check_search(search.data, folds, max_classes)
        with sharing(is_small(search.data)):
            search.one_group()
            search.add_classes(max_classes, with_terms=True)
    choice = search.choice()
    notes = [more_classes(max_classes)] if choice.n_classes == max_classes > 1 else []
    for note in notes + choice.fit.warnings:
        warnings.warn(note, FitWarning, stacklevel=2)
    return choice


def rivals_of(fit: Fit, data: Data, folds: int, seed: int) -> ModelChoice:
    """Set a fit's model against single groups, and against other numbers of classes. The gain is the model's own.

    A large sample is judged by a random part of it, in two folds.
    """
    remedy = followable(Remedy("choose_model"), fit.estimate)
    if fit.procedure is None:
        raise InputError(f"A loaded fit cannot be fitted again with other numbers of classes. Try {remedy}.")
    if folds < 2:
        raise InputError("It takes two folds or more.")
    if fit.procedure.model.untrained:
        raise InputError(f"Each fit would train a network, which would take long. Try {remedy}.")
    if fit.estimate.encoder.design.width > MOST_COLUMNS:
        raise InputError(f"With so many columns it would take long. Try {remedy}.")
    if len(rows := np.flatnonzero(weights_of(data := one_row_each(data)))) > MOST_ROWS:
        data, folds = data[np.sort(np.random.default_rng(seed).choice(rows, MOST_ROWS, replace=False))], 2
    search = Search(Mixture(**vars(fit.procedure.model)), data, folds, seed, {})
    with sharing(is_small(search.data)):
        search.one_group()
        return search.choice(search.around_own())


class Search:
    """The candidates that have been scored so far, all on the same folds."""

    def __init__(self, model: Mixture, data: Data, folds: int, seed: int, options: dict[str, Any]) -> None:
        if not isinstance(model, Mixture):
            raise InputError(f"Choosing a model needs a fmvi.Mixture, not {type(model).__name__}.")
        data = one_row_each(data)
        self.y, self.sampling = response_of(data, "Choosing a model"), Sampling.of(data)
        if model.probability_priors or model.parameter_priors or (data.labels is not None and (data.labels >= 0).any()):
            raise InputError(
                f"Labels and informative priors belong to one model. Leave them out, or use {Remedy('compare')}."
            )
        if options.get("checkpoint") is not None:
            raise InputError("A checkpoint belongs to one fit. Leave it out.")
        self.model, self.data, self.options = model, data, options
        self.folds, self.seed = whole_number(folds, "folds", least=2), whole_number(seed, "seed", least=0)
        covariates = covariates_of(data, model.terms) if model.gate is None else model.gate
        self.regress = model.regress or [
            name for name in covariates if not isinstance(model.terms.get(name), RandomEffect | LogExposure)
        ]
        self.family, self.randoms = model.family if isinstance(model.family, str) else AS_GIVEN, [tuple(model.random)]
        self.has_records = isinstance(data, Records) or (
            model.needs_records and not model.family_class.is_event and not model.common
        )
        self._is_joint = self.has_records or model.needs_records or data.censored is not None
        if self.has_records:
            self.regress, self.randoms = _within_subjects(model, by_subject(data))
        self.regress = [name for name in self.regress if name not in model.common]
        # Zeros are a class too, unless the family has no form without them.
        self.fewest = 1 if model.without_point_mass else 1 + model.family_class.point_masses
        self.scored: dict[Form, Scored] = {}
        self._tried: set[Form] = set()

    def one_group(self) -> None:
        """Score the candidates that have one component, with and without any point mass."""
        for form in progress([*self._single_groups()], "Single groups"):
            self._score(form)

    def add_classes(self, max_classes: int, with_terms: bool = False) -> None:
        """Score ever more classes, until they no longer help. Any other terms are tried on the first two numbers."""
        first = 2 + self.model.family_class.point_masses
        if with_terms:
            self._try_terms(
                max(self.scored, key=lambda form: (form.regression or form.n_classes > 1, self._total(form)))
            )
        for n_classes in progress(range(first, max_classes + 1), "Mixtures"):
            before, leader = self._best(), self._best(n_classes - 1)
            forms = {leader._replace(n_classes=n_classes)}
            if n_classes == first:
                plain = Form(n_classes, leader.regression, False, self.family, leader.random, leader.terms)
                forms |= {
                    plain,
                    plain._replace(random=leader.random[:1]) if self.has_records else plain._replace(regression=False),
                }
            for form in sorted(forms):
                self._score(form)
            if not any(form.n_classes == n_classes for form in self.scored):
                return
            # The best of them is changed in one respect at a time.
            if n_classes == first and with_terms:
                self._try_terms(self._best(n_classes))
            if n_classes == first and self.regress:
                self._score(self._best(n_classes)._replace(regression=True))
            if n_classes == first and self._mixture(self._best(n_classes)).family_class.spread_site:
                self._score(self._best(n_classes)._replace(by_class=True))
            if n_classes > first and self._is_tie(before, self._best(n_classes)):
                return

    def around_own(self) -> Form:
        """Score the model as it was given, with fewer classes and with one more, and return its own form."""
        model, first = self.model, 2 + self.model.family_class.point_masses
        own = Form(model.n_classes, bool(model.regress), model.variance == "by_class", self.family, tuple(model.random))
        for n_classes in progress(range(first, min(own.n_classes + 1, MAX_CLASSES) + 1), "Mixtures"):
            self._score(own._replace(n_classes=n_classes), keep_empty=n_classes == own.n_classes)
        return own

    def choice(self, judged: Form | None = None) -> ModelChoice:
        """Return the simplest candidate that ties with the best. The gain is of the `judged` mixture, or the best."""
        forms, best, fewest = sorted(self.scored, key=lambda form: (form.complexity, form)), self._best(), self.fewest
        chosen = next(form for form in forms if self._is_tie(form, best))
        # Among equally simple ones, only the family or the effects differ, and the better wins.
        chosen = max((form for form in forms if form.complexity == chosen.complexity), key=self._total)
        rows = []
        for form in forms:
            fit, variance = self.scored[form].fit, "by_class" if form.by_class else "shared"
            scores = *self._gap(form, None), *self._gap(form, best), fit.elbo, fit.entropy, fit.class_shares.min()
            rows.append([form.n_classes, form.regression, variance, form.family, *scores, form == chosen])
        headings = (
            "n_classes regression variance family elpd se difference difference_se elbo entropy smallest_class chosen"
        )
        mixtures = [judged] if judged and judged.n_classes > fewest else [f for f in forms if f.n_classes > fewest]
        top = max(mixtures, key=self._total, default=None)
        gain, error = (None, None) if top is None else self._gap(top, self._best(fewest))
        table = pd.DataFrame(rows, columns=headings.split())
        if any(form.random for form in forms):
            table.insert(4, "random", [" ".join(form.random) or "none" for form in forms])
        if any(form.terms for form in forms):
            table.insert(4, "terms", [", ".join(map("=".join, form.terms)) or "as given" for form in forms])
        single = _in_words(self._best(fewest))
        return ModelChoice(chosen.n_classes, self.scored[chosen].fit, self._mixture(chosen), table, gain, error, single)

    def rival_of(self, scored: Scored) -> str | None:
        """Describe a single group that predicts about as well as a fit to the same data, if there is one."""
        if self._recording():  # the candidates would score y in another way than the fit does
            return None
        own = Form(scored.fit.n_classes, False, False, "")
        self.scored[own] = scored
        for form in self._single_groups():
            self._score(form)
            if form in self.scored and not is_clear(*self._gap(own, form)):
                return _in_words(form)
        return None

    def _single_groups(self) -> Iterator[Form]:
        kind = self.model.family_class
        may_skew = (self.y.min() > 0 or kind.support.is_count) and not self.has_records
        regressions = sorted({bool(self.regress), self.has_records and bool(self.regress)})
        for family, regression, random in itertools.product(
            (self.family, *(SKEWED.get(self.family, ()) if may_skew else ())), regressions, self.randoms
        ):
            yield Form(1 + kind.point_masses, regression, False, family, random)
            if self.model.without_point_mass and (plain := FAMILIES[family].without_point_mass):
                yield Form(1, regression, False, plain, random)

    def _try_terms(self, form: Form) -> None:
        """Give a candidate's curves other terms, one at a time, and keep each that predicts better."""
        model, fit = self._mixture(form), self.scored[form].fit
        used = [
            name
            for name in fit.curve_names
            if name not in self.model.terms and (form.n_classes > 1 or name in model.regress)
        ]
        if self._is_joint or not used:
            return
        screen = self._screen
        with beyond_the_range():
            r = fit.responsibilities(screen.sample)
        for name, label in progress(screen.promising(np.column_stack([self.y[screen.rows], r])), "Terms"):
            if name in used:
                self._score(other := form._replace(terms=tuple(sorted((dict(form.terms) | {name: label}).items()))))
                form = max(filter(self.scored.__contains__, (form, other)), key=self._total)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self.data, [name for name in self.data.curves if name not in self.model.terms])

    def _total(self, form: Form) -> float:
        return self._gap(form, None)[0]

    def _score(self, form: Form, keep_empty: bool = False) -> None:
        """Fit a candidate and its folds, unless it has fewer classes than it claims."""
        if form in self._tried:
            return
        self._tried.add(form)
        try:
            fit = self._fit(self._mixture(form))
            if fit.estimate.record.has(Code.INTERRUPTED):
                raise KeyboardInterrupt
            if keep_empty or not _has_lost_a_class(fit):
                assert fit.procedure is not None
                held_out = by_cross_validation(fit.procedure, self.data, self.folds, self.seed)
                self.scored[form] = Scored(fit, held_out.log_density)
        except InputError:
            # A regression may have too many slopes, or none, and a richer term too many columns.
            if not self.scored or not (form.terms or (form.regression and not self.model.regress)):
                raise

    def _fit(self, model: Mixture) -> Fit:
        if self.options:
            with excused(vars(model), lambda message: None):  # another candidate may use what this one cannot
                return model.fit(self.data, seed=self.seed, **self.options)
        return fit_mixture(model, "auto", Options(self.seed).unwatched(), self.data)

    def _mixture(self, form: Form) -> Mixture:
        regress, arguments = self.regress if form.regression else [], vars(self.model) | self._recording()
        gate = [] if form.n_classes == 1 else self.model.gate
        used = [*regress, *self.model.common, *(covariates_of(self.data, self.model.terms) if gate is None else gate)]
        used += [] if self.family != AS_GIVEN else self.model.terms  # an outcome's own regression may need any
        changes: dict[str, Any] = {"random": form.random, "n_classes": form.n_classes, "regress": regress, "gate": gate}
        changes |= {"variance": "by_class" if form.by_class else "shared"}
        if not form.random and self.family != AS_GIVEN:
            changes["random_covariance"] = "shared"
        terms = self.model.terms | {name: ALTERNATIVES[label] for name, label in form.terms}
        changes |= {"terms": {name: term for name, term in terms.items() if name in used}}
        changes |= {} if form.family == self.family else {"family": form.family, "family_options": {}}
        return Mixture(**arguments | changes)

    def _recording(self) -> dict[str, Any]:
        """Return the resolution, and for a short scale the limits, that y seems to have and the model lacks."""
        is_settled = self._is_joint or self.model.truncated
        step = (
            None
            if is_settled or self.model.resolution or self.model.family_class.support.is_count
            else rounding_step(self.y)
        )
        if step is None or step < COARSE_SDS * self.y.std():
            return {}
        is_scale = np.ptp(self.y) < step * (SCALE_POINTS - 0.5) and not self.model.family_class.point_masses
        return {"resolution": step, "limits": self.model.limits or ((self.y.min(), self.y.max()) if is_scale else None)}

    def _best(self, n_classes: int | None = None) -> Form:
        forms = [form for form in self.scored if n_classes in (None, form.n_classes)]
        return max(forms, key=self._total)

    def _gap(self, form: Form, other: Form | None) -> tuple[float, float]:
        """Return how much better one predicts than another, or its own total, with the standard error."""
        values = self.scored[form].log_density - (0.0 if other is None else self.scored[other].log_density)
        total = self.sampling.weights.sum()
        return total * self.sampling.mean(values), total * self.sampling.error_of_mean(values)

    def _is_tie(self, form: Form, better: Form) -> bool:
        return not is_clear(*self._gap(better, form), CHOICE_ERRORS)


def _within_subjects(model: Mixture, records: Records) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return the regression to try, and the sets of subject effects. Without those, varying levels look like
    classes.
    """
    visits, families = records.visits, {own.family for own in model.responses([*records.visits.outcomes]).values()}
    courses = visits.outcomes.keys() - constant_outcomes(visits)
    if not courses:
        return model.regress, [tuple(model.random)]
    regress = model.regress or (
        [] if "categorical" in families or not isinstance(model.family, str) else [*records.varying]
    )
    randoms = [tuple(model.random)]
    is_open = any(not model.is_stated_for(name, "random") for name in courses)
    if is_open and records.counts.max() > 1 and not families & {"categorical", "student_t"}:
        times = [
            name
            for name in regress
            if name in records.varying
            and isinstance(own := visits.scalars.get(name), np.ndarray)
            and not np.isnan(own).any()
        ]
        randoms += [(INTERCEPT,), (INTERCEPT, *times[:1])]
    return regress, [*dict.fromkeys(randoms)]


def more_classes(most: int) -> Diagnostic:
    """Return the warning that the most classes that were tried are the best."""
    found = f"The most classes tried, {most}, predict best. Try a larger "
    return Diagnostic(Code.MORE_CLASSES, found, Remedy("max_classes"), ", or another family.")


def is_clear(gap: float, error: float, n_errors: float = TIE_ERRORS) -> bool:
    """Say whether a gain in held-out log density, with this standard error, is more than a tie."""
    return gap > max(n_errors * error, TIE_NATS)


def _has_lost_a_class(fit: Fit) -> bool:
    estimate = fit.estimate
    return estimate.posterior.family.n_components > 1 and (
        has_lost_a_class(estimate) or estimate.record.has(Code.EVEN_SHARES)
    )


def _in_words(single: Form) -> str:
    zeros = f", beside the {'cured' if single.family.startswith('cure') else 'zeros'}" if single.n_classes > 1 else ""
    parts = [text for text, has in {"a regression": single.regression, "subject effects": single.random}.items() if has]
    group = "one group" if single.family == AS_GIVEN else f"one {single.family} group"
    return (f"{group} with {' and '.join(parts)}" if parts else group) + zeros
