"""Outcomes that take one of a few levels, in order or not. Their values are the levels' positions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from fmvi.design.rows import Rows
from fmvi.linalg.dense import double
from fmvi.model.exponential_family import Distributions, LogNormal, Normal
from fmvi.model.families.base import LOG_SCALE, Family, Parameter
from fmvi.model.families.expectation import Moments, Quadrature
from fmvi.model.families.support import LEVELS
from fmvi.model.families.tails import log_complement
from fmvi.model.families.ties import Ties


class LevelledFamily(Family):
    """Its `mean` is its levels' probabilities, (…, levels). Its one further parameter is a vector."""

    support = LEVELS
    has_levels = True

    def component(self, u: Tensor, s: Tensor, *further: Tensor) -> Any:
        return torch.distributions.Categorical(self.mean(u, s, *further))


class OrdinalFamily(LevelledFamily):
    """logit P(y is above level k) = location − cut_k. The classes share the cuts, and the first is 0.

    The further parameter is the logs of the gaps between the cuts, (…, levels − 2).
    """

    name = "ordinal"
    ordered_site = "location"
    parameters = {"location": Parameter("location")}
    further = ["gaps"]

    def mean(self, u: Tensor, s: Tensor, *further: Tensor) -> Tensor:
        cuts = pad(further[0].exp().cumsum(-1), (1, 0))[..., None, :] if further else 0.0
        return _shares((u[..., None] - cuts).sigmoid())

    def log_component(self, y: Tensor, u: Tensor, s: Tensor, *further: Tensor) -> Tensor:
        return self.expected_log_component(y, [*map(Moments, (u, s, *further))], Quadrature(1))

    def expected_log_component(self, y: Tensor, parameters: Sequence[Moments], average: Quadrature) -> Tensor:
        """P(level) = σ(upper cut − u) σ(u − lower cut) (1 − exp(−their gap)). Each cut is taken as normal under q."""
        (u, variance), _, *further = parameters
        log_gaps = further[0] if further else Moments(u.new_zeros((1, 0)))
        spreads = torch.zeros_like(log_gaps.mean) if log_gaps.variance is None else log_gaps.variance
        gaps = (log_gaps.mean + spreads / 2).exp()
        cuts = pad(gaps.cumsum(-1), (1, 0))
        cut_variances = pad((gaps.square() * spreads.expm1()).cumsum(-1), (1, 0))

        level = y.long()
        of_gaps = Quadrature(5)(lambda log_gap: log_complement(-log_gap.exp(), 1e-300), [log_gaps])
        total = pad(of_gaps, (1, 1))[..., level]
        for cut, sign in ((level, 1), (level - 1, -1)):
            nearest = cut.clamp(0, self.n_levels - 2)
            spread = None if variance is None else variance + cut_variances[..., nearest]
            total = total + (nearest == cut) * average(logsigmoid, [Moments(sign * (cuts[..., nearest] - u), spread)])
        return total

    def default_priors(self, sample: Rows, n_components: int, ties: Ties | None) -> Distributions:
        """They are centred on the fit of one class, and are wide."""
        totals = np.bincount(sample.response.numpy().astype(int), sample.frequencies.numpy(), self.n_levels) + 0.5
        cuts = special.logit(totals.cumsum()[:-1] / totals.sum())
        ones = sample.response.new_ones(n_components)
        priors: Distributions = {"location": Normal(ones * -cuts[0], ones * (LOG_SCALE**2 + np.ptp(cuts) ** 2))}
        if self.n_levels > 2:
            log_gaps = double(np.log(np.diff(cuts))[None])
            priors["gaps"] = LogNormal(log_gaps, torch.ones_like(log_gaps))
        return priors


class CategoricalFamily(LevelledFamily):
    """Each level but the last has log odds of being passed by those who reach it.

    The further parameter is those log odds, (…, levels − 1). See `fmvi.model.responses.items` for their sites.
    """

    name = "categorical"
    ordered_site = "first_log_odds"
    parameters = {}
    further = ["later odds"]

    def mean(self, u: Tensor, s: Tensor, *further: Tensor) -> Tensor:
        shares = _shares(further[0].sigmoid().cumprod(-1))
        return shares[..., None, :].expand(*u.shape, -1)


def _shares(above: Tensor) -> Tensor:
    """Turn the chances of being above each level but the last into those of each level."""
    return -pad(pad(above, (1, 0), value=1.0), (0, 1)).diff(dim=-1)
