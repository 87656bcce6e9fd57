"""Outcomes that take one of a few levels, in order or not."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from fmvi.design.rows import Rows
from fmvi.design.visits import ANSWERS
from fmvi.model.outcomes.base import GAPS, LATER_ODDS, LOCATION, Moments, Outcome, Values, Visits
from fmvi.model.outcomes.by_visit import ByVisit, averaged

ODDS_NODES = 15  # they are for each parameter, and not for each row, so they cost nothing


class Levelled(Outcome):
    """Its `mean` is its levels' probabilities."""

    def sample(self, location: Tensor, own: Mapping[str, Tensor], visits: Visits) -> Tensor:
        below = self.mean(location, own, visits).cumsum(-1)[..., :-1]
        return (torch.rand_like(below[..., :1]) > below).sum(-1).double()

    def probabilities(self, own: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return each level's, by label, at average covariates and with no subject effects."""
        values = {use: value[:, :, None] for use, value in own.items()}
        blank = Visits(
            own[LOCATION].new_ones((1, 1), dtype=torch.bool), Rows(own[LOCATION].new_ones((1, 1))), None, None
        )
        p = self.mean(values[LOCATION], values, blank)[:, :, 0, 0]
        return {f"p({level})": p[..., k] for k, level in enumerate(self.levels)}


class Ordinal(Levelled, ByVisit):
    """logit P(y is above level k) = location − cut_k. The classes share the cuts, and the first is 0."""

    def log_visits(self, mean: Tensor, variance: Tensor | None, values: Values, visits: Visits) -> Tensor:
        # P(level) = σ(upper cut − location) σ(location − lower cut) (1 − exp(−their gap))
        level, last = visits.rows.response.long(), len(self.levels) - 1
        log_gaps, spreads = values.get(GAPS, Moments(values[LOCATION].mean[..., :0]))
        spreads = torch.zeros_like(log_gaps) if spreads is None else spreads
        gaps = (log_gaps + spreads / 2).exp()
        cuts, variances = (pad(each.cumsum(-1), (1, 0)) for each in (gaps, gaps.square() * spreads.expm1()))
        of_gaps = averaged(lambda g: (-(-g.exp()).expm1()).log(), log_gaps, None if variance is None else spreads)
        total = pad(of_gaps, (1, 1))[..., level]
        for cut, sign in ((level, 1), (level - 1, -1)):
            own = cut.clamp(0, last - 1)
            spread = None if variance is None else variance + variances[..., own]
            total = total + (own == cut) * averaged(
                logsigmoid, sign * (cuts[..., own] - mean), spread, 3 if self.random else 5
            )
        return total

    def mean(self, location: Tensor, own: Mapping[str, Tensor], visits: Visits) -> Tensor:
        cuts = pad(own.get(GAPS, own[LOCATION][..., :0]).exp().cumsum(-1), (1, 0))[..., None, :]
        return pad(pad((cuts - location[..., None]).sigmoid(), (1, 0)), (0, 1), value=1.0).diff(dim=-1)

    def derived(self, own: Mapping[str, Tensor]) -> dict[str, Tensor]:
        cuts = own.get(GAPS, own[LOCATION][..., :0]).exp().cumsum(-1).unbind(-1)
        shown = {f"cut({level})": cut for level, cut in zip(self.levels[1:-1], cuts, strict=True)}
        return shown | self.probabilities(own) | super().derived(own)


@dataclass(frozen=True)
class Categorical(Levelled):
    """Each level but the last has log odds of being passed by those who reach it.

    All the categorical outcomes keep theirs end to end in the same two sites, so that many items cost no more steps
    than one. The very first is a site of its own, since it may have to order the classes.

    Attributes:
        span: where its own log odds start and stop.
    """

    span: list[int]

    def log_density(self, values: Values, rows: Rows) -> Tensor:
        parts = [values[use] for use in (LOCATION, LATER_ODDS) if use in values]
        variances = [part.variance for part in parts if part.variance is not None]
        mean, variance = self._own([part.mean for part in parts]), self._own(variances) if variances else None
        log_passed = averaged(logsigmoid, mean, variance, ODDS_NODES)
        counts = rows.extras[ANSWERS][..., slice(*self.span)].double().flatten(1)
        return torch.cat([log_passed - mean, log_passed], dim=-1) @ counts.T

    def mean(self, location: Tensor, own: Mapping[str, Tensor], visits: Visits) -> Tensor:
        passed = self._own([own[use] for use in (LOCATION, LATER_ODDS) if use in own]).sigmoid()
        p = -pad(pad(passed.cumprod(-1), (1, 0), value=1.0), (0, 1)).diff(dim=-1)
        return p[..., None, :].expand(*p.shape[:-2], *visits.is_seen.shape, -1)

    def derived(self, own: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return self.probabilities(own)

    def _own(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts, dim=-1)[..., slice(*self.span)]
