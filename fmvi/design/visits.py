"""The visits of some subjects, end to end and with no padding."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fmvi.data.records import runs

# The names of the columns. The last three are followed by an outcome's number.
OUTCOMES, EXPOSURE, CENSORED, ENTRY = "outcomes", "exposure", "censored", "entry"
REGRESSORS, COMMON, EFFECTS = "regressors", "common", "effects"


class Visits:
    """A table with a row for each of N visits, in which a subject's visits follow each other.

    Attributes:
        counts: (n,) how many visits each subject has. They stay on the CPU, so that slicing never waits for a device.
        columns: tensors by name, each with a first axis of N. `OUTCOMES` is (N, J), with NaN where one is unobserved.
    """

    def __init__(self, counts: Tensor, columns: Mapping[str, Tensor]) -> None:
        self.counts = counts
        self.columns = dict(columns)

    def __len__(self) -> int:
        return len(self.columns[OUTCOMES])

    @property
    def nbytes(self) -> int:
        """The size of its columns."""
        return sum(column.nbytes for column in self.columns.values())

    def of_subjects(self, index: slice | Tensor) -> "Visits":
        """Return the visits of some subjects. Those of neighbouring subjects are not copied."""
        index = index if isinstance(index, slice) else index.cpu()
        counts = self.counts[index]
        if isinstance(index, slice) and index.step in (None, 1):
            first = self._firsts[index][:1].sum()
            span = slice(int(first), int(first + counts.sum()))
            return Visits(counts, {name: column[span] for name, column in self.columns.items()})
        rows = torch.from_numpy(runs(self._firsts[index].numpy(), counts.numpy()))
        return Visits(counts, {name: column[rows] for name, column in self.columns.items()})

    def map(self, change: Callable[[Tensor], Tensor]) -> "Visits":
        """Return the visits with each column changed, such as by a move to a device."""
        return Visits(self.counts, {name: change(column) for name, column in self.columns.items()})

    def with_column(self, name: str, column: Tensor) -> "Visits":
        """Return the visits with one column replaced."""
        return Visits(self.counts, self.columns | {name: column})

    @cached_property
    def subject(self) -> Tensor | None:
        """Each visit's subject, (N,), or None if every subject has exactly one visit."""
        if (self.counts == 1).all():
            return None
        return torch.repeat_interleave(self.counts).to(self.columns[OUTCOMES].device, non_blocking=True)

    def padded(self, values: Tensor) -> Tensor:
        """Turn values for each visit, (…, N, J), into (…, n, T, J), with NaN after a subject's last visit.

        Pyro's plates and ArviZ's arrays need that form. Nothing else does.
        """
        table = values.new_full((*values.shape[:-2], *self.is_visit.shape, values.shape[-1]), torch.nan)
        table[..., self.is_visit, :] = values
        return table

    @property
    def is_visit(self) -> Tensor:
        """Which entries of the `padded` form are visits, (n, T)."""
        return torch.arange(np.max(self.counts.numpy(), initial=1), device="cpu") < self.counts[:, None]

    @cached_property
    def _firsts(self) -> Tensor:
        return self.counts.cumsum(0) - self.counts
