"""The paper's mean field."""

import pyro
import pyro.distributions as dist
import torch

from fmvi.guides.base import Guide
from fmvi.model.factors import Factors, GammaFactor
from fmvi.model.program import MixtureModel, log_joint, subject_plate, whole_event
from fmvi.model.rows import Rows


class MeanFieldGuide(Guide):
    """q(components) · Π q(β_l) · q(shrinkage) · Π q(class_i), with a full or a block-diagonal covariance for each β_l.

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
        self._builders = {site: prior.from_coordinates for site, prior in priors.items()}
        # A normal's location is held in prior units, so that one learning rate suits y in any units.
        self._units = {
            site: prior
            for site, prior in self.specification.family.priors.items()
            if not isinstance(prior, GammaFactor)
        }
        for site, prior in priors.items():
            for name, value in zip(_parameter_names(site), prior.coordinates(), strict=True):
                setattr(self, name, torch.nn.Parameter(torch.empty_like(value), requires_grad=value.numel() > 0))
        self.set_factors(start or priors)

    def factors(self) -> Factors:
        """Return the global factors by site, as differentiable functions of the parameters."""
        factors = {}
        for site, build in self._builders.items():
            location, spread = (getattr(self, name) for name in _parameter_names(site))
            if site in self._units:
                unit = self._units[site].to(location.device)
                location = unit.mean + unit.variance.sqrt() * location
            factors[site] = build(location.clone(), spread)
        return factors

    @torch.no_grad()
    def set_factors(self, factors: Factors) -> None:
        """Overwrite the parameters."""
        for site in self._builders:
            location, spread = factors[site].coordinates()
            if site in self._units:
                unit = self._units[site].to(location.device)
                location = (location - unit.mean) / unit.variance.sqrt()
            for name, value in zip(_parameter_names(site), (location, spread), strict=True):
                self._parameters[name].copy_(value)

    def forward(self, rows: Rows) -> None:
        q = self.factors()
        draws = {site: pyro.sample(site, whole_event(q[site].distribution())) for site in q if q[site].mean.numel()}
        if rows.y is None or self.collapsed:
            return
        specification = self.specification.to(rows.x.device)
        # The bound is stationary in the best q(class), so no gradient need flow through it.
        with torch.no_grad():
            logits = specification.class_logits(q, rows)
        with subject_plate(rows):
            if rows.weights is None:
                pyro.sample("class", dist.Categorical(logits=logits.T), infer={"enumerate": "parallel"})
            else:
                # The model has summed the class out. The paper's bound is lower by KL(q(class) ‖ p(class | y)).
                exact, log_r = (
                    log_joint(specification, draws, rows).log_softmax(0).movedim(0, -2),
                    logits.log_softmax(0),
                )
                gap = (log_r.exp() * (log_r - exact).masked_fill(log_r.isinf(), 0.0)).sum(-2)
                pyro.factor("class_gap", rows.weights * gap, has_rsample=True)


def _parameter_names(site: str) -> tuple[str, str]:
    return f"{site}_location", f"{site}_spread"
