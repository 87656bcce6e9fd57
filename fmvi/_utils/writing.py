"""Write files so that a failure leaves what was there before."""

import os
import platform
import re
import tempfile
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from fmvi._utils.errors import InputError

PARTIAL = re.compile(r"\.partial-(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{12}")
LONGEST_RUN = 7 * 86_400  # seconds, on another machine that shares the folder


@contextmanager
def atomically(path: str | PathLike[str], what: str) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` only once it is whole."""
    target = Path(path).resolve()
    partial = target.with_name(partial_name())
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot save {what} to {path}: it is a directory or a device. Choose another path.")
    for left in abandoned(target.parent):
        with suppress(OSError):
            left.unlink()
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot save {what} to {path}: {error.strerror}. Choose another path.") from error
    finally:
        if partial.exists():
            partial.unlink()


def partial_name() -> str:
    """Return a name for work in progress, which says whose it is."""
    return f".partial-{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:12]}"


def in_progress(folder: Path) -> list[Path]:
    """Return the files and folders that have a `partial_name`. No other is ever cleared away."""
    return [path for path in folder.glob(".partial-*") if PARTIAL.fullmatch(path.name)]


def abandoned(folder: Path) -> list[Path]:
    """Return the work in progress that killed processes have left in a folder."""
    with suppress(OSError):
        return [path for path in in_progress(folder) if _has_lost_its_writer(path)]
    return []


def _has_lost_its_writer(path: Path) -> bool:
    import psutil

    writer = PARTIAL.fullmatch(path.name)
    assert writer is not None
    if writer["machine"] == _machine():
        return not psutil.pid_exists(int(writer["process"]))
    return time.time() - path.stat().st_mtime > LONGEST_RUN


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def require_writable(folder: Path, what: str, n_bytes: int = 4) -> None:
    """Make the folder, and raise if a file of this size cannot be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(n_bytes))
    except OSError as error:
        raise InputError(f"Cannot write {what} to {folder}: {error.strerror}. Choose another folder.") from error
