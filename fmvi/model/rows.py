"""The tensors that models and guides are called with."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import torch
from torch import Tensor

from fmvi.team import ALONE, Team

PARTS = ("x", "y", "weights", "exposure", "z", "labels")


class Rows:
    """Design rows and responses: a whole sample, or a minibatch that stands for one. All but x may be None.

    Attributes:
        x: (B, P) centred and scaled columns. The first is the intercept.
        y: (B,) responses in the user's units, or None to draw them.
        n_total: the number of rows that these stand for.
        weights, exposure: (B,) frequency weights, and the exposures of counts.
        z: (B, R) centred and scaled columns of the scalars that shift the components.
        labels: (B,) known classes, and −1 elsewhere.
    """

    _team: Team = ALONE  # under DDP the rows are one process's shard, and so is `n_total`

    def __init__(
        self,
        x: Tensor,
        y: Tensor | None = None,
        *,
        n_total: int | None = None,
        weights: Tensor | None = None,
        exposure: Tensor | None = None,
        z: Tensor | None = None,
        labels: Tensor | None = None,
    ) -> None:
        self.x = x
        self.y = y
        self.n_total = len(x) if n_total is None else n_total
        self.weights = weights
        self.exposure = exposure
        self.z = z
        self.labels = labels

    def __len__(self) -> int:
        return self.x.shape[0]

    def __getitem__(self, index: slice | Tensor) -> "Rows":
        """Return a minibatch that stands for the same sample."""
        if isinstance(index, Tensor) and index.ndim == 1 and index.element_size() >= 4:
            return self._map(lambda part: part.index_select(0, index.to(part.device, non_blocking=True)))
        return self._map(lambda part: part[index])

    def to(self, device: Any, **options: Any) -> "Rows":
        """Return the rows on another device."""
        return self._map(lambda part: part.to(device, **options))

    def without_y(self) -> "Rows":
        """Return the same subjects with their responses and labels hidden, as `Predictive` needs them."""
        return self._replace(y=None, labels=None)

    @property
    def _response(self) -> Tensor:
        assert self.y is not None
        return self.y

    @property
    def _frequencies(self) -> Tensor:
        """The weights, which are 1 if there are none."""
        return self.x.new_ones(len(self), dtype=torch.float64) if self.weights is None else self.weights

    @property
    def _n_subjects(self) -> float:
        """How many subjects the whole sample counts as, in all processes."""
        return self._team.total(self.n_total * (1.0 if self.weights is None else float(self.weights.mean())))

    @property
    def _n_rows(self) -> int:
        """How many rows the whole sample has, in all processes."""
        return self._team.total(self.n_total)

    def _weighted(self, values: Tensor) -> Tensor:
        """Return per-subject values, (…, B), times the weights."""
        return values if self.weights is None else values * self.weights.to(values.dtype)

    def _restricted(self, log_density: Tensor) -> Tensor:
        """Return per-class log densities, (L, …, B), with −∞ for the classes that a subject's label rules out."""
        if self.labels is None:
            return log_density
        classes = torch.arange(len(log_density), device=log_density.device).view(-1, *[1] * (log_density.ndim - 1))
        return torch.where((self.labels >= 0) & (self.labels != classes), -torch.inf, log_density)

    def _chunks(self, size: int) -> Iterator["Rows"]:
        """Yield consecutive spans of rows. An empty sample has one, which is empty."""
        return (self[start : start + size] for start in range(0, max(len(self), 1), size))

    def _replace(self, **changes: Any) -> "Rows":
        rows = copy(self)
        vars(rows).update(changes)
        rows.n_total = len(rows) if rows.n_total is None else rows.n_total
        return rows

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        return self._replace(**{name: change(part) for name, part in self._parts().items()})

    def _parts(self) -> dict[str, Tensor]:
        return {name: part for name in PARTS if (part := getattr(self, name)) is not None}
