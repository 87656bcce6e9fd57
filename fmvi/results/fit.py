"""A fitted mixture."""

import copy
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, Final

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from fmvi._utils.advice import Code, Diagnostic
from fmvi._utils.errors import FitWarning, InputError, MissingPart, RangeWarning, checks_range, whole_number
from fmvi._utils.failures import surviving
from fmvi._utils.memory import require_memory
from fmvi.data.arrays import as_vector
from fmvi.data.data import Data, require_data, weights_of
from fmvi.data.stream import Stream, each_batch
from fmvi.design.rows import Rows
from fmvi.inference.diagnostics.order import against_y, against_y_warning, has_own_spreads
from fmvi.inference.diagnostics.pareto import importance_check
from fmvi.inference.diagnostics.records import dependence_table
from fmvi.inference.estimate import Estimate
from fmvi.inference.findings import assignment_sums
from fmvi.inference.options import Procedure
from fmvi.model.roles import Gate
from fmvi.posteriors.marginals import check_level
from fmvi.results.arviz import inference_data
from fmvi.results.classification import classification_table, relative_entropy
from fmvi.results.courses import course_part, survival_of, trajectory_table
from fmvi.results.distances import distance_table
from fmvi.results.effects import Effects
from fmvi.results.forecast import ByOutcome, Forecast
from fmvi.results.functions import Function, find_function, for_categories
from fmvi.results.importance import importance_table
from fmvi.results.later import LaterOutcome
from fmvi.results.parts import part_of
from fmvi.results.prediction import class_probabilities, probability_quantiles
from fmvi.results.printing import as_html, as_text
from fmvi.results.saliency import pattern_table, saliency
from fmvi.results.scores import predictions_of, scores_of
from fmvi.results.separation import narrow_bands
from fmvi.results.soundness import check_numbers, check_shapes
from fmvi.results.summary import odds_ratio_table, summary_table
from fmvi.results.torch_module import FitModule
from fmvi.results.verdicts import stretch_table, tests_table, withheld_verdicts
from fmvi.storage import archive

INTERVAL_DRAWS = 4000  # which give the end of a 95% interval to 0.04 sd
DIAGNOSED_ON_SAVING = 50_000  # subjects: with more, saving does not wait for a Pareto k that nobody asked for


