"""The tensors that models and guides are called with."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.design.visits import Visits
from fmvi.linalg.indexed import Matrix

PARTS = ("x", "y", "weights", "exposure", "z", "labels", "groups", "sampling_weights")
VISIT_COUNTS, OF_VISITS = "visit counts", "visits' "  # the name and the prefix that `Rows.tensors` gives the visits
RESPONSE_PARTS = {"y", "exposure", "z", "visits"}
# The chunks of a sample with more rows, or more bytes of visits, keep no memo. It would be about as large again.
REMEMBERED_ROWS, REMEMBERED_BYTES = 1 << 18, 1 << 24

Result = TypeVar("Result")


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
        visits: if a subject may have several visits or outcomes, or a censored time, these hold its responses. Then y
            only sorts the subjects.
        extras: any further tensors by name, each with a first axis of B. A minibatch has its own rows of them.
        processes: those that hold the sample between them.
        memo: what a model has worked out from these rows' responses, and will need again in its next pass.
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
        visits: Visits | None = None,
        extras: Mapping[str, Tensor] | None = None,
        indices: Tensor | None = None,
    ) -> None:
        self.extras, self._indices = dict(extras or {}), range(len(x)) if indices is None else indices
        for name, part in self.extras.items():
            if name in (*PARTS, "n_total", "indices") or not isinstance(part, Tensor) or part.shape[:1] != (len(x),):
                raise InputError(f"extras[{name!r}] must be a tensor with {len(x):,} rows, and a name of its own.")
        self.x = x
        self.y = y
        self.n_total = len(x) if n_total is None else n_total
        self.weights = weights
        self.exposure = exposure
        self.z = z
        self.labels = labels
        self.groups = groups
        self.sampling_weights = sampling_weights
        self.visits = visits
        self.memo: dict[Any, Any] = {}

    def __len__(self) -> int:
        return self.x.shape[0]

    def __getitem__(self, index: slice | Tensor) -> "Rows":
        """Return a minibatch that stands for the same sample."""
        if isinstance(index, slice):
            rows = self._map(lambda part: part[index], lambda visits: visits.of_subjects(index))
            rows._indices = self._indices[index]
            if rows.n_total <= REMEMBERED_ROWS and (self.visits is None or self.visits.nbytes <= REMEMBERED_BYTES):
                rows.memo = self._memo_of(index)
            return rows
        index = torch.as_tensor(index, device=getattr(index, "device", "cpu"))
        index = index.nonzero()[:, 0] if index.dtype == torch.bool else index.long()
        rows = self._map(
            lambda part: part.index_select(0, _moved(index, part.device)), lambda visits: visits.of_subjects(index)
        )
        own = self._indices
        rows._indices = own.start + own.step * index if isinstance(own, range) else own[_moved(index, own.device)]
        return rows

    def to(self, device: Any, **options: Any) -> "Rows":
        """Return the rows on another device."""
        if isinstance(device, str | torch.device) and torch.device(device).type == "cpu":
            options.pop("non_blocking", None)  # the host would read the copy before it has arrived
        rows = self._map(lambda part: part.to(device, **options))
        return rows.replace(memo=self.memo) if rows.x is self.x and rows.y is self.y else rows

    def chunks_on(self, device: torch.device, size: int) -> Iterator["Rows"]:
        """Yield `chunks` on a device. Each is sent from pinned memory, while the one before it is worked on."""
        if self.x.device == device:
            yield from self.chunks(size)
            return
        is_pinned = self.x.device.type == "cpu" and device.type == "cuda" and torch.cuda.is_available()
        chunks = (chunk._map(lambda part: part.pin_memory()) if is_pinned else chunk for chunk in self.chunks(size))
        sent = (chunk.to(device, non_blocking=True) for chunk in chunks)
        yield from (chunk for chunk, _ in itertools.pairwise(itertools.chain(sent, [None])) if chunk is not None)

    @property
    def indices(self) -> Tensor:
        """Each row's position in the whole sample, (B,)."""
        own, device = self._indices, self.x.device
        return torch.arange(own.start, own.stop, own.step, device=device) if isinstance(own, range) else own.to(device)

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
        """Return the parts that are present, the extras and any visits' columns, by name. `as_rows` inverts it."""
        tensors = self._parts() | self.extras
        if self.visits is not None:
            tensors[VISIT_COUNTS] = self.visits.counts
            tensors |= {OF_VISITS + name: column for name, column in self.visits.columns.items()}
        return tensors

    def remembered(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """Return the result of some work on the responses, which is done only once for these rows."""
        if torch.is_inference_mode_enabled():  # a later pass could not differentiate through its tensors
            return work()
        if key not in self.memo:
            self.memo[key] = work()
        return self.memo[key]

    def replace(self, **changes: Any) -> "Rows":
        """Return the rows with some attributes changed."""
        rows = object.__new__(Rows)
        vars(rows).update(vars(self), **changes)
        if changes.keys() & RESPONSE_PARTS:
            rows.memo = {}
        return rows

    def share_of(self, processes: ProcessGroup) -> "Rows":
        """Return this process's share of a whole sample."""
        if processes.size == 1:
            return self
        first, last = (len(self) * rank // processes.size for rank in (processes.rank, processes.rank + 1))
        return self[first:last].as_shard(processes)

    def as_shard(self, processes: ProcessGroup) -> "Rows":
        """Return these rows as this process's part of the group's sample."""
        return self.replace(n_total=len(self), processes=processes, _n_in_all_shards=processes.total(len(self)))

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in PARTS if getattr(self, name) is not None}

    def _map(self, change: Callable[[Any], Any], of_visits: Callable[[Visits], Visits] | None = None) -> "Rows":
        """Change every tensor. The visits' rows are not the subjects', so a selection has its own way for them."""
        parts = {name: change(part) for name, part in self._parts().items()}
        visits = self.visits
        if visits is not None:
            visits = visits.map(change) if of_visits is None else of_visits(visits)
        return self.replace(**parts, visits=visits, extras={name: change(part) for name, part in self.extras.items()})

    def _memo_of(self, span: slice) -> dict[Any, Any]:
        """Return the memo of a span of the rows, which is the same whenever that span is taken."""
        positions = range(len(self))[span]
        return self.memo if len(positions) == len(self) else self.memo.setdefault(positions, {})


def _moved(index: Tensor, device: torch.device) -> Tensor:
    return index.to(device, non_blocking=device.type != "cpu")


class TraceableRows(Rows, dict):  # type: ignore[misc]
    """Rows that are also a dict of their tensors, since Pyro's JIT can trace a dict, but no object of ours."""

    __hash__, __eq__, __ne__ = object.__hash__, object.__eq__, object.__ne__  # type: ignore[assignment]

    def __init__(self, rows: Rows | Mapping[str, Tensor]) -> None:
        rows = as_rows(rows)
        vars(self).update(vars(rows))
        dict.__init__(self, rows.tensors(), n_total=torch.tensor(rows.n_total, device="cpu"), indices=rows.indices)

    def __getitem__(self, index: Any) -> Any:
        return dict.__getitem__(self, index) if isinstance(index, str) else TraceableRows(super().__getitem__(index))

    def replace(self, **changes: Any) -> Rows:
        return TraceableRows(super().replace(**changes))


def as_rows(rows: Rows | Mapping[str, Any]) -> Rows:
    """Return `Rows` as they are, or build them from a dict of their `tensors`, such as the JIT makes of them."""
    if isinstance(rows, Rows):
        return rows
    known = {name: part for name, part in rows.items() if name in (*PARTS, "indices")}
    extras = {name: part for name, part in rows.items() if name not in (*known, "n_total")}
    if VISIT_COUNTS in extras:
        columns = {name.removeprefix(OF_VISITS): extras.pop(name) for name in rows if name.startswith(OF_VISITS)}
        known["visits"] = Visits(extras.pop(VISIT_COUNTS).cpu(), columns)
    return Rows(**known, n_total=int(rows["n_total"]) if "n_total" in rows else None, extras=extras)
