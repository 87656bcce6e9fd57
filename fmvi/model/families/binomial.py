"""Binomial components."""

import math
from typing import Any

import torch
from torch import Tensor

from fmvi._utils.imports import pyro_distributions
from fmvi.design.rows import Rows
from fmvi.model.exponential_family import Distributions, LogNormal
from fmvi.model.families.base import Parameter
from fmvi.model.families.general import GeneralFamily, exposure_of
from fmvi.model.families.support import SUCCESSES
from fmvi.model.families.ties import Ties

LOG_ODDS_SCALE = 2.5  # as for a scalar in the gate


class BinomialFamily(GeneralFamily):
    """The successes in `exposure` trials, or in one, each with the odds odds_l. So u is the log odds."""

    name = "binomial"
    support = SUCCESSES
    ordered_site = "odds"
    parameters = {"odds": Parameter("odds")}

    @classmethod
    def default_priors(cls, rows: Rows, n_components: int, ties: Ties | None) -> Distributions:
        successes, trials = (float(rows.weighted(values).sum()) for values in (rows.response, exposure_of(rows)))
        ones = rows.response.new_ones(n_components)
        return {
            "odds": LogNormal(ones * math.log((successes + 1) / (trials - successes + 1)), ones * LOG_ODDS_SCALE**2)
        }

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, trials: Any = 1.0) -> Tensor:
        ways = (trials + 1 + 0 * y).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
        return ways + y * u + trials * torch.nn.functional.logsigmoid(-u)

    def component(self, u: Tensor, s: Tensor, trials: Any = 1) -> Any:
        return pyro_distributions().Binomial(trials, logits=u)

    def log_components(self, u: Tensor, s: Tensor, rows: Rows) -> Tensor:
        return self.log_component(rows.response, u, s, exposure_of(rows).round())

    def components(self, u: Tensor, s: Tensor, rows: Rows) -> Any:
        return self.component(u, s, exposure_of(rows).round())

    def mean_at(self, u: Tensor, s: Tensor, rows: Rows) -> Tensor:
        return u.sigmoid() * exposure_of(rows)
