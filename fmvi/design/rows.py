"""The tensors that models and guides are called with."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.linalg.indexed import Matrix

PARTS = ("x", "y", "weights", "exposure", "z", "labels", "groups", "sampling_weights")


class Rows:
    """Design rows and responses: a whole sample, or a minibatch that stands for one. All but x may be None.

    Attributes:
        x: (B, P) centred and scaled columns of the gate. The first is the intercept. Where a tensor would take several
            GB, the columns of a scalar with many levels are kept as each row's level, in an `IndexedMatrix`.
        y: (B,) responses in the user's units, or None to draw them.
        n_total: the number of rows that these stand for. Under DDP, that is the length of one process's shard.
        weights, exposure: (B,) how many subjects each row counts as, and the exposures of counts.
        z: (B, R) centred and scaled columns of the regressions in the components.
        labels: (B,) known classes, and −1 elsewhere.
        groups: (B,) a whole number for each group of subjects that are not independent.
        sampling_weights: (B,) the factor of `weights` that comes from a survey, and not from frequencies.
        processes: those that hold the sample between them.
    """

    processes: ProcessGroup = SINGLE_PROCESS
    _n_in_all_shards: int | None = None

    def __init__(
        self,
        x: Matrix,
        y: Tensor | None = None,
        *,
        n_total: int | None = None,
        weights: Tensor | None = None,
        exposure: Tensor | None = None,
        z: Matrix | None = None,
        labels: Tensor | None = None,
        groups: Tensor | None = None,
        sampling_weights: Tensor | None = None,
    ) -> None:
        self.x = x
        self.y = y
        self.n_total = len(x) if n_total is None else n_total
        self.weights = weights
        self.exposure = exposure
        self.z = z
        self.labels = labels
        self.groups = groups
        self.sampling_weights = sampling_weights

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
        return self.replace(y=None, labels=None)

    @property
    def response(self) -> Tensor:
        """y, for code that cannot do without it."""
        assert self.y is not None
        return self.y

    @property
    def frequencies(self) -> Tensor:
        """The weights, which are 1 if there are none."""
        return self.x.new_ones(len(self), dtype=torch.float64) if self.weights is None else self.weights

    @property
    def n_rows(self) -> int:
        """How many rows the whole sample has, in all processes."""
        return self._n_in_all_shards or self.n_total

    @property
    def n_subjects(self) -> float:
        """How many subjects the whole sample counts as. Under DDP, all processes must ask together."""
        return self.processes.total(self.n_total * (1.0 if self.weights is None else float(self.weights.mean())))

    @property
    def repeats(self) -> Tensor:
        """How many observed subjects each row holds: its weight, less any part that comes from a survey."""
        return self.frequencies if self.sampling_weights is None else self.frequencies / self.sampling_weights

    @property
    def needs_sandwich(self) -> bool:
        """Whether groups or sampling weights make the likelihood overstate or understate the information."""
        return self.groups is not None or self.sampling_weights is not None

    def with_effective_weights(self) -> "Rows":
        """Return a whole sample with any sampling weights scaled to add up to their effective sample size (Kish)."""
        if self.weights is None or self.sampling_weights is None:
            return self
        total, squares = self.processes.add_up([self.weights.sum(), self.weights @ self.sampling_weights])
        scale = total / squares if squares else 1.0
        return self.replace(weights=self.weights * scale, sampling_weights=self.sampling_weights * scale)

    def weighted(self, values: Tensor) -> Tensor:
        """Return per-subject values, (…, B), times the weights."""
        return values if self.weights is None else values * self.weights.to(values.dtype)

    def restricted(self, log_density: Tensor) -> Tensor:
        """Return per-class log densities, (L, …, B), with −∞ for the classes that a subject's label rules out."""
        if self.labels is None:
            return log_density
        classes = torch.arange(len(log_density), device=log_density.device).view(-1, *[1] * (log_density.ndim - 1))
        return torch.where((self.labels >= 0) & (self.labels != classes), -torch.inf, log_density)

    def chunks(self, size: int) -> Iterator["Rows"]:
        """Yield consecutive spans of rows. An empty sample has one, which is empty."""
        return (self[start : start + size] for start in range(0, max(len(self), 1), size))

    def tensors(self) -> dict[str, Any]:
        """Return the parts that are present, by name."""
        return {name: part for name in PARTS if (part := getattr(self, name)) is not None}

    def replace(self, **changes: Any) -> "Rows":
        """Return the rows with some attributes changed."""
        rows = object.__new__(Rows)
        vars(rows).update(vars(self), **changes)
        return rows

    def as_shard(self, processes: ProcessGroup) -> "Rows":
        """Return these rows as this process's part of the group's sample."""
        return self.replace(n_total=len(self), processes=processes, _n_in_all_shards=processes.total(len(self)))

    def _map(self, change: Callable[[Matrix], Matrix]) -> "Rows":
        return self.replace(**{name: change(part) for name, part in self.tensors().items()})


class TraceableRows(Rows, dict):  # type: ignore[misc]
    """Rows that are also a dict of their tensors, since Pyro's JIT can trace a dict, but no object of ours."""

    __hash__, __eq__, __ne__ = object.__hash__, object.__eq__, object.__ne__  # type: ignore[assignment]

    def __init__(self, rows: Rows | Mapping[str, Tensor]) -> None:
        rows = as_rows(rows)
        vars(self).update(vars(rows))
        dict.__init__(self, rows.tensors(), n_total=torch.tensor(rows.n_total, device="cpu"))

    def __getitem__(self, index: Any) -> Any:
        return dict.__getitem__(self, index) if isinstance(index, str) else super().__getitem__(index)

    def replace(self, **changes: Any) -> Rows:
        return TraceableRows(super().replace(**changes))


def as_rows(rows: Rows | Mapping[str, Any]) -> Rows:
    """Return `Rows` as they are, or rebuild them from the plain dict that the JIT makes of them."""
    return rows if isinstance(rows, Rows) else Rows(**{**rows, "n_total": int(rows["n_total"])})
