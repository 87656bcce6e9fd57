"""The front door: build the design, pick an engine, and return a `Fit`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any

import torch

from fmvi import __version__
from fmvi.assembly import assemble
from fmvi.data.data import Data
from fmvi.data.stream import Stream
from fmvi.design.design import MISSING
from fmvi.design.term import Recipe
from fmvi.engines import Run
from fmvi.errors import FitWarning, InputError, look_up, positive_number, whole_number
from fmvi.memory import Store
from fmvi.model.beliefs import ProbabilityPrior, read_beliefs
from fmvi.model.families import FAMILIES, Family
from fmvi.model.links import LINKS
from fmvi.model.priors import PRIORS, Prior
from fmvi.options import Options, quicker_engine
from fmvi.problem import Problem
from fmvi.reference import COMPONENTS, GATES
from fmvi.results.fit import Fit
from fmvi.team import ALONE, Team

MAX_CLASSES = 64


class Mixture:
    """A mixture for a scalar response, whose class probabilities depend on scalars and curves.

    Args:
        family: "normal" or "student_t". For counts, "poisson", "negbin", or with a point mass at zero first, "zimp"
            or "zinb". For amounts with zeros, "zero_gamma" or "zero_lognormal".
        n_classes: it counts the point mass. The default is 3 for "zimp", and otherwise 2.
        link: "logit", "probit" or "cloglog".
        prior: on the gate's coefficients: "adaptive", "normal", "student_t", "cauchy", or a prior object
            such as `fmvi.NormalPrior(scale=1)`.
        terms: by name, a curve's `Linear` or `Surface`, or a scalar's `Smooth`. A curve not named gets `Linear()`.
        variance: "shared", or "by_class" for a spread in each class.
        regress: scalars that shift each component's mean.
        gate: the covariates that drive the class probabilities. The default is all of the data's.
        missing: a missing scalar gets its training mean. "indicator" adds a dummy for having been missing, "mean"
            does not, and "refuse" raises an error instead.
        parameter_priors: (mean, sd) in the user's units, by the rows of `Fit.summary`: `{"mu[0]": (0, 2)}`. A name
            with no index applies to every class.
        probability_priors: class probabilities stated at chosen covariate values.
        family_options: `{"df": 4}` for "student_t".
    """

    def __init__(
        self,
        family: str = "normal",
        n_classes: int | None = None,
        link: str = "logit",
        prior: str | Prior = "adaptive",
        terms: Mapping[str, Recipe] | None = None,
        *,
        variance: str = "shared",
        regress: Sequence[str] = (),
        gate: Sequence[str] | None = None,
        missing: str = "indicator",
        parameter_priors: Mapping[str, tuple[float, float]] | None = None,
        probability_priors: Sequence[ProbabilityPrior] = (),
        family_options: Mapping[str, float] | None = None,
    ) -> None:
        kind = look_up(FAMILIES, family, "family")
        look_up(LINKS, link, "link")
        n_classes = kind.default_classes if n_classes is None else n_classes
        self.family = family
        self.n_classes = whole_number(n_classes, f"n_classes of the {family} family", least=kind.point_masses + 1)
        if self.n_classes > MAX_CLASSES:
            raise InputError(f"n_classes is {n_classes:,}, but at most {MAX_CLASSES} are supported.")
        self.link = link
        self.prior = prior if isinstance(prior, Prior) else look_up(PRIORS, prior, "prior")()
        terms = {} if terms is None else terms
        if not isinstance(terms, Mapping) or not all(isinstance(term, Recipe) for term in terms.values()):
            raise InputError("terms must map covariates' names to terms, such as {'name': fmvi.Linear(n_basis=13)}.")
        self.terms = dict(terms)
        if look_up({"shared": False, "by_class": True}, variance, "variance") and not kind.spread_site:
            raise InputError(f"The {family} family's variance is its mean. For one of its own, use 'negbin' or 'zinb'.")
        self.variance = variance
        self.regress = _list_of(str, regress, "regress must be a list of scalars' names.")
        self.gate = None if gate is None else _list_of(str, gate, "gate must be a list of covariates' names.")
        look_up(dict.fromkeys(MISSING), missing, "treatment of missing scalars:")
        self.missing = missing
        self.parameter_priors = read_beliefs({} if parameter_priors is None else parameter_priors)
        self.probability_priors = _list_of(
            ProbabilityPrior, probability_priors, "probability_priors must be a list of fmvi.ProbabilityPrior."
        )
        if not isinstance(family_options, Mapping | None):
            raise InputError("family_options must be a dict, such as {'df': 7}.")
        for name in family_options or {}:
            look_up(kind.default_options, name, f"option of the {family} family:")
        self.family_options = {name: positive_number(value, name) for name, value in (family_options or {}).items()}

    def __repr__(self) -> str:
        plain = vars(Mixture())
        shown = {name: value for k, (name, value) in enumerate(vars(self).items()) if k < 5 or value != plain[name]}
        return f"Mixture({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    def prepare(
        self, data: Data | Stream, *, guide: str = "mean_field", cache_dir: str | PathLike[str] | None = None
    ) -> Problem:
        """Return the design rows of `data` with their Pyro model and guide, to train or sample as you like.

        `guide` is "mean_field" or "blocks". It and `cache_dir` are as for `fit`.
        """
        look_up(dict.fromkeys(("mean_field", "blocks")), guide, "guide")
        return Problem(*assemble(self, data, guide, Store(cache_dir)))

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
        **trainer_options: Any,
    ) -> Fit:
        """Fit the mixture. A doubtful fit warns with `FitWarning`.

        Args:
            method: "svi", "cavi" or "gibbs". "auto" takes CAVI for small data, unless an option needs SVI.
            seed: the same seed gives the same fit.
            restarts: the most starts to try. The default grows with the number of classes.
            tolerance: stop when about this many nats of the bound are left to gain.
            batch_size: (SVI) the most subjects in a minibatch.
            minibatch_epochs: (SVI) passes of minibatch steps before each step takes the whole sample. The default is 1.
            optimizer: (SVI) train by autograd, with the torch optimiser that this makes from a list of parameters.
                The default is natural gradients, which are far quicker.
            bound: (SVI) "paper", or "collapsed", which sums the class out and trains by autograd.
            guide: (SVI) "mean_field", with a full covariance for each class's coefficients; "blocks", with one for each
                curve; or "joint_gaussian", which takes the collapsed bound. The default is the first unless it is dear.
            validation: (SVI) held-out subjects, whose mean log density goes to the history and the logs.
            log_dir: (SVI) a folder for TensorBoard's logs.
            chains, draws, warmup: (Gibbs) by default 4 chains warm up for 500 sweeps, then take 1,500 draws at a
                time until they converge, up to 12,000 each.
            cache_dir: a folder in which to keep the projected curves, if memory cannot hold them.
            checkpoint: (SVI) a file that the fit so far is saved to, and that the same call resumes from. Ctrl-C saves
                it and raises. With no checkpoint, Ctrl-C returns the fit so far.
            checkpoint_every: (SVI) seconds between saves. The default is 30.
            trainer_options: (SVI) passed to Lightning's `Trainer`, such as `accelerator`, `devices`, `strategy`,
                `callbacks`, `logger` and `max_epochs`.
        """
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
        )
        fit = self._run(method, options, data)
        for doubt in fit.warnings:
            warnings.warn(doubt, FitWarning, stacklevel=2)
        return fit

    def _run(self, method: str, options: Options, data: Data | Stream) -> Fit:
        engine = options.choose_engine(method, self._svi_only)
        build = partial(self._build, engine, options, data)
        if engine != "svi":
            run = build(ALONE)
            if run.settings["method"] != "svi":
                return getattr(run, run.settings["method"])()
            build = partial(_already_built, run)
        # Importing Lightning takes seconds, so only this engine pays for it.
        from fmvi.trainers.svi import fit_svi

        return fit_svi(build, options)

    def _build(self, engine: str, options: Options, data: Data | Stream, team: Team) -> Run:
        guide = options.guide if engine in ("auto", "svi") else "mean_field"
        encoder, specification, rows = assemble(self, data, guide, Store(options.cache_dir), team)
        if engine == "auto":
            engine = quicker_engine(len(rows), encoder.design.width, specification.n_gates)
        settings = self._settings(engine, options) | ({} if specification.blocks is None else {"guide": "blocks"})
        refit = partial(copy(self)._run, engine, options.unwatched())
        return Run(encoder, specification, rows, options, settings, refit)

    @property
    def _kind(self) -> type[Family]:
        return FAMILIES[self.family].with_regression() if self.regress else FAMILIES[self.family]

    @property
    def _svi_only(self) -> str | None:
        if FAMILIES[self.family] not in COMPONENTS:
            return f"the {self.family} family"
        if self.link not in GATES:
            return f"the {self.link} link"
        return "regressions in the components" if self.regress else None

    def _settings(self, method: str, options: Options) -> dict[str, Any]:
        return {
            "family": self.family,
            "n_classes": self.n_classes,
            "link": self.link,
            "prior": {"name": self.prior.name} | asdict(self.prior),
            "variance": self.variance,
            "regress": self.regress,
            "missing": self.missing,
            "family_options": self.family_options,
            "parameter_priors": [[name, *belief] for name, belief in self.parameter_priors.items()],
            "n_probability_priors": len(self.probability_priors),
            "method": method,
            "bound": "collapsed" if options.collapsed else "paper",
            "guide": options.guide or "mean_field",
            "seed": options.seed,
            "version": __version__,
        }


def _already_built(run: Run, team: Team) -> Run:
    return run


def _list_of(kind: type, values: Any, message: str) -> list[Any]:
    values = [values] if isinstance(values, kind) else list(values) if hasattr(values, "__iter__") else [None]
    if not all(isinstance(value, kind) for value in values):
        raise InputError(message)
    return values
