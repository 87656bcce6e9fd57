"""The closed-form ELBO as one of Pyro's."""

from typing import Any

import torch
from pyro import poutine
from pyro.infer import ELBO, TraceEnum_ELBO
from pyro.infer.enum import get_importance_trace
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.guides.mean_field import MeanFieldGuide
from fmvi.inference.objective.changed import Program, added_to_elbo, is_our_guide, is_our_model, trace_of
from fmvi.inference.objective.elbo import Elbo
from fmvi.model.program import MixtureModel


class ClosedFormELBO(ELBO):
    """The paper's ELBO of a mixture, by formulas and quadrature. It is what `TraceEnum_ELBO` estimates by sampling.

    It serves wherever that does, with a `MeanFieldGuide` or a `BlockGuide`. For the model of a `Problem` it runs
    neither program. Sites and factors that you add to either are sampled, and added to the formulas. If our own sites
    are changed too, as by `condition`, the whole ELBO is `TraceEnum_ELBO`'s.

    Args:
        dtype: of the matrix products. The default is the rows' own, unless the columns are too collinear for it.
            Choosing that reads a value from the device.
        first_order: take the variance of the gate's linear predictors to first order only. That halves the cost,
            and is accurate when there are hundreds of subjects for each column.
    """

    def __init__(self, dtype: torch.dtype | None = None, *, first_order: bool = False) -> None:
        super().__init__(max_plate_nesting=1)
        self.dtype = dtype
        self.first_order = first_order

    @torch.no_grad()
    def evaluate(self, model: MixtureModel, guide: MeanFieldGuide, rows: Rows) -> Elbo:
        """Return the ELBO with its natural gradient, for `NaturalGradient.step`. Its `value` is in nats."""
        self._check(guide, rows)
        if not (is_our_model(model) and is_our_guide(guide)):
            raise InputError(
                "A changed model or guide has no natural gradient in closed form. Call differentiable_loss(...)"
                ".backward(), and then the optimiser's step()."
            )
        return Elbo.at(model.specification, guide.factors(), rows, self.dtype, self.first_order)

    def differentiable_loss(self, model: Program, guide: MeanFieldGuide, rows: Rows) -> Tensor:
        """Return minus the ELBO, as a function of the guide's parameters."""
        self._check(guide, rows)
        is_plain = is_our_model(model) and is_our_guide(guide)
        guide.changed_model = None if is_plain else [model]
        added = 0.0 if is_plain else added_to_elbo(model, guide, rows)
        if added is None:
            return self._by_pyro(model, guide, rows)
        specification = model.specification if isinstance(model, MixtureModel) else guide.specification
        return -(Elbo.at(specification, guide.factors(), rows, self.dtype, self.first_order).total + added)

    @torch.no_grad()
    def loss(self, model: Program, guide: MeanFieldGuide, rows: Rows) -> float:
        """Return minus the ELBO."""
        return self.differentiable_loss(model, guide, rows).item()

    def loss_and_grads(self, model: Program, guide: MeanFieldGuide, rows: Rows) -> float:
        """Return minus the ELBO, and add its gradient to the parameters' `grad`."""
        loss = self.differentiable_loss(model, guide, rows)
        guide.declare_parameters()
        loss.backward(retain_graph=self.retain_graph)
        return loss.item()

    def _check(self, guide: object, rows: Rows) -> None:
        if not isinstance(guide, MeanFieldGuide) or guide.collapsed:
            raise InputError(
                "ClosedFormELBO needs problem.guide(), neither collapsed nor wrapped in a handler. For any other "
                "guide, use Pyro's TraceEnum_ELBO."
            )
        if rows.y is None:
            raise InputError("The ELBO needs the response, but these rows have no y.")

    def _by_pyro(self, model: Program, guide: MeanFieldGuide, rows: Rows) -> Tensor:
        if getattr(model, "ordered", False):
            raise InputError("A mean field cannot keep to an ordered model. Use problem.model(), or Pyro's NUTS.")
        model_sites = trace_of(model, rows).stochastic_nodes
        guide_sites = trace_of(guide, rows).stochastic_nodes
        unguided = set(model_sites) - {*guide_sites, "class"}
        if unguided:
            raise InputError(f"The model samples {min(unguided)!r}, but the guide does not. Add it to the guide.")
        hidden = poutine.block(guide, hide=[site for site in guide_sites if site not in model_sites])
        with torch.enable_grad():  # Pyro refuses a loss that has no gradient
            return TraceEnum_ELBO(max_plate_nesting=1).differentiable_loss(model, hidden, rows)

    def _get_trace(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        return get_importance_trace("flat", self.max_plate_nesting, model, guide, args, kwargs)
