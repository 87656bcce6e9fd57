"""Where large arrays go, and the refusal of those that would not fit."""

import math
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError

UNCHECKED_BYTES = 1 << 26
OWN_CGROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files of a cgroup's limit and its use, and the entry of memory.stat that could be freed, in versions 2 and 1.
CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_bytes() -> int:
    """Return the memory that this process may still take, within the limits of any container or job."""
    import psutil

    return min([psutil.virtual_memory().available, *_room_in_cgroups()])


def _room_in_cgroups() -> Iterator[int]:
    """Yield what is left in this process's cgroup, and in each that holds it. Slurm sets its limit some levels up."""
    own = {part[1]: part[2] for line in _text(OWN_CGROUPS).splitlines() if len(part := line.split(":", 2)) == 3}
    for controller, (limit_file, use_file, spare) in CGROUP_FILES.items():
        path = next((path for names, path in own.items() if controller in names.split(",")), "/")
        start = Path(path.lstrip("/"))
        for folder in (CGROUPS / controller / each for each in (start, *start.parents)):
            if (limit := _text(folder / limit_file)).isdigit():
                freed = re.search(rf"^{spare} (\d+)", _text(folder / "memory.stat"), re.MULTILINE)
                yield max(int(limit) - max(int(_text(folder / use_file) or 0) - (int(freed[1]) if freed else 0), 0), 0)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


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
