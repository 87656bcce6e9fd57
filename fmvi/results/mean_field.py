"""The posterior that a mean field stands for."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from fmvi.design.term import State
from fmvi.model.factors import Factors, double
from fmvi.model.families import Family
from fmvi.model.links import Link
from fmvi.results.gate_average import log_mean_probabilities
from fmvi.results.marginals import Marginals, factor_marginals, normal_marginals
from fmvi.results.posterior import Posterior, factors_from_state, factors_state


@dataclass(frozen=True)
class MeanFieldPosterior(Posterior):
    """Independent factors, one for each site."""

    kind = "mean_field"
    family: Family
    link: Link
    q: Factors

    def log_gate(self, x: Tensor) -> Tensor:
        mean, variance = self.q["beta"].project(x)
        return log_mean_probabilities(self.link, mean, variance.T.sqrt().diag_embed())

    def log_joint(self, x: Tensor, y: Tensor) -> Tensor:
        return self.log_gate(x) + self.family.log_predictive(self.q, y)

    def component_marginals(self, site: str) -> Marginals:
        return factor_marginals(self.q[site], self.family.parameters[site].power)

    def gate_marginals(self, contrasts: np.ndarray) -> Marginals:
        mean, variance = self.q["beta"].project(double(contrasts))
        return normal_marginals(mean.numpy().ravel(), variance.sqrt().numpy().ravel())

    def state(self) -> State:
        return {"q": factors_state(self.q)}

    @classmethod
    def from_state(cls, family: Family, link: Link, state: State) -> Self:
        return cls(family, link, factors_from_state(state["q"]))
