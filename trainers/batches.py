"""What each epoch is made of."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from fmvi.errors import whole_number
from fmvi.model.rows import Rows

BATCH_ROWS = 4096
BATCH_ROWS_A_COLUMN = 8
STEPS_AN_EPOCH = 16  # more and smaller steps cost overhead, and end no nearer the optimum
LARGEST_BATCH = 65536


class Batches:
    """Shuffled minibatches of nearly equal size, each fetched by one indexing call.

    It has no length, so Lightning lets epochs differ.

    Args:
        batch_size: the most rows in a batch. By default a sample of up to two batches is not split.
        minibatch_epochs: after this many epochs, each is one batch of the whole sample.
    """

    def __init__(
        self, rows: Rows, batch_size: int | None, rng: np.random.Generator, minibatch_epochs: float = math.inf
    ) -> None:
        if batch_size is None:
            share = min(math.ceil(len(rows) / STEPS_AN_EPOCH), LARGEST_BATCH)
            batch_size = max(BATCH_ROWS, BATCH_ROWS_A_COLUMN * rows.x.shape[1], share)
            batch_size = batch_size if len(rows) > 2 * batch_size else len(rows)
        self.rows = rows
        self.per_epoch = math.ceil(len(rows) / whole_number(batch_size, "batch_size", least=1))
        self._rng = rng
        self._minibatch_epochs_left = minibatch_epochs

    def __iter__(self) -> Iterator[Rows]:
        if self.per_epoch == 1 or self._minibatch_epochs_left <= 0:
            yield self.rows
            return
        self._minibatch_epochs_left -= 1
        for index in torch.from_numpy(self._rng.permutation(len(self.rows))).tensor_split(self.per_epoch):
            yield self.rows[index]
