"""The files of a Parquet data set, as Spark, Hive and pyarrow lay one out."""

import re
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyarrow as pa

from fmvi._utils.errors import FitWarning, InputError
from fmvi.data.wide import listed

ENDINGS = (".parquet", ".parq", ".pq")
ICEBERG_METADATA = re.compile(r"(v\d+|\d+-[\w-]+)(\.gz)?\.metadata\.json")


def parquet_files(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Return a file or a folder's files, each with the values of the columns in its folders' names, as in herd=7.

    A name that starts with . or _ marks a writer's own file or folder, such as `_temporary`, which holds no data.
    """
    if not path.is_dir():
        return [(path, {})]
    import pyarrow.dataset as ds

    files = sorted(file for file in path.rglob("*") if _is_in_sight(file.relative_to(path).parent) and file.is_file())
    if own := [file.name for file in files if file.name.startswith("_") and file.suffix.lower() in ENDINGS]:
        warnings.warn(f"{listed(own)} in {path} was not read, as its name starts with _. Rename it.", FitWarning, 4)
    if not (files := [file for file in files if not file.name.startswith((".", "_")) and _is_parquet(file)]):
        return []
    if not (files := _in_the_logs(path, files)):
        return []
    try:
        found = ds.dataset([file.as_posix() for file in files], partitioning="hive", partition_base_dir=path.as_posix())
        fragments = {Path(fragment.path): fragment.partition_expression for fragment in found.get_fragments()}
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path} as Parquet: {error}") from error
    return [
        (
            file,
            {
                name: pa.scalar(value, found.schema.field(name).type)
                for name, value in ds.get_partition_keys(fragments[file]).items()
            },
        )
        for file in files
    ]


def _in_the_logs(path: Path, files: list[Path]) -> list[Path]:
    """Leave out the files that a Delta Lake table has replaced. They stay in its folder, for its earlier versions."""
    for folder in {parent for file in files for parent in file.resolve().parents}:
        if (folder / ".hoodie").is_dir() or _is_iceberg(folder):
            raise InputError(
                f"{path} is a table of Hudi or Iceberg, whose files hold deleted rows. Export it as Parquet."
            )
        if (folder / "_delta_log").is_dir():
            live = _delta_files(folder)
            files = [file for file in files if file.resolve() in live or folder not in file.resolve().parents]
    return files


def _is_iceberg(folder: Path) -> bool:
    """Say whether a folder has Iceberg's numbered metadata, which states its format. Others use such names too."""
    for file in (folder / "metadata").glob("*.metadata.json"):
        if ICEBERG_METADATA.fullmatch(file.name):
            return file.name.endswith(".gz.metadata.json") or b'"format-version"' in file.read_bytes()
    return False


def _delta_files(folder: Path) -> set[Path]:
    if find_spec("deltalake") is None:
        raise InputError(f"{folder} is a Delta Lake table, which needs deltalake. Run: pip install deltalake")
    import deltalake

    try:
        table = deltalake.DeltaTable(folder)
        protocol, live = table.protocol(), {Path(file).resolve() for file in table.file_uris()}
    except (OSError, deltalake.exceptions.DeltaError) as error:
        raise InputError(f"Cannot read the log of the Delta Lake table {folder}: {error}") from error
    if protocol.min_reader_version == 2 or {*(protocol.reader_features or ())} & {"deletionVectors", "columnMapping"}:
        raise InputError(
            f"The Delta Lake table {folder} hides rows or renames columns outside its files. Export it as Parquet."
        )
    if lost := [file.name for file in live if not file.is_file()]:
        raise InputError(f"The Delta Lake table {folder} lacks its files {listed(lost)}. Copy it again.")
    return live


def _is_in_sight(folder: Path) -> bool:
    return not any(part.startswith((".", "_")) and "=" not in part for part in folder.parts)


def _is_parquet(file: Path) -> bool:
    """Some writers give no ending. A damaged file that has one must not be passed over."""
    if file.suffix.lower() in ENDINGS:
        return True
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"
