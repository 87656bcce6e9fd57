"""The closed-form ELBO as one of Pyro's."""

from typing import Any

import torch
from pyro.infer import ELBO
from pyro.infer.enum import get_importance_trace
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.guides.mean_field import MeanFieldGuide
from fmvi.inference.objective.elbo import Elbo
from fmvi.model.program import MixtureModel


class ClosedFormELBO(ELBO):
    """The paper's ELBO of a mixture, by formulas and quadrature. It is what `TraceEnum_ELBO` estimates by sampling.

    It serves wherever that does, for the model of a `Problem` and a `MeanFieldGuide` or `BlockGuide`. It reads the
    model's priors and the guide's factors, and runs neither program, so it cannot see a handler such as `condition`.

    Args:
        dtype: of the matrix products. The default is the rows' own, unless the columns are too collinear for it.
            Choosing that reads a value from the device.
        first_order: take the variance of the gate's linear predictors to first order only. That halves the cost,
            and is accurate when there are hundreds of subjects for each column.
    """

    def __init__(self, dtype: torch.dtype | None = None, *, first_order: bool = False) -> None:
        super().__init__(max_plate_nesting=1)
        self.dtype, self.first_order = dtype, first_order

    @torch.no_grad()
    def evaluate(self, model: MixtureModel, guide: MeanFieldGuide, rows: Rows) -> Elbo:
        """Return the ELBO with its natural gradient, for `NaturalGradient.step`. Its `value` is in nats."""
        return self._elbo(model, guide, rows)

    def differentiable_loss(self, model: MixtureModel, guide: MeanFieldGuide, rows: Rows) -> Tensor:
        """Return minus the ELBO, as a function of the guide's parameters."""
        return -self._elbo(model, guide, rows).total

    @torch.no_grad()
    def loss(self, model: MixtureModel, guide: MeanFieldGuide, rows: Rows) -> float:
        """Return minus the ELBO."""
        return self.differentiable_loss(model, guide, rows).item()

    def loss_and_grads(self, model: MixtureModel, guide: MeanFieldGuide, rows: Rows) -> float:
        """Return minus the ELBO, and add its gradient to the parameters' `grad`."""
        loss = self.differentiable_loss(model, guide, rows)
        guide.declare_parameters()
        loss.backward(retain_graph=self.retain_graph)
        return loss.item()

    def _elbo(self, model: MixtureModel, guide: MeanFieldGuide, rows: Rows) -> Elbo:
        if (
            not isinstance(model, MixtureModel)
            or model.ordered
            or not isinstance(guide, MeanFieldGuide)
            or guide.collapsed
        ):
            raise InputError(
                "ClosedFormELBO needs problem.model() and problem.guide(), neither ordered, collapsed nor wrapped in a "
                "handler. For any other pair, use Pyro's TraceEnum_ELBO."
            )
        if rows.y is None:
            raise InputError("The ELBO needs the response, but these rows have no y.")
        return Elbo.at(model.specification, guide.factors(), rows, self.dtype, self.first_order)

    def _get_trace(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        return get_importance_trace("flat", self.max_plate_nesting, model, guide, args, kwargs)
