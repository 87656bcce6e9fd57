"""Sums within the independent units of a sample: its groups, or if it has none, its subjects."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fmvi._utils.process_group import ProcessGroup
from fmvi.design.rows import Rows

BLOCK_VALUES = 1 << 21  # units × columns
CHUNK_VALUES = 1 << 19  # rows × columns
FEWEST_UNITS = 256  # in a block, and rows in a chunk

Index = Tensor | slice
RowValues = Callable[[Index, Index], Tensor]  # from B rows, and their units' places in the block, to (B, m)


def group_sizes(rows: Rows) -> tuple[Tensor, Tensor]:
    """Return each row's place among the groups of all processes, (n,), and each group's weight."""
    assert rows.groups is not None
    own, distinct = pd.factorize(rows.groups.numpy())
    keys = np.unique(np.concatenate(rows.processes.gather(distinct)))
    places = torch.from_numpy(np.searchsorted(keys, distinct)[own])
    return places, rows.processes.add_up([torch.bincount(places, rows.frequencies, len(keys))])[0]


class Block(NamedTuple):
    """Some units, with this process's rows of them.

    Attributes:
        rows, places: the rows' positions, and each one's unit. Subjects are a slice, and have no places.
        counts: (units,) how many independent repeats each unit holds, or None for one each.
    """

    size: int
    rows: Index
    places: Tensor | None
    counts: Tensor | None
    chunk_rows: int
    processes: ProcessGroup

    def totals(self, values: RowValues) -> Tensor:
        """Return the sum of weighted `values` in one repeat of each unit, (units, m), in float64."""
        if self.places is None or isinstance(self.rows, slice):
            own = values(self.rows, slice(None)).double()
            return own if self.counts is None else own / self.counts[:, None]
        total = None
        for rows, places in zip(self.rows.split(self.chunk_rows), self.places.split(self.chunk_rows), strict=True):
            chunk = values(rows, places)
            # The rows are sorted by unit, so a chunk holds one run of units.
            first, last = (int(places[0]), int(places[-1]) + 1) if len(places) else (0, 0)
            total = chunk.new_zeros((self.size, chunk.shape[1]), dtype=torch.float64) if total is None else total
            total[first:last] += chunk.new_zeros((last - first, chunk.shape[1])).index_add_(0, places - first, chunk)
        return self.processes.add_up([total])[0]


class Units:
    """Gives the units a block at a time, so that memory does not grow with their number. A group may span processes.

    Attributes:
        count: how many there are in all.
        largest_share: the most of the sample's weight that one of them holds.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, weights = rows, rows.frequencies
        if rows.groups is None:
            self._counts = None if rows.weights is None else rows.repeats
            self.count, largest = rows.processes.total(float(rows.repeats.sum())), float((weights / rows.repeats).max())
        else:
            places, sizes = group_sizes(rows)
            self._codes, self._order = places.sort(stable=True)
            self.count, largest = len(sizes), float(sizes.max())
        self.largest_share = max(rows.processes.gather(largest)) / rows.n_subjects

    def blocks(self, width: int) -> Iterator[Block]:
        """Yield blocks that are sized for `width` values a unit. Under DDP all processes must take them together."""
        rows, chunk_rows = self._rows, max(CHUNK_VALUES // width, FEWEST_UNITS)
        if rows.groups is None:
            for span in (slice(start, start + chunk_rows) for start in range(0, len(rows), chunk_rows)):
                counts = None if self._counts is None else self._counts[span]
                yield Block(len(rows[span]), span, None, counts, chunk_rows, rows.processes)
            return
        edges = [*range(0, int(self.count), max(BLOCK_VALUES // width, FEWEST_UNITS)), int(self.count)]
        starts = np.searchsorted(self._codes.numpy(), edges)
        for first, last, span in zip(edges, edges[1:], map(slice, starts, starts[1:]), strict=False):
            yield Block(last - first, self._order[span], self._codes[span] - first, None, chunk_rows, rows.processes)

    def add_up(self, sums: list[Tensor]) -> list[Tensor]:
        """Turn sums over this process's blocks into sums over all units. Each process has already seen every group."""
        return self._rows.processes.add_up(sums) if self._rows.groups is None else sums
