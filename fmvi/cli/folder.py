"""A run's folder. One run at a time may write to it, and it gets each set of new files whole or not at all."""

import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fmvi._utils.errors import InputError
from fmvi._utils.writing import abandoned, in_progress, partial_name, require_writable
from fmvi.cli.settings import SETTINGS_FILE

FIT_FILE, REPORT_FILE, CLASSES_FILE = "fit.fmvi", "report.html", "classes.csv"
TABLES, FIGURES, LOGS = "tables", "figures", "logs"
MANIFEST = ".files"  # what the last run wrote, so that no file of the user's is removed with it
RESULTS = (FIT_FILE, REPORT_FILE, CLASSES_FILE, SETTINGS_FILE, TABLES, FIGURES)
ROOM_BYTES = 1 << 20


def file_names(names: Iterable[str]) -> list[str]:
    """Return distinct stems that are safe on any file system."""
    stems: list[str] = []
    for name in names:
        stem = re.sub(r"\W+", "_", name.lower()).strip("_")[:50]
        stems.append(next(s for s in (stem, *(f"{stem}_{k}" for k in range(2, len(stems) + 3))) if s not in stems))
    return stems


class Results:
    """The files that a run has yet to publish, in the folder `new`."""

    def __init__(self, out: Path, work: Path) -> None:
        self.new, self._out, self._work, self.published = work / "new", out, work, list[str]()
        for name in (TABLES, FIGURES):
            (self.new / name).mkdir(parents=True)

    def publish(self) -> None:
        """Move the new files to the run's folder. The first time, all of an earlier run's make way for them."""
        stale = [] if self.published else [FIT_FILE, REPORT_FILE, CLASSES_FILE, SETTINGS_FILE, *_listed(self._out)]
        self.published += _swap(self.new, self._out, self._work / "old", stale)


@contextmanager
def new_results(out: Path, overwrite: bool, inputs: Iterable[Path]) -> Iterator[Results]:
    """Claim the folder, and yield a place to write in."""
    for left in filter(Path.is_dir, abandoned(out)):
        _clear_away(left, out)
    own = {(out / name).resolve() for name in (*RESULTS, *_listed(out))}
    if endangered := [
        file for file in inputs if file.resolve() in own or file.resolve().parent == (out / TABLES).resolve()
    ]:
        raise InputError(f"The results would replace {endangered[0]}, which is an input. Choose another --out.")
    if not all(map(_is_result, _listed(out))):
        raise InputError(f"The results would replace {out / MANIFEST}, which fmvi did not write. Choose another --out.")
    is_new = not out.exists()
    require_writable(out, "the results", ROOM_BYTES)
    work, results = out / partial_name(), None
    try:
        results = Results(out, work)
        # Each run looks only after it has left its own mark, so two that start together cannot both go on.
        others = [path for path in in_progress(out) if path.is_dir() and path != work]
        if not overwrite and (earlier := [name for name in RESULTS if (out / name).exists()]):
            raise InputError(f"{out} already holds {earlier[0]}. Choose another --out, or pass --overwrite.")
        if others:
            raise InputError(
                f"Another run is writing to {out}. Choose another --out, or if it has stopped, delete {others[0]}."
            )
        yield results
    except OSError as error:
        kept = "The fit is saved there." if results and results.published else "Earlier ones are unchanged."
        raise InputError(f"Cannot write the results to {out}: {error.strerror}. {kept}") from error
    finally:
        shutil.rmtree(work, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                out.rmdir()


def _clear_away(work: Path, out: Path) -> None:
    """Remove a killed run's folder. If it had begun to replace the earlier results, its own are whole, and go in."""
    with suppress(OSError):
        if (work / "new" / MANIFEST).is_file():
            for file in sorted((work / "new").rglob("*"), key=lambda path: path.name == MANIFEST):
                if file.is_file():
                    (target := out / file.relative_to(work / "new")).parent.mkdir(exist_ok=True)
                    file.replace(target)
        shutil.rmtree(work)


def _listed(out: Path) -> list[str]:
    """Return the lines of the folder's manifest, if it has one."""
    if not (out / MANIFEST).is_file():
        return []
    return (out / MANIFEST).read_text(encoding="utf-8", errors="replace").splitlines()


def _is_result(name: str) -> bool:
    """Say whether a run could have written a file of this name."""
    return name in RESULTS or re.fullmatch(rf"({TABLES}|{FIGURES})/\w*\.(csv|svg)", name) is not None


def _swap(new: Path, out: Path, old: Path, stale: list[str]) -> list[str]:
    names = sorted(file.relative_to(new).as_posix() for file in new.rglob("*") if file.is_file())
    (new / MANIFEST).write_text("\n".join(names), encoding="utf-8")
    names.append(MANIFEST)
    moves = [(out / name, old / name) for name in dict.fromkeys([*names, *stale]) if (out / name).is_file()]
    done = []
    try:
        for source, target in moves + [(new / name, out / name) for name in names]:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise
    return names
