"""The front door: build the design, pick an engine, and return a `Fit`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from os import PathLike
from typing import Any

import torch

from fmvi import __version__
from fmvi.data.data import Data, response_of
from fmvi.design.design import Design
from fmvi.design.linear import Linear
from fmvi.engines import Run
from fmvi.errors import FitWarning, InputError, look_up, whole_number
from fmvi.model.families import FAMILIES
from fmvi.model.links import LINKS
from fmvi.model.priors import PRIORS, Prior
from fmvi.model.quadrature import rule_for_bound
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.options import Options
from fmvi.problem import Problem
from fmvi.reference import COMPONENTS
from fmvi.results.fit import Fit

MAX_CLASSES = 64
MAX_COEFFICIENTS = 10_000


class Mixture:
    """A mixture for a scalar response, whose class probabilities depend on scalars and curves.

    Args:
        family: "normal", or "zimp" for counts: a point mass at zero, then Poissons.
        n_classes: it counts the point mass. The default is 2 for "normal" and 3 for "zimp".
        link: "logit".
        prior: on the gate's coefficients: "adaptive", "normal", "student_t", "cauchy", or a prior object
            such as `fmvi.NormalPrior(scale=1)`.
        terms: how each curve enters, by name. A curve not named gets `Linear()`.
    """

    def __init__(
        self,
        family: str = "normal",
        n_classes: int | None = None,
        link: str = "logit",
        prior: str | Prior = "adaptive",
        terms: Mapping[str, Linear] | None = None,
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
        if not isinstance(terms, Mapping) or not all(isinstance(term, Linear) for term in terms.values()):
            raise InputError("terms must map curves' names to terms, such as {'name': fmvi.Linear(n_basis=13)}.")
        self.terms = dict(terms)

    def __repr__(self) -> str:
        return f"Mixture({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def prepare(self, data: Data) -> Problem:
        """Return the design rows of `data` with their Pyro model and guide, to train or sample as you like."""
        return Problem(*self._build(data))

    def fit(
        self,
        data: Data,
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
        validation: Data | None = None,
        log_dir: str | PathLike[str] | None = None,
        chains: int | None = None,
        draws: int | None = None,
        warmup: int | None = None,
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
            guide: (SVI) "mean_field", or "joint_gaussian", which takes the collapsed bound.
            validation: (SVI) held-out subjects, whose mean log density goes to the history and the logs.
            log_dir: (SVI) a folder for TensorBoard's logs.
            chains, draws, warmup: (Gibbs) by default 4 chains warm up for 500 sweeps, then take 1,500 draws at a
                time until they converge, up to 12,000 each.
            trainer_options: (SVI) passed to Lightning's `Trainer`, such as `accelerator`, `callbacks`, `logger` and
                `max_epochs`.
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
            trainer=trainer_options,
        )
        design, specification, rows = self._build(data)
        has_reference = self.family in COMPONENTS and self.link == "logit"
        engine = options.choose_engine(method, len(rows), design.width, specification.n_gates, has_reference)
        fit: Fit = getattr(Run(design, specification, rows, options, self._settings(engine, options)), engine)()
        for doubt in fit.warnings:
            warnings.warn(doubt, FitWarning, stacklevel=2)
        return fit

    def _build(self, data: Data) -> tuple[Design, Specification, Rows]:
        y = response_of(data, "Fitting")
        kind = FAMILIES[self.family]
        kind.check_response(y)
        if len(y) < max(self.n_classes, 2):
            raise InputError(f"There are {len(y)} subjects, too few to fit {self.n_classes} classes.")
        if y.min() == y.max():
            raise InputError(f"y is constant: every value is {y[0]:g}. No classes can be found in it.")
        design, x = Design.learn(data, self.terms, self.prior.learns_smoothness)
        if (self.n_classes - 1) * design.width > MAX_COEFFICIENTS:
            raise InputError(
                f"{self.n_classes} classes and {design.width:,} columns make more than {MAX_COEFFICIENTS:,} "
                "coefficients, whose covariance is too large. Use fewer classes, curves or basis functions."
            )
        specification = Specification(
            family=kind.for_response(y, self.n_classes),
            link=LINKS[self.link],
            tree=self.prior.build(design).finish(),
            rule=rule_for_bound(self.n_classes - 1, *x.shape),
        )
        return design, specification, Rows(torch.from_numpy(x), torch.tensor(y))

    def _settings(self, method: str, options: Options) -> dict[str, Any]:
        return {
            "family": self.family,
            "n_classes": self.n_classes,
            "link": self.link,
            "prior": {"name": self.prior.name} | asdict(self.prior),
            "method": method,
            "bound": "collapsed" if options.collapsed else "paper",
            "guide": options.guide or "mean_field",
            "seed": options.seed,
            "version": __version__,
        }
