"""What each epoch is made of."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import torch
from torch.utils.data import DataLoader

from fmvi._utils.errors import InputError, whole_number
from fmvi._utils.process_group import ProcessGroup
from fmvi.data.data import Data
from fmvi.data.records import by_subject
from fmvi.data.sampling import GOLDEN
from fmvi.data.stream import Stream, each_batch
from fmvi.design.rows import Rows, as_rows
from fmvi.linalg.indexed import dense_part

BATCH_ROWS = 4096
BATCH_ROWS_A_COLUMN = 8
STEPS_AN_EPOCH = 32  # more and smaller steps cost more in overhead than they gain
LARGEST_BATCH = 65536
SINGLE_ROWS_UP_TO = 1 << 26  # values of a design. A larger one, which may be on disk, is read in runs of rows.
RUNS_A_BATCH = 512


class Batches:
    """Minibatches, each fetched by one indexing call.

    With S hands to an epoch, every S neighbouring rows are dealt one to each, from a random first hand. So each hand
    spans the whole sample, and one that is sorted trains as well as one that is shuffled. A batch is one hand or more.
    An epoch follows from the number of steps taken, so a checkpoint needs no more than that number.

    Args:
        batch_size: the most rows in a batch, over all processes. By default a sample of up to two is not split.
        minibatch_epochs: after this many epochs, each is one batch of the whole sample.
        growth: with no `batch_size`, batches start small, and each has this share of the epoch's earlier rows.
            Those of a design that is read in runs do not, since small hands would make the runs short.

    Attributes:
        plate_size: how many subjects a batch stands for in a Pyro loss, which DDP averages over the processes. It is
            the sample's size if their shards are alike. Otherwise a larger shard's batch counts for more.
    """

    def __init__(
        self,
        rows: Rows,
        batch_size: int | None,
        seed: int,
        minibatch_epochs: float = math.inf,
        growth: float = 0.0,
    ) -> None:
        shards = rows.processes.gather(len(rows))
        # Lightning would convert the values of `TraceableRows`, as it does those of any dict.
        self.rows, self.n_rows = Rows.replace(rows), sum(shards)
        self.plate_size = self.n_rows if np.ptp(shards) <= 1 else len(rows) * len(shards)
        may_grow = batch_size is None and self.n_rows * dense_part(rows.x).shape[1] <= SINGLE_ROWS_UP_TO
        self.growth, largest = growth * may_grow, LARGEST_BATCH * len(shards)
        if batch_size is None:
            share = 0 if self.growth else min(math.ceil(self.n_rows / STEPS_AN_EPOCH), largest)
            batch_size = max(BATCH_ROWS, BATCH_ROWS_A_COLUMN * dense_part(rows.x).shape[1], share)
            batch_size = batch_size if self.n_rows > 2 * batch_size else self.n_rows
        n_hands = min(math.ceil(self.n_rows / whole_number(batch_size, "batch_size", least=1)), *shards)
        self._dealt = _hands_dealt(n_hands, self.growth, largest // batch_size)
        self.per_epoch = len(self._dealt) - 1
        self.minibatch_epochs = minibatch_epochs if self.per_epoch > 1 else 0
        self._seed = [int(np.random.default_rng(seed).integers(1 << 62)), rows.processes.rank]

    @property
    def minibatch_steps(self) -> float:
        """How many steps take a minibatch, before each takes the whole sample."""
        return self.minibatch_epochs * self.per_epoch

    def share(self, step: int) -> float:
        """Return about what share of the sample a step's minibatch has."""
        place = step % self.per_epoch
        return (self._dealt[place + 1] - self._dealt[place]) / self._dealt[-1]

    def size_in_all_processes(self, batch: Rows, step: int) -> int:
        """Return how many rows a step takes, of which `batch` is this process's part."""
        if batch.processes.size == 1:
            return len(batch)
        return self.n_rows if len(batch) == len(self.rows) else round(self.share(step) * self.n_rows)

    def passes(self, n_steps: int) -> float:
        """Return how many times over some minibatches have seen the sample."""
        epochs, rest = divmod(n_steps, self.per_epoch)
        return epochs + self._dealt[rest] / self._dealt[-1]

    def epoch_of(self, step: int) -> int:
        """Return the number of the pass that a step belongs to."""
        whole_steps = step - self.minibatch_steps
        return step // self.per_epoch if whole_steps < 0 else int(self.minibatch_epochs + whole_steps)

    def rest_of_epoch(self, step: int) -> Iterator[Rows]:
        """Yield this step's batch, and the later ones of its epoch."""
        epoch, first = divmod(step, self.per_epoch)
        if epoch >= self.minibatch_epochs:
            yield self.rows
            return
        n, count = len(self.rows), self._dealt[-1]
        run = max(n // count // RUNS_A_BATCH, 1) if self.rows.x.numel() > SINGLE_ROWS_UP_TO else 1
        groups = np.arange(0, math.ceil(n / run), count)
        turns = np.random.default_rng([*self._seed, epoch]).integers(count, size=len(groups))
        # Neighbouring rows may be alike, so a batch's hands lie far apart.
        hands = np.argsort(np.arange(count) * GOLDEN % 1) if self.growth else np.arange(count)
        for start, stop in itertools.pairwise(self._dealt[first:]):
            runs = groups[:, None] + (turns[:, None] + np.sort(hands[start:stop])) % count
            index = (runs[..., None] * run + np.arange(run)).ravel()
            yield self.rows[torch.from_numpy(index[index < n])]


def _hands_dealt(n_hands: int, growth: float, most: int) -> list[int]:
    """Return how many hands have been dealt before each batch of an epoch, and after the last."""
    dealt = [0]
    while dealt[-1] < n_hands:
        dealt.append(min(dealt[-1] + max(min(round(growth * dealt[-1]), most), 1), n_hands))
    return dealt


class LoadedBatches(Batches):
    """The batches of the user's `DataLoader`. Under DDP, the processes take them in turn."""

    def __init__(self, loader: DataLoader, processes: ProcessGroup) -> None:
        try:
            self.n_rows, self.per_epoch = len(loader.dataset), len(loader) // processes.size  # type: ignore[arg-type]
        except TypeError as error:
            raise InputError("The DataLoader's dataset needs a length, to scale each batch up to it.") from error
        if not self.per_epoch:
            raise InputError(f"The DataLoader has {len(loader)} batches, but each device needs one. Make them smaller.")
        self._loader, self.minibatch_epochs, self.growth = loader, math.inf, 0.0
        self._dealt = [*range(self.per_epoch + 1)]
        self.plate_size = self.n_rows
        # Rows with no columns stand for this process's share.
        self.rows = Rows(torch.empty((self.n_rows, 0), device="cpu")).share_of(processes)

    def rest_of_epoch(self, step: int) -> Iterator[Rows]:
        processes = self.rows.processes
        first = step % self.per_epoch * processes.size + processes.rank
        for batch in itertools.islice(self._loader, first, self.per_epoch * processes.size, processes.size):
            parts = (
                dict(zip("xy", batch, strict=False)) if isinstance(batch, list | tuple) and len(batch) < 3 else batch
            )
            if not isinstance(parts, Rows) and not (isinstance(parts, Mapping) and "x" in parts):
                raise InputError('Each batch of the DataLoader must be (x, y), or a dict with "x". Make it a dict.')
            yield Rows.replace(as_rows(parts), n_total=self.n_rows, processes=processes)


class Loader:
    """What Lightning iterates over in each epoch. It has no length, so that epochs may differ."""

    def __init__(self, batches: Batches, steps_taken: Callable[[], int]) -> None:
        self._batches, self._steps_taken = batches, steps_taken

    def __iter__(self) -> Iterator[Rows]:
        return self._batches.rest_of_epoch(self._steps_taken())


class SubjectLoader:
    """Subjects in batches, for `Trainer.validate` and `Trainer.predict`."""

    def __init__(self, subjects: Data | Stream | Rows, batch_size: int = 4096) -> None:
        self._subjects = subjects
        self._size = whole_number(batch_size, "batch_size", least=1)

    def __iter__(self) -> Iterator[Data | Rows]:
        subjects = self._subjects
        if isinstance(subjects, Rows):
            yield from Rows.replace(subjects).chunks(self._size)  # Lightning would take `TraceableRows` apart
            return
        for part in each_batch(subjects, lambda batch: batch if batch.subjects is None else by_subject(batch)):
            for start in range(0, len(part), self._size):
                yield part[start : start + self._size]
