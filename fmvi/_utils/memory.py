"""Where large arrays go, and the refusal of those that would not fit."""

import math
import os
import tempfile
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError

UNCHECKED_BYTES = 1 << 26
CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def available_bytes() -> int:
    """Return the memory that this process may still take, within any container's limit."""
    import psutil

    texts = [path.read_text().strip() for path in CONTAINER_LIMITS if os.access(path, os.R_OK)]
    return min([psutil.virtual_memory().available, *(int(text) for text in texts if text.isdigit())])


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if `what` would not fit."""
    if n_bytes > UNCHECKED_BYTES and n_bytes > (available := available_bytes()):
        raise InputError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB is free. {remedy}"
        )


@dataclass(frozen=True)
class ArrayCache:
    """Makes arrays with a row for each subject: in memory, or in nameless files that vanish with them."""

    cache_dir: str | PathLike[str] | None = None

    def check(self, n_rows: int, n_columns: int, itemsize: int = 4) -> None:
        """Raise if a design of this size would not fit in memory, and is meant to."""
        if self.cache_dir is None:
            what = f"A design of {n_rows:,} subjects and {n_columns:,} columns"
            require_memory(
                n_rows * n_columns * itemsize, what, f"Keep it on disk with {Remedy('cache_dir', 'some/folder')}."
            )

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Return an array whose values are yet to be written."""
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        if self.cache_dir is None or not n_bytes:
            self.check(shape[0], math.prod(shape[1:]), np.dtype(dtype).itemsize)
            return np.empty(shape, dtype)
        try:
            Path(self.cache_dir).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.cache_dir) as file:
                if hasattr(os, "posix_fallocate"):
                    # Otherwise a full disk would kill the process at some later write.
                    os.posix_fallocate(file.fileno(), 0, n_bytes)
                return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
        except OSError as error:
            raise InputError(
                f"Cannot put {n_bytes / 1e9:,.1f} GB in {self.cache_dir}: {error.strerror}. Choose another cache_dir."
            ) from error


IN_MEMORY = ArrayCache()
