"""Write files so that a failure leaves what was there before."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from fmvi._utils.errors import InputError


@contextmanager
def atomically(path: str | PathLike[str], what: str) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` only once it is whole."""
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot save {what} to {path}: it is a directory or a device. Choose another path.")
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


def require_writable(folder: Path, what: str, n_bytes: int = 4) -> None:
    """Make the folder, and raise if a file of this size cannot be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(n_bytes))
    except OSError as error:
        raise InputError(f"Cannot write {what} to {folder}: {error.strerror}. Choose another folder.") from error
