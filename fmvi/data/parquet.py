"""Parquet files as a stream, in which each row group can be read alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fmvi._utils.errors import InputError, look_up
from fmvi.data.arrays import as_numbers
from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.data.datasets import parquet_files
from fmvi.data.name_times import in_time_order
from fmvi.data.wide import listed, matching_columns

BATCH_VALUES = 1 << 22
BUFFER_BYTES = 1 << 16


@dataclass(frozen=True)
class Layout:
    """Which columns make which part of `Data`. A curve has its columns, and its grid if that is known."""

    vectors: dict[str, str]
    outcomes: list[str]
    scalars: list[str]
    curves: dict[str, tuple[list[str], Any]]

    @property
    def columns(self) -> list[str]:
        """All that are read."""
        of_curves = (column for columns, _ in self.curves.values() for column in columns)
        return list(dict.fromkeys([*self.vectors.values(), *self.outcomes, *self.scalars, *of_curves]))

    def read(self, path: Path, group: int, keys: Mapping[str, Any]) -> Iterator[Data]:
        """Yield one row group. `keys` are the values of the columns that its folders' names hold."""
        with _opened(path) as file:
            sizes, wanted = file.metadata.row_group(group), set(self.columns)
            chunks = (sizes.column(position) for position in range(sizes.num_columns))
            n_values = sum(c.num_values for c in chunks if c.path_in_schema.split(".list.")[0] in wanted)
            size = max(BATCH_VALUES * sizes.num_rows // max(n_values, 1), 1)
            for batch in file.iter_batches(size, [group], [name for name in self.columns if name not in keys]):
                for name in wanted & keys.keys():
                    batch = batch.append_column(name, pa.repeat(keys[name], len(batch)))
                parts = {part: batch[name].to_pandas() for part, name in self.vectors.items()}
                parts |= {"y": {name: batch[name].to_pandas() for name in self.outcomes}} if self.outcomes else {}
                yield Data(
                    scalars={name: batch[name].to_pandas() for name in self.scalars},
                    curves={name: _curves(batch, *curve) for name, curve in self.curves.items()},
                    **parts,
                )


def read_parquet(
    paths: Any,
    vectors: Mapping[str, str | Sequence[str] | None],
    scalars: Sequence[str],
    curves: Mapping[str, str | Sequence[str]],
    grids: Mapping[str, Any],
) -> list[tuple[Callable[[], Iterator[Data]], int]]:
    """Return each row group's reader and its number of rows. The arguments are those of `Stream.from_parquet`."""
    given = [Path(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    if not (files := [file for path in given for file in parquet_files(path)]):
        raise InputError(f"There is no Parquet file in {listed([str(path) for path in given])}.")
    for name in grids:
        look_up(curves, name, "curve in grids:")
    groups: list[tuple[Callable[[], Iterator[Data]], int]] = []
    for path, keys in files:
        with _opened(path) as file:
            keys = {name: value for name, value in keys.items() if name not in file.schema_arrow.names}
            names = [*file.schema_arrow.names, *keys]
            layout = Layout(
                {part: name for part, name in vectors.items() if isinstance(name, str)},
                [] if isinstance(y := vectors["y"], str) else [*(y or ())],
                [scalars] if isinstance(scalars, str) else list(scalars),
                {name: _find(columns, grids.get(name), names) for name, columns in curves.items()},
            )
            if absent := [name for name in layout.columns if name not in names]:
                raise InputError(f"{path} has no column {absent[0]!r}. Its columns are {listed(names)}.")
            for group in range(file.num_row_groups):
                groups.append((partial(layout.read, path, group, keys), file.metadata.row_group(group).num_rows))
    return groups


def _find(columns: str | Sequence[str], grid: Any, names: list[str]) -> tuple[list[str], Any]:
    if isinstance(columns, str) and columns in names:
        return [columns], grid
    found = matching_columns(columns, names) if isinstance(columns, str) else list(columns)
    if not isinstance(columns, str) and grid is not None:
        return found, grid
    return in_time_order(found, columns.split("*")[0] if isinstance(columns, str) else "", grid)


def _curves(batch: Any, columns: list[str], grid: Any) -> Curves:
    first = batch[columns[0]]
    if not pa.types.is_nested(first.type):
        arrays = [as_numbers(batch[name].to_numpy(zero_copy_only=False), f"Column {name!r}") for name in columns]
        return Curves(np.column_stack(arrays), grid)
    return list_curves(first, columns[0], grid)


def list_curves(lists: Any, name: str, grid: Any) -> Curves:
    """Return a column that holds a list for each subject."""
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    values = as_numbers(lists.flatten().to_numpy(zero_copy_only=False), f"Column {name!r}")
    width = max(int(lengths.max(initial=1)) if grid is None else len(grid), 1)
    if (lengths == width).all():
        return Curves(values.reshape(len(lists), width), grid)
    if lengths.max() > width:
        raise InputError(f"Column {name!r} has {lengths.max()} values at row {lengths.argmax()}, but {width} times.")
    # A short list is a record that ended early.
    padded = np.full((len(lists), width), np.nan)
    padded[np.arange(width) < lengths[:, None]] = values
    return Curves(padded, grid)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with pq.ParquetFile(path, buffer_size=BUFFER_BYTES, pre_buffer=False) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path} as Parquet: {error}") from error
