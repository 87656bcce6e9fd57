"""A run's folder, which gets all of its new files or none."""

import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fmvi._utils.errors import InputError
from fmvi._utils.writing import abandoned, partial_name, require_writable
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


@contextmanager
def new_results(out: Path, overwrite: bool, inputs: Iterable[Path], n_bytes: int = ROOM_BYTES) -> Iterator[Path]:
    """Yield an empty folder to write in, whose files move to `out` if nothing fails."""
    for left in filter(Path.is_dir, abandoned(out)):
        _clear_away(left, out)
    if not overwrite and (earlier := [name for name in RESULTS if (out / name).exists()]):
        raise InputError(f"{out} already holds {earlier[0]}. Choose another --out, or pass --overwrite.")
    own = {(out / name).resolve() for name in (*RESULTS, *_written(out))}
    if endangered := [
        file for file in inputs if file.resolve() in own or file.resolve().parent == (out / TABLES).resolve()
    ]:
        raise InputError(f"The results would replace {endangered[0]}, which is an input. Choose another --out.")
    is_new = not out.exists()
    require_writable(out, "the results", n_bytes)
    work = out / partial_name()
    try:
        for name in (TABLES, FIGURES):
            (work / "new" / name).mkdir(parents=True)
        yield work / "new"
        _swap(work / "new", out, work / "old")
    except OSError as error:
        raise InputError(f"Cannot write the results to {out}: {error.strerror}. Earlier ones are unchanged.") from error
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


def _written(out: Path) -> list[str]:
    names = (
        (out / MANIFEST).read_text(encoding="utf-8", errors="replace").splitlines()
        if (out / MANIFEST).is_file()
        else []
    )
    return [name for name in names if re.fullmatch(rf"({TABLES}|{FIGURES})/\w+\.(csv|svg)", name)]


def _swap(new: Path, out: Path, old: Path) -> None:
    names = sorted(file.relative_to(new).as_posix() for file in new.rglob("*") if file.is_file())
    (new / MANIFEST).write_text("\n".join(names), encoding="utf-8")
    names.append(MANIFEST)
    moves = [(out / name, old / name) for name in dict.fromkeys([*names, *_written(out)]) if (out / name).is_file()]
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
