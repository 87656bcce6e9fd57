"""A subject's responses as one of Pyro's distributions. It has the density and the samples that the engines use."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.design.visits import OUTCOMES
from fmvi.model.responses.responses import Responses


class ResponseDistribution(TorchDistribution):
    """The distribution of y given the class, with the subject's own effects integrated out.

    An event is one number, or a record's (visits, outcomes), with NaN where it is unobserved. A batch of draws ends in
    a 1, in the subjects' place.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, responses: Responses, draws: Mapping[str, Tensor], classes: Tensor, rows: Rows) -> None:
        self.responses = responses
        self.draws = draws
        self.classes = classes
        self.rows = rows
        self._draws_shape = torch.broadcast_shapes(
            *(draws[site].shape[: -1 - prior.mean.ndim] for site, prior in responses.priors.items())
        )
        batch_shape = torch.broadcast_shapes(classes.shape, (*self._draws_shape, len(rows)))
        event_shape = () if rows.visits is None else (rows.visits.is_visit.shape[1], len(responses.outcomes))
        super().__init__(batch_shape, torch.Size(event_shape), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def expand(self, batch_shape: torch.Size, _instance: Any = None) -> "ResponseDistribution":
        return ResponseDistribution(self.responses, self.draws, self.classes.expand(batch_shape), self.rows)

    @torch.no_grad()
    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        classes = self.classes.expand(shape).reshape(-1, math.prod(self._draws_shape), len(self.rows))
        y = self.responses.sample(self.responses.at(self.draws), classes, self.rows)
        return (y if self.rows.visits is None else self.rows.visits.padded(y)).reshape(*shape, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(value.shape[: value.ndim - self.event_dim], self.batch_shape)
        if value.ndim > 1 + self.event_dim:  # several values for each subject
            value = value.expand(*shape, *self.event_shape)
            parts = [self.log_prob(value[index]).expand(shape)[index] for index in np.ndindex(*shape[:-1])]
            return torch.stack(parts).view(shape)
        by_class = self.responses.log_density_at(self.responses.at(self.draws), self._with(value)).mT
        by_class = by_class.reshape(*self._draws_shape, *by_class.shape[1:]).expand(*shape, -1)
        return by_class.gather(-1, self.classes.expand(shape)[..., None])[..., 0]

    def _with(self, value: Tensor) -> Rows:
        """Return the rows with these responses."""
        rows = self.rows
        if value is self.responses.observed(rows):
            return rows
        if rows.visits is None:
            return rows.replace(y=value.double().expand(len(rows)))
        return rows.replace(visits=rows.visits.with_column(OUTCOMES, value[rows.visits.is_visit]))
