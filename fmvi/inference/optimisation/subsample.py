"""Small samples that stand for a large one while restarts are compared."""

import numpy as np
import torch

from fmvi._utils.process_group import SINGLE_PROCESS, Replicas
from fmvi.data.sampling import GOLDEN
from fmvi.design.rows import Rows, as_rows
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import stacked

CANDIDATES = 16  # rows that are sorted, for each that is taken
MOST_LABELS = 256  # they only have to say which class is which


def subsample_of(rows: Rows, size: int) -> Rows:
    """Return about `size` rows as a whole sample, evenly spaced in the order of y so that each class has its share.

    A sample of up to twice that size is returned whole. Subjects with labels are added, since they say which class is
    which. Under DDP all processes get the same rows.
    """
    if rows.n_rows > 2 * size:
        local_size = round(size * float(rows.frequencies.sum()) / rows.n_subjects)  # this process's share
        rows = _spaced(rows, local_size, min(rows.n_subjects / rows.n_rows, 1.0))
    return gathered(rows)


def gathered(rows: Rows) -> Rows:
    """Return the rows of all processes, in each of them."""
    processes = rows.processes
    if processes.size == 1:
        return rows
    shards = processes.gather({name: part.clone() for name, part in rows.tensors().items()})
    whole = as_rows({name: stacked([shard[name] for shard in shards]) for name in shards[0]})
    return whole.replace(processes=Replicas(processes))


def _spaced(rows: Rows, size: int, weight: float) -> Rows:
    """Return `size` rows at even quantiles of y, and some labelled ones, all with the same `weight`."""
    y = rows.response.numpy()
    ranks = np.arange(size) + 0.5
    if rows.weights is None:
        count = CANDIDATES * size
        pool = np.arange(len(y)) if len(y) <= count else (np.arange(count) * GOLDEN % 1 * len(y)).astype(int)
        chosen = pool[np.argsort(y[pool])][(ranks * len(pool) / size).astype(int)]
    else:
        # Rows are taken in proportion to their weights, and then count alike.
        order = np.argsort(y)
        totals = rows.weights.numpy()[order].cumsum()
        chosen = order[np.searchsorted(totals, ranks * totals[-1] / size)]
    if rows.labels is not None:
        labelled = np.flatnonzero(rows.labels.numpy() >= 0)
        chosen = np.append(chosen, np.setdiff1d(labelled[:: len(labelled) // MOST_LABELS + 1], chosen))
    weights = None if weight == 1 else double(np.full(len(chosen), weight))
    return rows[torch.from_numpy(chosen)].replace(weights=weights).as_shard(SINGLE_PROCESS)
