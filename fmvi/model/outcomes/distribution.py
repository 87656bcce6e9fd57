"""A subject's record as one of Pyro's distributions, with the subject's own effects integrated out."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.design.visits import ANSWERS, OUTCOMES, answer_counts
from fmvi.model.outcomes.levels import Categorical


class RecordDistribution(TorchDistribution):
    """An event is (T, J), with NaN where an outcome is unobserved. A batch of draws ends in a 1, in the subjects'
    place.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.real, 2)

    def __init__(self, family: Any, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> None:
        self.family, self.draws, self.classes, self.rows = family, draws, classes, rows
        self._draws_shape = draws[family.ordered_site].shape[:-2]
        shape = torch.broadcast_shapes(classes.shape, (*self._draws_shape, len(rows)))
        super().__init__(shape, rows.extras[OUTCOMES].shape[1:], validate_args=False)

    def expand(self, batch_shape: torch.Size, _instance: Any = None) -> "RecordDistribution":
        return RecordDistribution(self.family, self.draws, self.classes.expand(batch_shape), self.rows)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        classes = self.classes.expand(shape).reshape(-1, math.prod(self._draws_shape), len(self.rows))
        records = [self.family.sample(self.family.at(self.draws), own, self.rows) for own in classes]
        return torch.stack(records).reshape(*shape, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        rows = self.rows
        if value is not rows.extras[OUTCOMES]:
            items = [own for own in self.family.outcomes if isinstance(own, Categorical)]
            counts = [answer_counts(value[..., own.number], len(own.levels)) for own in items]
            rows = Rows.replace(
                rows, extras=rows.extras | {OUTCOMES: value} | ({ANSWERS: torch.cat(counts, -1)} if counts else {})
            )
        by_class = self.family.log_density(self.draws, rows).reshape(-1, *self._draws_shape, len(rows)).movedim(0, -1)
        return by_class.expand(*self.batch_shape, -1).gather(-1, self.classes.expand(self.batch_shape)[..., None])[
            ..., 0
        ]
