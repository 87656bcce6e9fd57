"""The files of a Parquet data set, as Spark, Hive and pyarrow lay one out."""

import warnings
from pathlib import Path
from typing import Any

import pyarrow as pa

from fmvi._utils.errors import FitWarning, InputError
from fmvi.data.wide import listed

ENDINGS = (".parquet", ".parq", ".pq")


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


def _is_in_sight(folder: Path) -> bool:
    return not any(part.startswith((".", "_")) and "=" not in part for part in folder.parts)


def _is_parquet(file: Path) -> bool:
    """Some writers give no ending. A damaged file that has one must not be passed over."""
    if file.suffix.lower() in ENDINGS:
        return True
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"
