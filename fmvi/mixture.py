"""The front door: `Data` → `Rows` → engine → posterior → `Fit`."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from fmvi._utils.advice import Diagnostic, Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi._utils.idle import refuse_idle
from fmvi._utils.memory import ArrayCache
from fmvi._utils.workers import own_threads_if
from fmvi.data.data import SOLE_OUTCOME, Data
from fmvi.data.stream import Stream
from fmvi.design.encoder import Encoder
from fmvi.engines import ENGINES, check_method, needs_watching
from fmvi.inference.conclusion import networks_unfinished
from fmvi.inference.dependent_subjects import counting_less, on_first_rows
from fmvi.inference.diagnostics import diagnosed
from fmvi.inference.estimate import Estimate
from fmvi.inference.imputation import check_imputable, imputed
from fmvi.inference.lost_classes import keeping_classes, with_even_shares
from fmvi.inference.options import Options, Procedure
from fmvi.model.assembly import Assembled, Source, Unassembled
from fmvi.model.definition import Definition
from fmvi.model.layout import FULL, Layout
from fmvi.problem import Problem
from fmvi.results.advice import with_advice
from fmvi.results.fit import Fit, with_warnings
from fmvi.storage import archive

if TYPE_CHECKING:
    from fmvi.model.program import MixtureModel

PREPARED_VALUES = 1 << 30  # up to 4 GB, `prepare` gives plain tensors, which any Pyro program can use


class Mixture(Definition):
    """A mixture for a scalar response, whose class probabilities depend on scalars and curves.

    Args:
        family: "normal" or "student_t". For amounts, "lognormal" or "gamma". For counts, "poisson", "negbin" or
            "binomial". With a point mass at zero first, "zimp", "zinb", "zero_gamma" or "zero_lognormal". For levels,
            "categorical" or "ordinal". For times to an event, "weibull" or "cure_weibull". One name serves every
            outcome, and a dict gives each a name or a `Response`. The first orders the classes.
        n_classes: it counts the point mass. The default is 3 for "zimp", and otherwise 2.
        link: "logit", "probit" or "cloglog".
        prior: on the coefficients: "adaptive", "normal", "student_t", "cauchy", or a prior object
            such as `fmvi.NormalPrior(scale=1)`.
        terms: by name, a curve's `Linear`, `Surface` or `Network`, or a scalar's `Smooth`, `RandomEffect` or
            `Categories`. A curve that is not named gets `Linear()`. An `Interaction` or a `LogExposure` adds a
            covariate.
        variance: "shared", or "by_class" for a spread in each class.
        regress: the scalars and curves that shift each component's mean. With one class, that is a regression.
        common: the scalars that shift every component's mean by the same slope, such as a treatment's.
        gate: the covariates that drive the class probabilities. The default is all of the data's, but for those
            in `regress`, `common` or `random` that change from visit to visit.
        missing: a missing scalar gets its training mean. "indicator" adds a dummy for having been missing, "mean"
            does not, and "refuse" raises an error instead. "impute" draws it many times from the other covariates and
            y, which removes the bias of those two, and widens the intervals by what is unknown.
        parameter_priors: (mean, sd) in the user's units, by the rows of `Fit.summary`: `{"mu[0]": (0, 2)}`. A name
            with no index applies to every class.
        probability_priors: priors on the class probabilities at chosen covariate values.
        family_options: `{"df": 4}` for "student_t".
        limits: the least and the greatest y that could be recorded, or None. A y at a limit stands for any beyond it.
        resolution: the step that y was rounded to, such as 1 for a five-point scale.
        truncated: the least and the greatest y with which a subject could reach the data, or None.
        random: what each subject has an effect of its own in: "intercept" for a level, and numeric scalars for slopes.
        random_covariance: of those effects: "shared", or "by_class".

    >>> model = fmvi.Mixture("normal", 2, terms={"wait": fmvi.Linear(n_basis=5)})
    >>> model.fit(fmvi.examples.geyser())
    Fit(normal, 2 classes, 267 subjects, converged)
    """

    def prepare(
        self, data: Data | Stream, *, guide: str = "mean_field", cache_dir: str | PathLike[str] | None = None
    ) -> Problem:
        """Return the design rows of `data` with their Pyro model and guide, to train or sample as you like.

        `guide` is "mean_field" or "blocks". It and `cache_dir` are as for `fit`.
        """
        look_up(dict.fromkeys(("mean_field", "blocks")), guide, "guide")
        if self.missing == "impute":
            raise InputError(
                f"Imputation takes many fits, so only Mixture.fit does it. Use {Remedy('missing', 'mean')}."
            )
        _refuse_idle_arguments(self)
        source = Unassembled(self, data, Layout(guide, PREPARED_VALUES), ArrayCache(cache_dir))
        return Problem(source.for_process(), source if self.untrained else None)

    def fit(
        self,
        data: Data | Stream,
        method: str = "auto",
        seed: int = 0,
        *,
        restarts: int | None = None,
        tolerance: float | None = None,
        batch_size: int | None = None,
        minibatch_epochs: int | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        bound: str | None = None,
        guide: str | None = None,
        validation: Data | Stream | None = None,
        log_dir: str | PathLike[str] | None = None,
        chains: int | None = None,
        draws: int | None = None,
        warmup: int | None = None,
        cache_dir: str | PathLike[str] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        checkpoint_every: float | None = None,
        init: Fit | None = None,
        model: "type[MixtureModel] | None" = None,
        **trainer_options: Any,
    ) -> Fit:
        """Fit the mixture. A doubtful fit warns with `FitWarning`.

        Args:
            method: "svi", "cavi" or "gibbs". "auto" is SVI, which for small data runs in a plain loop, with no trainer.
            seed: the same seed gives the same fit.
            restarts: the most restarts to try. The default grows with the number of classes.
            tolerance: stop when about this many nats of the ELBO are left to gain.
            batch_size: (SVI) the most subjects in a minibatch.
            minibatch_epochs: (SVI) passes of minibatch steps before each step takes the whole sample. The default is 1.
            optimizer: (SVI) train by autograd, with the torch optimiser that this makes from a list of parameters.
                The default is natural gradients, which are far faster.
            bound: (SVI) "paper", or "collapsed", which sums the class out and trains by autograd.
            guide: (SVI) "mean_field", with a full covariance for each class's coefficients; "blocks", with one for each
                curve; or "joint_gaussian", which takes the collapsed ELBO. The default is the first, or for many
                curves the second.
            validation: held-out subjects, whose mean log density goes to the logs, and under SVI to the history. A
                `Network` stops early by them, and without them by a fifth of the training subjects.
            log_dir: a folder for TensorBoard's logs.
            chains, draws, warmup: (Gibbs) by default 4 chains warm up for 500 sweeps, then take 1,500 draws at a
                time until they converge, up to 12,000 each.
            cache_dir: a folder in which to keep the projected curves, if memory cannot hold them.
            checkpoint: (SVI) a file that the fit so far is saved to, and that the same call resumes from. Ctrl-C and
                SIGTERM save it and raise. With no checkpoint, Ctrl-C returns the fit so far.
            checkpoint_every: (SVI) seconds between saves. The default is 30.
            init: an earlier fit to start from. It needs the same family, classes and link. Its subjects and covariates
                may differ. Restarts are then run only if it proves poor, or if `restarts` asks for some.
            model: a subclass of `MixtureModel` that adds factors or global sites to the Pyro program. It is fitted with
                the same restarts, steps and corrected intervals, by any engine but Gibbs.
            trainer_options: (SVI) passed to Lightning's `Trainer`, such as `accelerator`, `devices`, `strategy`,
                `callbacks`, `logger` and `max_epochs`.
        """
        if not isinstance(init, Fit | None):
            raise InputError(f"init must be a Fit, not {type(init).__name__}. Open a saved one with fmvi.load.")
        _refuse_idle_arguments(self)
        options = Options(
            seed=seed,
            restarts=restarts,
            tolerance=tolerance,
            batch_size=batch_size,
            minibatch_epochs=minibatch_epochs,
            optimizer=optimizer,
            bound=bound,
            guide=guide,
            validation=validation,
            log_dir=log_dir,
            chains=chains,
            draws=draws,
            warmup=warmup,
            cache_dir=cache_dir,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            trainer=trainer_options,
            returns_on_interrupt=True,
            init=None if init is None else init.estimate,
            model=model,
        )
        return with_warnings(fit_mixture(self, method, options, data))


def _refuse_idle_arguments(model: Definition) -> None:
    """Refuse the arguments that no outcome takes. A search may give them an effect, so only a fit checks this."""
    outcomes = [*model.family] if isinstance(model.family, dict) else [SOLE_OUTCOME]
    responses = model.responses(outcomes)
    by_class = [response for response in responses.values() if response.random_covariance == "by_class"]
    if by_class and not any(response.random for response in by_class):
        refuse_idle("random_covariance", f"It is the covariance of the effects in {Remedy('random')}, which has none.")
    if model.variance == "by_class" and all(response.variance == "shared" for response in responses.values()):
        refuse_idle("variance", "No outcome that takes it has a spread.")
    for argument in ("regress", "common", "random", "limits", "resolution", "truncated", "family_options"):
        if getattr(model, argument) and all(model.is_stated_for(outcome, argument) for outcome in outcomes):
            refuse_idle(argument, "Every outcome's own options override it.")


def fit_mixture(
    model: Definition, method: str, options: Options, data: Data | Stream, problem: Assembled | None = None
) -> Fit:
    """Do the work of `Mixture.fit`, but leave its warnings in the fit. The data may have been assembled already."""
    check_imputable(model, method, options, data)
    method = check_method(method, options)

    # Data → Rows. If Lightning chooses the devices, each of its processes does this for its own shard as it starts.
    layout = _layout(options) if method in ("auto", "svi") and model.missing != "impute" else FULL
    source: Source = problem or Unassembled(model, data, layout, ArrayCache(options.cache_dir))
    if not options.chooses_devices:
        source = source.for_process()

    # Any networks are trained first. Their features are then columns like any others.
    notes: list[Diagnostic] = []
    if model.untrained:
        from fmvi.trainers.svi import train_networks

        trained, has_levelled_off = train_networks(source, options)
        notes += [] if has_levelled_off else [networks_unfinished()]
        source = Unassembled(trained, data, layout, ArrayCache(options.cache_dir))
        source = source if options.chooses_devices else source.for_process()

    # Rows → engine → posterior.
    if method == "auto":
        method = "svi"
        options = options if needs_watching(source.for_process()) else replace(options, is_watched=False)
    with own_threads_if(
        isinstance(source, Assembled) and not source.specification.in_blocks and not options.by_autograd
    ):
        estimate = _estimated(ENGINES[method].run, source, options)
        if model.missing == "impute" and isinstance(data, Data) and estimate.record.converged:
            estimate = imputed(estimate, data, options.seed)

        # Posterior → Fit.
        estimate = estimate.not_converged(*notes) if notes else estimate
        estimate = diagnosed(estimate, data if isinstance(data, Data) else None) if options.is_checked else estimate
    return Fit(with_advice(estimate), Procedure(copy(model), method, options.unwatched()))


def _estimated(run: Callable[[Source, Options], Estimate], source: Source, options: Options) -> Estimate:
    """A small sample may need a second fit: if its subjects depend on each other, and if it has lost a class."""
    first = estimate = run(source, options)
    again = replace(options, checkpoint=None, checkpoint_every=None, init=None, start=None)
    if (tempered := counting_less(first)) is not None:
        again = options.unwatched()
        estimate = run(tempered, again)
    if (even := with_even_shares(estimate)) is not None:
        estimate = keeping_classes(estimate, run(even, again))
    return estimate if tempered is None else on_first_rows(estimate, first)


def _layout(options: Options) -> Layout:
    """A checkpoint goes on with no indexed term if it has none, and with its own columns if it keeps them."""
    path = options.checkpoint
    if path is None or not Path(path).is_file():
        return Layout(options.guide)
    from fmvi.storage.checkpoints import PAYLOAD, read_from_fit

    encoder = Encoder.from_state(archive.read(path)["encoder"])
    is_indexed = any(design.n_indexed for design in encoder.designs.values())
    keeps_columns = read_from_fit(path)[PAYLOAD]["keeps_columns"]
    return Layout(options.guide, 0 if is_indexed else math.inf, encoder if keeps_columns else None)
