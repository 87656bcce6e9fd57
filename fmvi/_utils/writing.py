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

OWNED = re.compile(r"\.partial-([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{12}")
UNOWNED = re.compile(r"\.partial[a-z0-9_]{8}|\.[0-9a-f]{32}\.partial")  # as earlier releases named theirs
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


def abandoned(folder: Path) -> list[Path]:
    """Return the work in progress that killed processes have left in a folder."""
    found = []
    with suppress(OSError):
        for path in folder.glob(".*partial*"):
            if (owned := OWNED.fullmatch(path.name)) and owned[1] == _machine():
                import psutil

                found += [] if psutil.pid_exists(int(owned[2])) else [path]
            elif owned:
                found += [path] if time.time() - path.stat().st_mtime > LONGEST_RUN else []
            elif UNOWNED.fullmatch(path.name):
                found.append(path)
    return found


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
