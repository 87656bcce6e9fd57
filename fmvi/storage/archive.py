"""The saved file: a zip of one JSON document and the arrays that it points to. It holds no pickle."""

import json
import math
import zipfile
from functools import cache, partial
from os import PathLike
from typing import BinaryIO

import numpy as np

from fmvi._utils.errors import InputError
from fmvi._utils.memory import require_memory
from fmvi._utils.writing import atomically
from fmvi.storage.migrations import MIGRATIONS, State

FORMAT_VERSION = 6
DOCUMENT = "fit.json"
SHAPES = "shapes.json"  # of the arrays as they were saved. Earlier releases wrote none, and ignore it.
ARRAY_KEY = "$array"
MAX_UNPACKED_BYTES = 16 << 30


def write(path: str | PathLike[str], state: State) -> None:
    """Write atomically: after any failure, `path` holds what it held before."""
    with atomically(path, "the fit") as file:
        write_to(file, state)


def write_to(file: BinaryIO, state: State) -> None:
    """Write to an open file."""
    arrays: dict[str, np.ndarray] = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = array
        return {ARRAY_KEY: name}

    document = json.dumps({"format": "fmvi", "version": FORMAT_VERSION, "fit": state}, default=set_aside, indent=1)
    with zipfile.ZipFile(file, "w") as archive:
        # A ZipInfo has a fixed date, so the same fit gives the same bytes.
        archive.writestr(zipfile.ZipInfo(DOCUMENT), document)
        archive.writestr(
            zipfile.ZipInfo(SHAPES), json.dumps({name: _described(array) for name, array in arrays.items()})
        )
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | PathLike[str]) -> State:
    """Return the state that `write` was given, in the present format."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot open the saved fit {path}: {error.strerror}.") from error
    return read_from(file, path)


def read_from(file: BinaryIO, path: str | PathLike[str]) -> State:
    """Read an open file, and close it. Messages call it `path`."""
    try:
        with file, zipfile.ZipFile(file) as archive:
            _check_size(archive, path)
            if (corrupt := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"{corrupt} fails its checksum")
            shapes = json.loads(archive.read(SHAPES)) if SHAPES in archive.namelist() else {}
            fetch = cache(partial(_read_array, archive, shapes))
            document = json.loads(
                archive.read(DOCUMENT),
                object_hook=lambda node: fetch(node[ARRAY_KEY]) if node.keys() == {ARRAY_KEY} else node,
            )
        version, state = int(document["version"]), document["fit"]
        for earlier in range(version, FORMAT_VERSION):
            state = MIGRATIONS[earlier](state)
    except InputError:
        raise
    except Exception as error:  # damaged bytes, or a wrong document, can raise nearly anything
        raise damaged(path, error) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this fmvi reads up to {FORMAT_VERSION}. Upgrade fmvi."
        )
    return state


def _check_size(archive: zipfile.ZipFile, path: str | PathLike[str]) -> None:
    n_bytes = sum(member.file_size for member in archive.infolist())
    if n_bytes > MAX_UNPACKED_BYTES:
        raise InputError(f"{path} unpacks to over {MAX_UNPACKED_BYTES / 2**30:g} GiB, the limit for a saved fit.")
    require_memory(n_bytes, f"Opening {path}", "Open it on a larger machine.")


def _described(array: np.ndarray) -> dict[str, object]:
    n_nan = int((~np.isfinite(array)).sum()) if array.dtype.kind == "f" else 0
    return {"shape": [*array.shape], "kind": array.dtype.kind, "not finite": n_nan}


def _read_array(archive: zipfile.ZipFile, shapes: State, name: str) -> np.ndarray:
    """NumPy sets memory aside for the shape that a header claims, so that is checked first."""
    with archive.open(name) as member:
        is_short = np.lib.format.read_magic(member) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0)(
            member
        )
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise ValueError(f"{name} is shorter than its shape")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
    if name in shapes and _described(array) != shapes[name]:
        raise ValueError(f"{name} has {_described(array)}, but was saved with {shapes[name]}")
    return array


def damaged(path: str | PathLike[str], cause: Exception) -> InputError:
    """Return the error for a file that is not a whole saved fit."""
    return InputError(f"{path} is truncated, damaged or not a saved fit ({cause}). Copy it again, or fit again.")
