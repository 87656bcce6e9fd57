"""The paper's mean field."""

import pyro
import pyro.distributions as dist
import torch

from fmvi.guides.base import Guide
from fmvi.model.factors import Factors, NormalFactor
from fmvi.model.program import MixtureModel, subject_plate, whole_event
from fmvi.model.rows import Rows


class MeanFieldGuide(Guide):
    """q(components) · Π q(β_l) · q(shrinkage) · Π q(class_i), with a full covariance for each β_l.

    A subject's q(class) has no parameters: it is the best one for the global factors, and is enumerated.
    Rows without y get the global sites alone.

    Args:
        model: the model to approximate.
        start: the first value of each global factor. The default is the prior, where all classes are alike:
            take a better one from `Problem.guide`.
        collapsed: always leave the class out, so that `TraceEnum_ELBO` sums it out inside the model.
    """

    def __init__(self, model: MixtureModel, start: Factors | None = None, *, collapsed: bool = False) -> None:
        super().__init__(model)
        self.collapsed = collapsed
        priors = self.specification.prior_factors()
        self._kinds = {site: type(prior) for site, prior in priors.items()}
        # A normal's location is held in prior units, so that one learning rate suits y in any units.
        self._units = {site: prior for site, prior in priors.items() if isinstance(prior, NormalFactor)}
        for site, prior in priors.items():
            for name, value in zip(_parameter_names(site), prior.coordinates(), strict=True):
                setattr(self, name, torch.nn.Parameter(torch.empty_like(value)))
        self.set_factors(start or priors)

    def factors(self) -> Factors:
        """Return the global factors by site, as differentiable functions of the parameters."""
        factors = {}
        for site, kind in self._kinds.items():
            location, spread = (getattr(self, name) for name in _parameter_names(site))
            if site in self._units:
                unit = self._units[site].to(location.device)
                location = unit.mean + unit.variance.sqrt() * location
            factors[site] = kind.from_coordinates(location.clone(), spread)
        return factors

    @torch.no_grad()
    def set_factors(self, factors: Factors) -> None:
        """Overwrite the parameters."""
        for site in self._kinds:
            location, spread = factors[site].coordinates()
            if site in self._units:
                unit = self._units[site].to(location.device)
                location = (location - unit.mean) / unit.variance.sqrt()
            for name, value in zip(_parameter_names(site), (location, spread), strict=True):
                self._parameters[name].copy_(value)

    def forward(self, rows: Rows) -> None:
        q = self.factors()
        for site, factor in q.items():
            if factor.mean.numel():
                pyro.sample(site, whole_event(factor.distribution()))
        if rows.y is None or self.collapsed:
            return
        # The bound is stationary in the best q(class), so no gradient need flow through it.
        with torch.no_grad():
            logits = self.specification.to(rows.x.device).class_logits(q, rows)
        with subject_plate(rows):
            pyro.sample("class", dist.Categorical(logits=logits.T), infer={"enumerate": "parallel"})


def _parameter_names(site: str) -> tuple[str, str]:
    return f"{site}_location", f"{site}_spread"
