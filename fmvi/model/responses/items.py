"""Categorical outcomes, such as a survey's items.

All of them keep their log odds end to end in the same two sites, so that many items cost no more steps than one. The
very first is a site of its own, since it may have to order the classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from fmvi.design.rows import Rows
from fmvi.design.visits import OUTCOMES
from fmvi.model.families.expectation import Moments, Quadrature
from fmvi.model.responses.outcome import LOCATION, Outcome, Values

LATER_ODDS = "later odds"
ODDS_NODES = 15  # they are for each parameter, and not for each row, so they cost nothing


@dataclass(frozen=True, eq=False)
class Item(Outcome):
    """One categorical outcome. Its log odds start and stop at `span`."""

    span: list[int]

    def parameters(self, values: Values, location: Moments) -> list[Moments]:
        return [location, location, Moments(_log_odds(self, values).mean[..., slice(*self.span)])]


@dataclass(frozen=True, eq=False)
class Answers(Outcome):
    """All the items together, whose log density is one matrix product."""

    items: Sequence[Item]

    @classmethod
    def to(cls, items: Sequence[Item]) -> "Answers":
        """Return the answers to some items."""
        return cls(**{name: getattr(items[0], name) for name in Outcome.__dataclass_fields__}, items=items)

    def cost(self) -> int:
        return 1

    def log_density(self, values: Values, rows: Rows, by_weights: bool = False) -> Tensor:
        log_odds = _log_odds(self, values)
        log_passed = Quadrature(ODDS_NODES)(logsigmoid, [log_odds])
        return torch.cat([log_passed - log_odds.mean, log_passed], dim=-1) @ self.counts(rows)

    def counts(self, rows: Rows) -> Tensor:
        """Return how often each subject chose each level but an item's last, and then passed it, (2m, n)."""

        def counts() -> Tensor:
            assert rows.visits is not None
            y = rows.visits.columns[OUTCOMES].T
            levels = torch.arange(max(len(item.levels) for item in self.items), device=y.device)[:, None]
            steps = torch.cat([y[item.number] - levels[: len(item.levels) - 1] for item in self.items])
            return self.observed(rows).total(torch.cat([steps == 0, steps > 0]).double())

        return rows.remembered((self, "counts"), counts)


def _log_odds(outcome: Outcome, values: Values) -> Moments:
    """Return the log odds of all the items, end to end, (E, K, m)."""
    by_site = [values[outcome.sites[use]] for use in (LOCATION, LATER_ODDS) if use in outcome.sites]
    means, variances = zip(*by_site, strict=True)
    return Moments(*(torch.cat(parts, dim=-1) for parts in (means, variances) if parts[0] is not None))
