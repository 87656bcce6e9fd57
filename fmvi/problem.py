"""A mixture made concrete for one sample, for those who work with Pyro or Lightning directly."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from fmvi._utils.errors import InputError
from fmvi.data.data import Data
from fmvi.data.stream import Stream
from fmvi.design.rows import Rows, TraceableRows
from fmvi.inference.conclusion import conclude
from fmvi.inference.diagnostics import diagnosed
from fmvi.inference.optimisation.base import default_tolerance, noisy_tolerance
from fmvi.inference.optimisation.initialisation import factors_for_classes, initial_classes
from fmvi.inference.optimisation.lbfgs import LBFGS
from fmvi.inference.options import Options
from fmvi.model.assembly import Assembled
from fmvi.model.exponential_family import moved_to
from fmvi.results.fit import Fit, with_warnings

if TYPE_CHECKING:
    from fmvi.guides.mean_field import MeanFieldGuide
    from fmvi.model.program import MixtureModel
    from fmvi.trainers.mixture_module import MixtureModule

CHECKED_STEPS = 10


class Problem:
    """The design rows of a sample, with its Pyro model and guide. `Mixture.prepare` makes one.

    Attributes:
        rows: what the model and the guide are called with. `rows[index]` is a minibatch.
    """

    def __init__(self, assembled: Assembled) -> None:
        self._assembled = assembled
        self.rows: Rows = TraceableRows(assembled.rows)

    def model(self, *, ordered: bool = False) -> "MixtureModel":
        """Return the Pyro model. The ordered form, for `NUTS` and `Predictive`, keeps the classes sorted."""
        from fmvi.model.program import MixtureModel

        return MixtureModel(self._assembled.specification, ordered=ordered)

    def guide(self, *, collapsed: bool = False) -> "MeanFieldGuide":
        """Return a new mean-field guide, started from a rough split of y into ordered classes.

        A collapsed guide leaves the class out, so that `TraceEnum_ELBO` sums it out inside the model.
        """
        from fmvi.guides.mean_field import mean_field_guide

        _, _, specification, rows = self._assembled
        (classes,) = initial_classes(specification, rows, 1, np.random.default_rng(0))
        return mean_field_guide(self.model(), factors_for_classes(specification, rows, classes), collapsed=collapsed)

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
    ) -> "MixtureModule":
        """Return the module that `Mixture.fit` trains, for a `Trainer` of your own. The arguments are that method's."""
        from fmvi.trainers.svi import make_module

        options = Options(seed, restarts, tolerance, batch_size, minibatch_epochs, optimizer, validation=validation)
        return make_module(self._assembled, options)

    @torch.no_grad()
    def to_fit(self, trained: "MixtureModule | MeanFieldGuide") -> Fit:
        """Return the `Fit` of a Lightning module or a mean-field guide that you have trained, with honest intervals.

        A guide counts as converged if a few more steps on the whole sample would gain next to nothing.
        """
        from fmvi.guides.mean_field import MeanFieldGuide

        _, _, specification, rows = self._assembled
        guide: Any = getattr(trained, "guide", trained)
        is_own = hasattr(guide, "specification") and guide.specification.family is specification.family
        if not is_own or not (isinstance(trained, MeanFieldGuide) or hasattr(trained, "estimate")):
            raise InputError("to_fit needs this problem's own lightning_module() or guide().")
        if not isinstance(trained, MeanFieldGuide):
            return with_warnings(Fit(diagnosed(trained.estimate())))
        check = LBFGS.begin(specification, rows, moved_to(guide.factors(), "cpu"), default_tolerance(rows.n_subjects))
        optimum = check.optimum()
        for _ in range(CHECKED_STEPS):
            check.step()
        optimum = optimum._replace(converged=check.elbo - optimum.elbo < noisy_tolerance(rows.n_subjects))
        settings = Options().settings(self._assembled, "svi")
        history = pd.DataFrame({"step": [0], "elbo": [optimum.elbo]})
        return with_warnings(Fit(diagnosed(conclude(self._assembled, optimum, settings, history))))
