"""A mixture made concrete for one sample, for those who work with Pyro or Lightning directly."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from fmvi._utils.errors import InputError, whole_number
from fmvi.data.data import Data
from fmvi.data.stream import Stream
from fmvi.design.rows import Rows, TraceableRows
from fmvi.engines import fit_svi
from fmvi.guides.factors import Factors
from fmvi.inference.conclusion import conclude, networks_unfinished
from fmvi.inference.diagnostics import diagnosed
from fmvi.inference.estimate import Estimate
from fmvi.inference.optimisation.initialisation import factors_for_classes, initial_classes
from fmvi.inference.options import Options
from fmvi.inference.outside.checking import checked_optimum
from fmvi.inference.warm_start import factors_like
from fmvi.model.assembly import Assembled, Unassembled
from fmvi.model.exponential_family import moved_to
from fmvi.results.advice import with_advice
from fmvi.results.fit import Fit, with_warnings

if TYPE_CHECKING:
    from fmvi.guides.mean_field import MeanFieldGuide
    from fmvi.model.program import MixtureModel
    from fmvi.trainers.mixture_module import MixtureModule


class Problem:
    """The design rows of a sample, with its Pyro model and guide. `Mixture.prepare` makes one.

    Attributes:
        rows: what the model and the guide are called with. `rows[index]` is a minibatch.
    """

    def __init__(self, assembled: Assembled, source: Unassembled | None = None) -> None:
        self._assembled, self._source = assembled, source  # the subjects are kept only for networks that will change
        self.rows: Rows = TraceableRows(assembled.rows)

    def model(self, kind: "type[MixtureModel] | None" = None, *, ordered: bool = False) -> "MixtureModel":
        """Return the Pyro model, or one of your subclass. The ordered form, for `NUTS` and `Predictive`, keeps the
        classes sorted.
        """
        from fmvi.model.program import MixtureModel

        return (kind or MixtureModel)(self._assembled.specification, ordered=ordered)

    def guide(self, kind: "type[MeanFieldGuide] | None" = None, *, collapsed: bool = False) -> "MeanFieldGuide":
        """Return a new mean-field guide, or one of your subclass, started from a rough split of y into ordered classes.

        A collapsed guide leaves the class out, so that `TraceEnum_ELBO` sums it out inside the model.
        """
        from fmvi.guides.mean_field import mean_field_guide

        _, _, specification, rows = self._assembled
        (classes,) = initial_classes(specification, rows, 1, np.random.default_rng(0))
        start = factors_for_classes(specification, rows, classes)
        return (kind or mean_field_guide)(self.model(), start, collapsed=collapsed)

    def rows_of(self, data: Data) -> Rows:
        """Return the rows of other subjects, scaled as the training sample was."""
        _, encoder, specification, _ = self._assembled
        if getattr(data, "y", None) is not None:
            specification.family.check_response(encoder, data, "rows_of")
        return TraceableRows(encoder.rows(data))

    def lightning_module(
        self,
        seed: int = 0,
        *,
        restarts: int | None = None,
        tolerance: float | None = None,
        batch_size: int | None = None,
        minibatch_epochs: int | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        validation: Data | Stream | None = None,
        model: "type[MixtureModel] | None" = None,
    ) -> "MixtureModule":
        """Return the module that `Mixture.fit` trains, for a `Trainer` of your own. The arguments are that method's."""
        from fmvi.trainers.mixture_module import MixtureModule

        options = Options(
            seed, restarts, tolerance, batch_size, minibatch_epochs, optimizer, validation=validation, model=model
        )
        return MixtureModule(self._assembled, options)

    @torch.no_grad()
    def to_fit(
        self,
        trained: object,
        *,
        model: Callable[[Rows], object] | None = None,
        converged: bool | None = None,
        seed: int = 0,
    ) -> Fit:
        """Return the `Fit` of inference that you have run.

        Our own module or mean-field guide gets corrected intervals, and a check of its convergence. Anything else is
        taken as draws, whose spreads stay as they are. Its classes are put in order, and sites that you have added
        appear in the summary.

        Args:
            trained: this problem's `lightning_module` or `guide`, any other Pyro guide, what `fmvi.trainers.train`
                returned, a finished `pyro.infer.MCMC`, or a dict of each site's draws, as (draws, …) or (chains, draws,
                …).
            model: the model, if you have changed it and `trained` does not hold it. One that gives the classes or y
                another distribution is refused, since the fit would predict wrongly.
            converged: whether you have found that it converged, where fmvi cannot tell.
            seed: of the draws from a guide.
        """
        estimate = self._estimate(trained, model, converged, whole_number(seed, "seed", 0))
        return with_warnings(Fit(with_advice(diagnosed(estimate))))

    def _estimate(
        self, trained: Any, model: Callable[[Rows], object] | None, converged: bool | None, seed: int
    ) -> Estimate:
        import pyro

        from fmvi.inference.objective.changed import is_our_guide, is_our_model
        from fmvi.inference.outside.adoption import adopted
        from fmvi.inference.outside.draws import draws_from
        from fmvi.trainers.mixture_module import MixtureModule
        from fmvi.trainers.networks import NetworkSteps
        from fmvi.trainers.programs import Trained

        if isinstance(trained, Trained):
            with pyro.get_param_store().scope(trained.param_store):
                return self._estimate(trained.guide, model or trained.model, converged or trained.converged, seed)
        module = trained if isinstance(trained, MixtureModule) else None
        if module is not None and isinstance(module.source, Estimate):
            q = factors_like(module.source.encoder, module.source.posterior, self._assembled)
            return _checked(self._assembled, Options(), q)
        guide = trained if module is None else module.guide
        if hasattr(guide, "specification") and guide.specification.family is not self._assembled.specification.family:
            raise InputError("to_fit needs this problem's own lightning_module() or guide().")
        if module is not None:
            if isinstance(module.steps, NetworkSteps) and self._source is not None:
                source = self._source._replace(definition=module.steps.trained())
                estimate = fit_svi(source, module.options.unwatched())
                return estimate if module.is_finished else estimate.not_converged(networks_unfinished())
            model = module.model
            if is_our_model(model):
                is_loaded = module.is_only_loaded
                return _checked(module.problem, module.options, module.factors()) if is_loaded else module.estimate()
        if is_our_guide(guide) and not guide.changed_model and (model is None or is_our_model(model)):
            return _checked(self._assembled, Options(), moved_to(guide.factors(), "cpu"))
        return adopted(draws_from(guide, self._assembled, model, seed), self._assembled, converged)


def _checked(problem: Assembled, options: Options, q: Factors) -> Estimate:
    """Return the estimate of a mean field that something else has trained."""
    optimum = checked_optimum(problem, q)
    history = pd.DataFrame({"step": [0], "elbo": [optimum.elbo]})
    return conclude(problem, optimum, options.settings(problem, "svi"), history)
