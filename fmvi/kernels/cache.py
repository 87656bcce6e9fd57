"""Where compiled kernels are kept, and the process that fills that folder while the first fits run without them.

`FMVI_KERNELS` changes this: "wait" compiles each kernel when it is first needed, and "off" uses none that is optional.
"""

import functools
import hashlib
import os
import subprocess
import sys
import threading
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from fmvi._utils.errors import look_up

SOURCES = Path(__file__).parent
FILLED, LOCK = "filled", "lock"

_is_ready: bool | None = None


def is_ready() -> bool:
    """Say whether kernels run compiled. The answer changes only in `look_again`, so never within a fit."""
    return look_again() if _is_ready is None else _is_ready


def look_again() -> bool:
    """See whether the cache has been filled by now, and if not, have that begun."""
    global _is_ready
    if not _is_ready:
        modes = {"auto": None, "wait": True, "off": False}
        _is_ready = look_up(modes, os.environ.get("FMVI_KERNELS") or "auto", "value of FMVI_KERNELS")
    if _is_ready is None:
        _is_ready = (place := folder()) is not None and (place / FILLED).exists()
        if not _is_ready and place is not None:
            _fill_in_background()
    return _is_ready


def wait_from_now_on() -> None:
    """Compile each kernel when it is first needed."""
    global _is_ready
    _is_ready = True


@functools.cache
def folder() -> Path | None:
    """Return the folder for this code on this kind of processor, or None if there is none that can be written."""
    chosen, home = os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = f"fmvi-{_digest(str(SOURCES), sys.prefix, _processor())}/{_digest(*_versions())}"
    for parent in [Path(chosen)] if chosen else [SOURCES / "__pycache__", Path(home)]:
        with suppress(OSError):
            (parent / name).mkdir(parents=True, exist_ok=True)
            if os.access(parent / name, os.W_OK):
                return parent / name
    return None


@functools.cache
def _fill_in_background() -> None:
    """It has a process group of its own, so that it outlives a short command and is spared that command's Ctrl-C."""
    from filelock import FileLock

    place = folder()
    assert place is not None
    if getattr(sys, "frozen", False):
        return
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OMP_NUM_THREADS": "1"}
    command, nowhere = [sys.executable, "-m", "fmvi.compiling"], subprocess.DEVNULL
    with suppress(OSError):  # which a lock that is taken raises too
        with FileLock(place / LOCK, timeout=0):
            pass
        child = subprocess.Popen(
            command, stdin=nowhere, stdout=nowhere, stderr=nowhere, cwd=place, env=environment, process_group=0
        )
        threading.Thread(target=child.wait, daemon=True).start()


def _versions() -> list[object]:
    """Numba notices a change only in a kernel's own file, and not in what the kernel calls."""
    numba = find_spec("numba")
    files = [*sorted(SOURCES.glob("*.py")), *([Path(numba.origin)] if numba and numba.origin else [])]
    return [sys.version, *((file.name, file.stat().st_mtime_ns, file.stat().st_size) for file in files)]


def _processor() -> str:
    from llvmlite import binding

    return binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
