"""Binomial components."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.model.exponential_family import Distributions, LogNormal
from fmvi.model.families.base import LOG_SCALE, Family, Parameter, exposure_of
from fmvi.model.families.expectation import Moments
from fmvi.model.families.support import SUCCESSES
from fmvi.model.families.ties import Ties


class BinomialFamily(Family):
    """The successes in `exposure` trials, or in one, each with the odds odds_l. So u is the log odds."""

    name = "binomial"
    support = SUCCESSES
    ordered_site = "odds"
    parameters = {"odds": Parameter("odds")}

    def component(self, u: Tensor, s: Tensor, trials: Any = 1) -> Any:
        return torch.distributions.Binomial(trials, logits=u)

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, trials: Any = 1.0, *_: Tensor) -> Tensor:
        ways = (trials + 1 + 0 * y).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
        return ways + y * u + trials * torch.nn.functional.logsigmoid(-u)

    def with_exposure(self, parameters: Sequence[Moments], exposure: Tensor | None) -> list[Moments]:
        return [*parameters] if exposure is None else [*parameters, Moments(exposure.round())]

    def default_priors(self, sample: Rows, n_components: int, ties: Ties | None) -> Distributions:
        successes = float(sample.weighted(sample.response).sum())
        failures = float(sample.weighted(exposure_of(sample)).sum()) - successes
        ones = sample.response.new_ones(n_components)
        return {"odds": LogNormal(ones * math.log((successes + 1) / (failures + 1)), ones * LOG_SCALE**2)}