class Fit:
    """A fitted mixture, made by `Mixture.fit` or `fmvi.load`.

    Classes are in the order of their means, unless labels or priors said which is which. Predictions ignore labels.
    Where rows are visits, results about classes have a row for each of `Data.subject_ids`, and predictions of y one for
    each visit. With several outcomes, those predictions are a dict by name.

    >>> data = fmvi.examples.geyser()
    >>> fit = fmvi.Mixture().fit(data[:200])
    >>> fit.summary()["mean"].round(1)[["mu[0]", "mu[1]"]].tolist()  # short and long eruptions, in minutes
    [2.0, 4.3]
    >>> fit.predict_proba(data[200:]).shape
    (67, 2)
    >>> [*fit.weight_function("wait").columns]
    ['t', 'cls', 'mean', 'lower', 'upper']
    >>> fit.importance().at["wait", "verdict"]
    'active'
    """

    def __init__(self, estimate: Estimate, procedure: Procedure | None = None) -> None:
        # These two serve fmvi's own folders, and are no part of the public interface. The second is not saved.
        self.estimate: Final = estimate
        self.procedure: Final = procedure

    @property
    def elbo(self) -> float:
        """The ELBO, a lower bound on the whole training sample's log evidence, in nats.

        A fit that is made of draws gives that of the nearest mean field, under the model with nothing added.
        """
        return self.estimate.record.elbo

    @property
    def converged(self) -> bool:
        """Whether the engine met its criterion."""
        return self.estimate.record.converged

    @property
    def history(self) -> pd.DataFrame:
        """A row for each step of training, or each sweep of sampling."""
        return self.estimate.record.history

    @property
    def warnings(self) -> list[Diagnostic]:
        """Each `FitWarning` that fitting gave: a text, with its `code` and its `remedy`."""
        return list(self.estimate.record.warnings)

    @property
    def diagnostics(self) -> dict[str, float]:
        """`pareto_k` for a variational fit, or the largest `r_hat` and the smallest `ess` for Gibbs.

        Below 0.7, `pareto_k` says that the approximation is near the exact joint posterior. It takes a pass over
        the training sample for each of 1,000 draws, so it is computed on first use. A guide in blocks has none,
        and nor has a fit with groups or sampling weights.
        """
        return dict(self._diagnostics)

    @property
    def settings(self) -> dict[str, Any]:
        """The family, link, prior, method, seed and version that made the fit, and any `n_groups`."""
        return dict(self.estimate.record.settings)

    @property
    def n_classes(self) -> int:
        """L, which counts a point mass."""
        return self.estimate.posterior.family.n_classes

    @property
    def class_shares(self) -> np.ndarray:
        """Each class's expected share of the training subjects, (L,)."""
        return self.estimate.record.class_sizes / self.estimate.record.class_sizes.sum()

    @property
    def curve_names(self) -> list[str]:
        """The curves that the fit uses."""
        return list(self.estimate.encoder.domains)

    @property
    def networks(self) -> dict[str, torch.nn.Module]:
        """A copy of each `Network`'s trained module, by its curve's name."""
        return copy.deepcopy({name: term.module for name, term in self.estimate.encoder.networks.items()})

    def predict_proba(self, data: Data | Stream) -> np.ndarray:
        """Return class probabilities from the covariates alone, averaged over the posterior, (n, L)."""
        return self._by_rows(data, partial(class_probabilities, self.estimate.posterior))

    def probability_interval(self, data: Data | Stream, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper ends of credible intervals for `predict_proba`, each (n, L)."""
        check_level(level)
        posterior, tails = self.estimate.posterior, [(1 - level) / 2, (1 + level) / 2]
        draws = {Gate.site: part_of(self.estimate, Gate.name).draws(INTERVAL_DRAWS)}
        ends = partial(probability_quantiles, posterior, draws, tails=tails)
        lower, upper = np.moveaxis(self._by_rows(data, ends), 2, 0)
        return lower, upper

    def predict_mean(self, data: Data | Stream, *, given: Data | None = None) -> Any:
        """Return each row's expected response from the covariates, before any censoring or truncation, (n,).

        An outcome of levels gets their probabilities, (n, levels).

        Args:
            given: the same subjects' earlier visits, or their other outcomes. They tell of its class and its own
                effects.
        """
        return self._forecast(data, given, Forecast.mean)

    def predict_quantiles(
        self, data: Data | Stream, probabilities: ArrayLike = (0.025, 0.5, 0.975), *, given: Data | None = None
    ) -> Any:
        """Return quantiles of each subject's response as it would be recorded, (n, m). They come from 4,000 draws.

        `given` is as for `predict_mean`. An event that never comes has the time ∞.
        """
        probabilities = as_vector(np.atleast_1d(probabilities), "probabilities")
        if not ((probabilities > 0) & (probabilities < 1)).all():
            raise InputError(f"probabilities must lie between 0 and 1, such as 0.5, not {probabilities.tolist()}.")
        return self._forecast(data, given, partial(Forecast.quantiles, probabilities=probabilities))

    def survival(self, data: Data, t: ArrayLike) -> np.ndarray:
        """Return each row's chance of having had no event by each time t, from its covariates alone, (n, m)."""
        return survival_of(self.estimate, data, t, self.log_likelihood)

    def trajectories(
        self, name: str, x: ArrayLike | None = None, level: float = 0.95, *, outcome: str | None = None
    ) -> pd.DataFrame:
        """Return each class's course along a scalar in `regress`, with credible bands: the scalar, cls, mean, lower,
        upper.

        The other covariates are at their training means, and a subject's own effects are zero. A count's is its rate, a
        binomial's its probability, an event's its scale, and an ordinal outcome's its location.

        Args:
            x: the scalar's values. The default is even ones over its training range, or the times of scheduled visits.
            outcome: which of several. The default is the first that the scalar moves.
        """
        return trajectory_table(course_part(self.estimate, name, outcome), name, x, level)

    def dependence(self, data: Data) -> pd.DataFrame:
        """Test each pair of outcomes for dependence within the classes: first, second, correlation, p_value.

        The data must be the training subjects. The p-values are adjusted for the number of pairs.
        """
        encoder = self.estimate.encoder
        if encoder.record is None or len(encoder.record.outcomes) < 2:
            raise InputError("dependence compares outcomes, but this fit has only one.")
        self.estimate.posterior.family.check_response(encoder, data, "dependence")
        return dependence_table(self.estimate.posterior, encoder.rows(data))

    def responsibilities(self, data: Data | Stream) -> np.ndarray:
        """Return class probabilities given y as well, (n, L)."""
        posterior, odd = self.estimate.posterior, [np.zeros(0)]

        def of_batch(batch: Data) -> np.ndarray:
            r = self.estimate.log_joint(batch, "responsibilities").T.softmax(1).numpy()
            if has_own_spreads(posterior.family):
                rows = self.estimate.encoder.without_x(batch)
                odd.append(rows.response.numpy()[against_y(posterior, rows, len(data))])
            return r

        r = self._by_batch(data, of_batch)
        if (y := np.concatenate(odd)).size:
            warnings.warn(against_y_warning(y), RangeWarning, stacklevel=2)
        return r

    def log_likelihood(self, data: Data | Stream) -> np.ndarray:
        """Return each subject's log predictive density of y, in nats, (n,)."""
        return self._by_batch(data, lambda b: self.estimate.log_joint(b, "log_likelihood").logsumexp(0).numpy())

    def simulate(self, data: Data, draws: int = 1, seed: int = 0) -> Any:
        """Return new responses for these rows, (draws, n). Each draw has its own parameters. An event is not
        censored.
        """
        require_data(data)
        self.estimate.encoder.check_exposure(data, "simulate")
        draws, rng = whole_number(draws, "draws", least=1), np.random.default_rng(whole_number(seed, "seed", least=0))
        require_memory(32.0 * draws * (len(data) + self.estimate.encoder.design.width), "Those draws", "Ask for fewer.")
        parameters = self.estimate.posterior.exact_draws(draws, rng)
        return self._by_outcome(Forecast(self.estimate, data).simulated(parameters, rng))

    def summary(self, level: float = 0.95, interval: str = "central", *, reference: int = 0) -> pd.DataFrame:
        """Return the mean, sd and credible interval of the components' parameters and the scalars' coefficients.

        A coefficient such as `age[1]` is the change in class 1's linear predictor for one unit of the scalar. Under
        the logit link that is its log odds against the reference. The intercept is the predictor where every
        covariate is zero. A row such as `mu:age[1]` or `log_rate:age[1]` is a regression in the component, and
        one with no class, such as `mu:arm`, is a `common` slope. One such as `sd(herd)[1]` is the sd of a random
        effect.

        Args:
            interval: "central", or "hpd" for the shortest one.
            reference: (logit) the class that the others are compared with.
        """
        return summary_table(self.estimate, level, interval, reference)

    def weight_function(
        self,
        name: str,
        t: ArrayLike | None = None,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        reference: int = 0,
        part: str = "gate",
        by: Hashable = None,
    ) -> pd.DataFrame:
        """Return w(t) for each class but the reference, with credible bands: t, cls, mean, lower, upper.

        ∫ w(t) X(t) dt is the curve's part of the linear predictor of class `cls`. An image has t1, t2, … for t.

        Args:
            t: points within the curve's span, or for an image a list of them for each axis. The default is even ones.
            simultaneous: give bands that hold a class's whole function with probability `level`, not each point.
            part: "gate", or "mean" for a curve in `regress`. Then every class has a function, which moves its mean.
            by: for a term with a function for each category, the one to show. The default is all, in a column `by`.
        """
        return self._tables(
            name, "weight_function", part, by, reference, lambda f: f.table({"t": t}, level, simultaneous)
        )

    def surface(
        self,
        name: str,
        x: ArrayLike | None = None,
        t: ArrayLike | None = None,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        reference: int = 0,
        part: str = "gate",
        by: Hashable = None,
    ) -> pd.DataFrame:
        """Return a `Surface`'s F at every pair of x and t, as `weight_function` does: x, t, cls, mean, lower, upper."""
        return self._tables(
            name, "surface", part, by, reference, lambda f: f.table({"x": x, "t": t}, level, simultaneous)
        )

    def smooth(
        self,
        name: str,
        x: ArrayLike | None = None,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        reference: int = 0,
        part: str = "gate",
        by: Hashable = None,
    ) -> pd.DataFrame:
        """Return a `Smooth` scalar's f at its values x, as `weight_function` does: x, cls, mean, lower, upper."""
        return self._tables(name, "smooth", part, by, reference, lambda f: f.table({"x": x}, level, simultaneous))

    def regions(
        self, name: str, level: float = 0.95, *, reference: int = 0, part: str = "gate", by: Hashable = None
    ) -> pd.DataFrame:
        """Return where a function's simultaneous band leaves out zero: cls, sign, t_from, t_to.

        A function of several arguments gets the box around each patch.
        """
        return self._tables(name, None, part, by, reference, lambda function: function.regions(level))

    def stretches(self, name: str, level: float = 0.95, *, part: str = "gate", by: Hashable = None) -> pd.DataFrame:
        """Return where a curve matters: cls, sign, t_from, t_to, p_value.

        Each row is a narrowest window of t in which the curve's mean adds to the rest of the curve, and to the other
        covariates. So the curve matters somewhere within it, though maybe not all through it. The chance of any false
        row is at most 1 − level. `sign` is "+" where higher values raise the linear predictor of class `cls`.
        """
        return stretch_table(part_of(self.estimate, part), name, level, by)

    def tests(self, *, part: str = "gate") -> pd.DataFrame:
        """Return how each covariate was tested: p_value, p_unadjusted, p_alone, beside, n_used, withheld.

        `beside` names the covariates that `p_value` allows for: all the others, unless there are too few subjects or
        groups for that. `n_used` counts the subjects who had all the others that matter. `withheld` is the reason why
        a covariate has no verdict, and is otherwise empty. `p_unadjusted` ignores the number of covariates.
        """
        return tests_table(part_of(self.estimate, part))

    def importance(self, data: Data | None = None, level: float = 0.95, *, part: str = "gate") -> pd.DataFrame:
        """Rank the covariates: kind, effect, lower, upper, tail, verdict, p_value, p_alone.

        Active ones come first. `effect` is the posterior median of the sd, between subjects, of its part of the linear
        predictors. `p_value` tests that it adds nothing to the other covariates, and `p_alone` that it predicts nothing
        without them. Both are adjusted for the number of covariates. The verdict is "active" if `p_value` is below
        1 − level, "idle" if the data rule out an effect of 0.25, and else "unclear". `tail` is the posterior
        probability of lying further from the estimate than no effect does. A trained `Network` is "untested", and has
        NaN for all three, since its training subjects cannot test it. Use `fmvi.compare` on new ones. A covariate
        that the data are too few to test is "untested" too, with a warning. `tests` has the details.

        Args:
            data: the subjects between whom the effects are measured. The default is the training sample, which the
                tests always use.
            part: "gate", or "mean" for the covariates in `regress`. Their effects are on y or its log, and idle means
                under 0.1 of y's sd or of its log.
        """
        chosen = part_of(self.estimate, part)
        spreads = chosen.spreads if data is None else chosen.spreads_in(data)
        if spreads is None:
            raise InputError(
                "This fit was saved with no record of its covariates' spread. Pass them: importance(data)."
            )
        table = importance_table(chosen, spreads, level)
        _warn(withheld_verdicts(chosen))
        return table

    def saliency(self, name: str, data: Data, cls: int | None = None, *, part: str = "gate") -> np.ndarray:
        """Return where a `Network` or `Patterns` looks in each subject's curve, (n, points) on the training grid.

        A network's is the derivative of a class's linear predictor in the values that it is given. That of patterns is
        each point's part of the linear predictor. The default class is the last.
        """
        return saliency(part_of(self.estimate, part), name, data, cls)

    def patterns(self, name: str, data: Data, cls: int | None = None, *, part: str = "gate") -> pd.DataFrame:
        """Return the stretch of each subject's curve that moves its class most: row, t_from, t_to, effect, total.

        It is for a curve that enters by `Patterns`. `total` is what the whole curve adds to the linear predictor of
        class `cls`, against an average curve, and `effect` is the stretch's part of that. Large totals come first.
        """
        return pattern_table(part_of(self.estimate, part), name, data, cls)

    def distances(self, data: Data) -> pd.DataFrame:
        """Return how unlike the training curves each subject's are: row, curve, within, beyond, is_stranger.

        `within` is the distance from the training curves' mean along their principal components, and `beyond` is what
        those leave. Each is a share of its limit, so above 1 makes a stranger. Predictions warn of those.
        """
        return distance_table(self.estimate.encoder, data)

    def marginal_effects(self, data: Data, level: float = 0.95) -> pd.DataFrame:
        """Return changes in each class's probability, averaged over the subjects: mean, sd, lower, upper.

        A row such as `age[1]` is the derivative of class 1's probability in a number, or in a shift of a whole
        curve. One such as `farm=south[1]` is the difference from the reference category.
        """
        return Effects(self.estimate, data).table(level)

    def marginal_effect_function(
        self, name: str, data: Data, t: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return a curve's m(t) for every class, averaged over the subjects: t, cls, mean, lower, upper.

        A small change δ(t) in the curve changes the probability of class `cls` by ∫ m(t) δ(t) dt.
        """
        return Effects(self.estimate, data).function(name, t, level)

    @property
    def entropy(self) -> float:
        """The relative entropy of the training subjects' classes given y: 1 if all are certain, and 0 if none is."""
        return relative_entropy(self._assignments(None))

    def classification(self, data: Data | None = None) -> pd.DataFrame:
        """Return a row for each class: share, assigned, mean_responsibility, odds_correct.

        `assigned` is the share whose likeliest class it is, given y, and `mean_responsibility` is their mean
        probability of it. `odds_correct` is the odds of that over the odds of the class's share: above 5 is the usual
        mark of a clear class (Nagin, 2005). The default `data` is the training sample.
        """
        return classification_table(self._assignments(data))

    def class_means(
        self, data: Data, values: ArrayLike, level: float = 0.95, *, covariates: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Return another variable's mean in each class, such as a later outcome's: mean, sd, lower, upper.

        Grouping the subjects by their likeliest class would pull the means together, and this corrects for that. It
        takes the variable to depend on y and on the fit's covariates only through the class. The intervals allow for
        the fit's own uncertainty.

        Args:
            values: (n,) one for each subject of `data`, which must have y. Text or categories get each level's share.
                If the data have `subjects`, a Series or a dict is matched to them by id, and an array follows
                `Data.subject_ids`. Subjects whose value is missing are left out, which is right if being missing
                depends only on y and the covariates.
            covariates: scalars of `data` on which the variable also depends directly. The means are at their averages.
        """
        return LaterOutcome(self.estimate, data, self.responsibilities(data), values, covariates).means(level)

    def class_differences(
        self, data: Data, values: ArrayLike, level: float = 0.95, *, covariates: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Return the difference between each pair of `class_means`: mean, sd, lower, upper, p_value.

        The p-values are adjusted for the number of rows.
        """
        return LaterOutcome(self.estimate, data, self.responsibilities(data), values, covariates).differences(level)

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Return each scalar's odds ratio for every pair of classes: covariate, cls, against, odds_ratio, lower, upper.

        It multiplies the odds of class `cls` against class `against` for one unit more, or against the reference
        category, which `fmvi.Categories` chooses. It is the posterior median, and needs the logit link.
        """
        return odds_ratio_table(self.estimate, level)

    def scores(self, data: Data) -> pd.DataFrame:
        """Return how well the covariates predict new subjects: target, measure, value.

        A number gets its `rmse`, `mae`, `r2` and `calibration_slope`. A yes or a no gets its `auc`, its `brier` score,
        and the `calibration_slope` and `calibration_intercept` of its log odds, which should be 1 and 0. Being above
        zero, each level of an outcome, and each class with known labels count as such. `Analysis.scores` has the same
        by cross-validation.
        """
        return scores_of(predictions_of(self, data))

    def mean_field(self) -> "Fit":
        """Return the same variational fit with the plain mean field's spreads, which are too narrow."""
        plain = replace(self.estimate, posterior=self.estimate.posterior.mean_field())
        return Fit(plain.with_record(diagnostics={}), self.procedure)

    def to_arviz(self, data: Data | None = None, *, draws: int | None = None, seed: int = 0) -> Any:
        """Return ArviZ's `InferenceData`, with variables named as in `summary`, and `w_<curve>` for each curve.

        A surface is `F_<curve>`, and a smooth effect is `f_<scalar>`. ArviZ 1 gets a `DataTree`, which allows no / in
        a name, so `mg/dl` is `mg_dl` there.

        Args:
            data: the subjects of the pointwise log-likelihood and the posterior predictive draws. The default is
                the training sample. A saved fit does not hold that, so after `load` those groups need `data`.
            draws: about how many. The default is 1,000 from a variational fit, and all that Gibbs kept.
        """
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        rows = self.estimate.training.problem.rows if self.estimate.training is not None else None
        if data is not None:
            self.estimate.posterior.family.check_response(self.estimate.encoder, data, "to_arviz")
            rows = self.estimate.encoder.rows(data)
        rows = None if rows is None else rows.replace(labels=None)
        n_draws = None if draws is None else whole_number(draws, "draws", least=1)
        return inference_data(self.estimate, rows, n_draws, rng)

    def to_module(self) -> FitModule:
        """Return a torch module that maps a dict of raw tensors to `predict_proba`.

        It is differentiable, moves with `.to`, and passes `torch.export`. Its own docstring describes its inputs.
        """
        return FitModule(part_of(self.estimate, Gate.name))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, atomically. `fmvi.load` reads it."""
        estimate, training = self.estimate, self.estimate.training
        if "_diagnostics" in vars(self) or (
            training is not None
            and len(rows := training.problem.rows) * estimate.posterior.family.cost(rows) <= DIAGNOSED_ON_SAVING
        ):
            estimate = estimate.with_record(diagnostics=self._diagnostics)
        archive.write(path, estimate.state())

    def __repr__(self) -> str:
        groups = f" in {self.settings['n_groups']:,} groups" if "n_groups" in self.settings else ""
        subjects = f"{self.estimate.record.n_subjects:,} subjects{groups}"
        status = "converged" if self.converged else "not converged"
        status = "convergence unknown" if self.estimate.record.has(Code.CONVERGENCE_UNKNOWN) else status
        return f"Fit({self.estimate.posterior.family.name}, {self.n_classes} classes, {subjects}, {status})"

    def __str__(self) -> str:
        return as_text(repr(self), self.estimate)

    def _repr_html_(self) -> str:
        return as_html(repr(self), self.estimate)

    @cached_property
    def _diagnostics(self) -> dict[str, float]:
        failures: list[Diagnostic] = []
        with surviving("The check of the Pareto k", failures):
            return self.estimate.record.diagnostics or importance_check(self.estimate)
        _warn(failures)
        return {}

    def _assignments(self, data: Data | None) -> np.ndarray:
        if data is not None:
            return assignment_sums(self.responsibilities(data), weights_of(self.estimate.encoder.subjects_of(data)))
        if self.estimate.findings.assignments is None:
            raise InputError("This fit was saved with no record of its subjects' classes. Use classification(data).")
        return self.estimate.findings.assignments

    def _by_rows(self, data: Data | Stream, work: Callable[[list[Rows]], np.ndarray]) -> np.ndarray:
        """Return the results of `work` on chunks of the gate's rows, end to end."""
        chunks = self.estimate.encoder.gate_completions
        return self._by_batch(data, lambda batch: np.concatenate([work(copies) for copies in chunks(batch)]))

    def _by_batch(self, data: Data | Stream, work: Callable[[Data], np.ndarray]) -> np.ndarray:
        """Return the results of `work` on each batch, end to end."""
        return np.concatenate(self._each(data, work))

    def _each(self, data: Data | Stream, work: Callable[[Data], Any]) -> tuple[Any, ...]:
        """Return them apart, and warn of subjects beyond what the fit knows."""
        check, is_checked = self.estimate.encoder.range_warnings, checks_range.get()
        results, doubts = zip(*each_batch(data, lambda b: (work(b), check(b) if is_checked else [])), strict=True)
        for message in next(filter(None, doubts), []):
            warnings.warn(f"In a batch: {message}" if len(results) > 1 else message, RangeWarning, stacklevel=4)
        return results

    def _tables(
        self,
        name: str,
        method: str | None,
        part: str,
        by: Hashable,
        reference: int,
        make: Callable[[Function], pd.DataFrame],
    ) -> pd.DataFrame:
        chosen = part_of(self.estimate, part)
        table = for_categories(
            find_function(chosen, name, method), by, lambda own: make(Function(chosen, own, reference))
        )
        for warning in narrow_bands(chosen, name):
            warnings.warn(warning, FitWarning, stacklevel=3)
        return table

    def _forecast(self, data: Data | Stream, given: Data | None, work: Callable[[Forecast], ByOutcome]) -> Any:
        parts = self._each(data, lambda batch: work(Forecast(self.estimate, batch, given)))
        return self._by_outcome({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def _by_outcome(self, values: ByOutcome) -> Any:
        return values if len(self.estimate.posterior.family.outcomes) > 1 else next(iter(values.values()))


def load(path: str | PathLike[str], *, modules: Mapping[str, torch.nn.Module] | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote, or a checkpoint of `Mixture.fit`.

    For each `Network`, `modules` needs one of the same architecture, by its curve's name. A copy gets the saved
    weights.

    >>> fmvi.Mixture().fit(fmvi.examples.geyser()).save("geyser.fmvi")
    >>> fmvi.load("geyser.fmvi").curve_names
    ['wait']
    """
    state = archive.read(path)
    try:
        check_numbers(state)
        fit = Fit(Estimate.from_state(state))
        fit.estimate.encoder.take_modules(modules or {})
        check_shapes(fit.estimate)
        return fit
    except MissingPart:
        raise
    except Exception as error:  # a wrong document can raise nearly anything
        raise archive.damaged(path, error) from error


def with_warnings(fit: Fit) -> Fit:
    """Issue a new fit's warnings, as from the caller of the function that made it."""
    _warn(fit.warnings)
    return fit


def _warn(messages: Iterable[Diagnostic]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)
