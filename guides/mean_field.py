"""The paper's mean field, with a full or a block-diagonal covariance."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from fmvi.guides.base import Guide
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.factorisation import class_logits, prior_factors
from fmvi.guides.factors import Factors, GammaFactor
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows, as_rows
from fmvi.model.program import MixtureModel, log_joint, subject_plate, whole_event
from fmvi.model.sites import components


class MeanFieldGuide(Guide):
    """q(components) · Π q(β_l) · q(shrinkage) · Π q(class_i).

    Each global site has two parameters, such as `beta_location` and `beta_spread`, which are its factor's
    unconstrained coordinates. A subject's q(class) has none: it is the best one for the global factors, and is
    enumerated. Rows without y get the global sites alone.

    Args:
        model: the model to approximate.
        start: the first value of each global factor. The default is the prior, where all classes are alike:
            take a better one from `Problem.guide`.
        collapsed: always leave the class out, so that `TraceEnum_ELBO` sums it out inside the model.
    """

    # The model that `ClosedFormELBO` last paired it with, if not ours. The list keeps it from being a submodule.
    changed_model: list[Callable[[Rows], object]] | None = None

    def __init__(self, model: MixtureModel, start: Factors | None = None, *, collapsed: bool = False) -> None:
        super().__init__(model)
        self.collapsed = collapsed
        priors = prior_factors(self.specification)
        self._builders = {site: prior.from_coordinates for site, prior in priors.items()}
        for site, prior in priors.items():
            for name, value in zip(_parameter_names(site), prior.coordinates(), strict=True):
                setattr(self, name, torch.nn.Parameter(torch.empty_like(value), requires_grad=value.numel() > 0))
            if site in components(priors) and not isinstance(prior, GammaFactor):
                # The location is held in prior sds, so that one learning rate suits y in any units.
                self.register_buffer(f"{site}_unit", torch.stack([prior.mean, prior.variance.sqrt()]), persistent=False)
        self.set_factors(priors | (start or {}))

    def factors(self) -> Factors:
        """Return the global factors by site, as differentiable functions of the parameters."""
        factors = {}
        for site, build in self._builders.items():
            location, spread = map(self._parameter, _parameter_names(site))
            unit = self._buffers.get(f"{site}_unit")
            factors[site] = build(location.clone() if unit is None else unit[0] + unit[1] * location, spread)
        return factors

    @torch.no_grad()
    def set_factors(self, factors: Factors) -> None:
        """Overwrite the parameters of these sites."""
        for site, factor in factors.items():
            location, spread = factor.coordinates()
            unit = self._buffers.get(f"{site}_unit")
            location = location if unit is None else (location.to(unit.device) - unit[0]) / unit[1]
            for name, value in zip(_parameter_names(site), (location, spread), strict=True):
                self._parameters[name].copy_(value)

    def gradients(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Return the parameters' `grad`, by site, as gradients in the coordinates of that site's factor."""
        gradients = {}
        for site in self._builders:
            parameters = [self._parameters[name] for name in _parameter_names(site)]
            unit = self._buffers.get(f"{site}_unit")
            by_location, by_spread = (torch.zeros_like(p) if p.grad is None else p.grad for p in parameters)
            gradients[site] = by_location if unit is None else by_location / unit[1], by_spread
        return gradients

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        # A site with no entries has nothing to load, so a state need not name it.
        empty = {prefix + name: value for name, value in self._parameters.items() if not value.numel()}
        super()._load_from_state_dict(empty | state, prefix, *others)

    def forward(self, rows: Rows) -> None:
        rows = as_rows(rows)
        q = self.factors()
        draws = {site: pyro.sample(site, whole_event(q[site].distribution())) for site in q if q[site].mean.numel()}
        if rows.y is None or self.collapsed:
            return
        specification = self.specification.to(rows.x.device)
        # The ELBO is stationary in the best q(class), so no gradient need flow through it.
        with torch.no_grad():
            logits = class_logits(specification, q, rows).detach()
        with subject_plate(rows):
            if rows.weights is None:
                pyro.sample("class", dist.Categorical(logits=logits.T), infer={"enumerate": "parallel"})
                return
            # The model has summed the class out. The paper's ELBO is lower by KL(q(class) ‖ p(class | y)).
            exact = log_joint(specification, draws, rows).log_softmax(0).movedim(0, -2)
            log_r = logits.log_softmax(0)
            gap = (log_r.exp() * (log_r - exact).masked_fill(log_r.isinf(), 0.0)).sum(-2)
            pyro.factor("class_gap", rows.weights * gap, has_rsample=True)


class BlockGuide(MeanFieldGuide):
    """The mean field with a covariance for each curve's coefficients, and none between curves.

    Its cost is linear in the number of curves. The arguments are those of `MeanFieldGuide`, and `start` must be in
    blocks too, as those of a `Problem` that was prepared with guide="blocks" are.
    """

    def __init__(self, model: MixtureModel, start: Factors | None = None, *, collapsed: bool = False) -> None:
        if start is not None and not any(isinstance(factor, BlockFactor) for factor in start.values()):
            raise InputError("BlockGuide needs a start in blocks. Take it from prepare(data, guide='blocks').guide().")
        gate = replace(model.specification.gate, in_blocks=model.specification.n_gates > 0)
        super().__init__(MixtureModel(model.specification.with_predictors(gate)), start, collapsed=collapsed)


def mean_field_guide(model: MixtureModel, start: Factors | None = None, *, collapsed: bool = False) -> MeanFieldGuide:
    """Return the guide whose form of covariance the model was prepared for."""
    return (BlockGuide if model.specification.in_blocks else MeanFieldGuide)(model, start, collapsed=collapsed)


def _parameter_names(site: str) -> tuple[str, str]:
    return f"{site}_location", f"{site}_spread"
