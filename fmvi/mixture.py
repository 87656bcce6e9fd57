"""The front door: build the design, pick an engine, and return a `Fit`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch

from fmvi import __version__
from fmvi.data.data import Data, response_of
from fmvi.design.design import Design
from fmvi.design.linear import Linear
from fmvi.errors import FitWarning, InputError, look_up, positive_number, whole_number
from fmvi.model.factors import Factors
from fmvi.model.families import FAMILIES
from fmvi.model.links import LINKS
from fmvi.model.priors import PRIORS, Prior
from fmvi.model.quadrature import rule_for_bound
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.problem import Problem
from fmvi.results.fit import Fit
from fmvi.results.mean_field import MeanFieldPosterior
from fmvi.results.record import Record

MAX_CLASSES = 64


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
        minibatch_epochs: int = 1,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        validation: Data | None = None,
        log_dir: str | PathLike[str] | None = None,
        **trainer_options: Any,
    ) -> Fit:
        """Fit the mixture. A doubtful fit warns with `FitWarning`.

        Args:
            method: "svi" or "auto".
            seed: the same seed gives the same fit.
            restarts: the most starts to try. The default grows with the number of classes.
            tolerance: stop when about this many nats of the bound are left to gain.
            batch_size: the most subjects in a minibatch.
            minibatch_epochs: passes of minibatch steps, before each step takes the whole sample.
            optimizer: train by autograd, with the torch optimiser that this makes from a list of parameters.
                The default is natural gradients, which are far quicker.
            validation: held-out subjects, whose mean log density goes to the history and the logs.
            log_dir: a folder for TensorBoard's logs.
            trainer_options: passed to Lightning's `Trainer`, such as `accelerator`, `callbacks`, `logger` and
                `max_epochs`.
        """
        look_up(dict.fromkeys(("auto", "svi")), method, "method")
        seed = whole_number(seed, "seed", least=0)
        restarts = None if restarts is None else whole_number(restarts, "restarts", least=1)
        tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
        minibatch_epochs = whole_number(minibatch_epochs, "minibatch_epochs", least=0)
        design, specification, rows = self._build(data)
        settings = self._settings("svi", seed)

        def snapshot(q: Factors) -> Fit:
            record = Record(settings, -np.inf, False, np.ones(self.n_classes), pd.DataFrame(), [])
            return Fit(design, MeanFieldPosterior(specification.family, specification.link, q), record)

        if validation is not None:
            _check_validation(snapshot(specification.prior_factors()), validation)

        # Importing Lightning takes seconds, so only training pays for it.
        from fmvi.trainers.svi import SviOptions, fit_svi

        options = SviOptions(batch_size, minibatch_epochs, optimizer, validation, log_dir, trainer_options)
        outcome = fit_svi(
            specification, rows, snapshot, seed=seed, restarts=restarts, tolerance=tolerance, options=options
        )
        doubts = [f"{name!r} is the same for every subject, so it has no effect." for name in design.constant_terms]
        if not outcome.converged:
            doubts.append(f"The fit had not converged after {len(outcome.history):,} steps. Allow it more.")
        for doubt in doubts:
            warnings.warn(doubt, FitWarning, stacklevel=2)
        record = Record(settings, outcome.elbo, outcome.converged, outcome.class_sizes, outcome.history, doubts)
        return Fit(design, MeanFieldPosterior(specification.family, specification.link, outcome.q), record)

    def _build(self, data: Data) -> tuple[Design, Specification, Rows]:
        y = response_of(data, "Fitting")
        kind = FAMILIES[self.family]
        kind.check_response(y)
        if len(y) < max(self.n_classes, 2):
            raise InputError(f"There are {len(y)} subjects, too few to fit {self.n_classes} classes.")
        if y.min() == y.max():
            raise InputError(f"y is constant: every value is {y[0]:g}. No classes can be found in it.")
        design, x = Design.learn(data, self.terms, self.prior.learns_smoothness)
        specification = Specification(
            family=kind.for_response(y, self.n_classes),
            link=LINKS[self.link],
            tree=self.prior.build(design).finish(),
            rule=rule_for_bound(self.n_classes - 1, *x.shape),
        )
        return design, specification, Rows(torch.from_numpy(x), torch.tensor(y))

    def _settings(self, method: str, seed: int) -> dict[str, Any]:
        return {
            "family": self.family,
            "n_classes": self.n_classes,
            "link": self.link,
            "prior": {"name": self.prior.name} | asdict(self.prior),
            "method": method,
            "seed": seed,
            "version": __version__,
        }


def _check_validation(untrained: Fit, validation: Data) -> None:
    """Find a fault in the validation set before training, not after its first epoch."""
    if not len(response_of(validation, "Validation")):
        raise InputError("The validation set has no subjects.")
    try:
        untrained.log_likelihood(validation)
    except InputError as error:
        raise InputError(f"In the validation set: {error}") from error
