"""The saved file: a zip of one JSON document and the arrays that it points to. It holds no pickle."""

import json
import os
import tempfile
import uuid
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fmvi.design.term import State
from fmvi.errors import InputError
from fmvi.results.migrations import MIGRATIONS

FORMAT_VERSION = 2
DOCUMENT = "fit.json"
ARRAY_KEY = "$array"
# What zipfile, json and NumPy raise on damaged bytes, and what a wrong document makes the rebuilding raise.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, TypeError, RuntimeError)


def write(path: str | PathLike[str], state: State) -> None:
    """Write atomically: after any failure, `path` holds what it held before."""
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    arrays: dict[str, np.ndarray] = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = array
        return {ARRAY_KEY: name}

    document = json.dumps({"format": "fmvi", "version": FORMAT_VERSION, "fit": state}, default=set_aside, indent=1)
    try:
        with partial.open("xb") as file:
            # A ZipInfo has a fixed date, so the same fit gives the same bytes.
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(DOCUMENT), document)
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot save the fit to {path}: {error.strerror}. Choose another path.") from error
    finally:
        if partial.exists():
            partial.unlink()


def require_writable(folder: Path, what: str) -> None:
    """Make the folder, and raise if no file can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"fmvi")
    except OSError as error:
        raise InputError(f"Cannot write {what} to {folder}: {error.strerror}. Choose another folder.") from error


def read(path: str | PathLike[str]) -> State:
    """Return the state that `write` was given, in the present format."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot open the saved fit {path}: {error.strerror}.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            if (corrupt := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"{corrupt} fails its checksum")

            def fetch(node: dict[str, Any]) -> Any:
                if node.keys() != {ARRAY_KEY}:
                    return node
                with archive.open(node[ARRAY_KEY]) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            document = json.loads(archive.read(DOCUMENT), object_hook=fetch)
        version, state = int(document["version"]), document["fit"]
        for earlier in range(version, FORMAT_VERSION):
            state = MIGRATIONS[earlier](state)
    except DAMAGE as error:
        raise damaged(path, error) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this fmvi reads up to {FORMAT_VERSION}. Upgrade fmvi."
        )
    return state


def damaged(path: str | PathLike[str], cause: Exception) -> InputError:
    """Return the error for a file that is not a whole saved fit."""
    return InputError(f"{path} is truncated, damaged or not a saved fit ({cause}). Copy it again, or fit again.")
