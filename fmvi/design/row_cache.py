"""Keep the responses of a stream while its curves are projected."""

from collections.abc import Iterator

import numpy as np
import torch

from fmvi._utils.errors import InputError
from fmvi._utils.memory import ArrayCache
from fmvi.data.data import UNKNOWN_LABEL, Data
from fmvi.data.scan import Scan, counted
from fmvi.data.stream import Stream, each_batch
from fmvi.design.encoder import Encoder
from fmvi.design.rows import Rows, as_rows
from fmvi.linalg.indexed import IndexedMatrix, dense_part


class RowCache:
    """Writes all of each batch's `Rows` but x, as `batches` hands the batch on."""

    def __init__(self, shard: Stream, encoder: Encoder, scan: Scan, cache: ArrayCache) -> None:
        self._shard, self._n_rows, self._encoder = shard, scan.n_own, encoder
        # The sample has every part that any batch has, and weights of its own.
        parts = _arrays_of(encoder.without_x(scan.sample))
        self._arrays = {
            name: cache.empty((scan.n_own, *part.shape[1:]), part.dtype)
            for name, part in parts.items()
            if name != "x" and (name != "weights" or scan.has_weights)
        }

    def batches(self) -> Iterator[Data]:
        """Read the shard."""
        row = 0
        for batch, parts in each_batch(self._shard, self._encode):
            if row + len(batch) > self._n_rows:
                break
            for name, array in self._arrays.items():
                array[row : row + len(batch)] = parts.get(name, UNKNOWN_LABEL)
            row += len(batch)
            if len(batch):
                yield batch
        else:
            if row == self._n_rows:
                return
        raise InputError("The stream gave other subjects on its second reading. Make it give the same ones each time.")

    def rows(self) -> Rows:
        """Return what was written, with no design columns."""
        arrays, design = dict(self._arrays), self._encoder.regression
        z = None if design is None else design.matrix(arrays.pop("z"), arrays.pop("levels", np.empty(0)))
        parts = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return as_rows(parts | {"x": torch.empty((self._n_rows, 0), device="cpu"), "z": z})

    def _encode(self, whole: Data) -> tuple[Data, dict[str, np.ndarray]]:
        batch = counted(whole)
        return batch, _arrays_of(self._encoder.without_x(batch))


def _arrays_of(rows: Rows) -> dict[str, np.ndarray]:
    levels = {"levels": rows.z.levels} if isinstance(rows.z, IndexedMatrix) else {}
    return {name: dense_part(part).numpy() for name, part in (rows.tensors() | levels).items()}
