"""Tables as CSV that a spreadsheet opens without running anything."""

import csv
import re
from typing import Any, BinaryIO

import pandas as pd

FORMULA = re.compile(r"(?![-+]?\d+(?:\.\d+)?\Z)(?:\s*[-+=@＝＋－＠]|[\t\r\n])")
CHUNK_ROWS = 100_000


def write_csv(table: pd.DataFrame, file: BinaryIO, verbatim: bool = False) -> None:
    """Write UTF-8, with the index if it is named. Text that starts like a formula gets an apostrophe."""
    table = table if table.index.name is None else table.reset_index(allow_duplicates=True)
    if not verbatim:
        table = table.rename(columns=_escaped)
        for position, dtype in enumerate(table.dtypes):
            if not pd.api.types.is_numeric_dtype(dtype):
                table.isetitem(position, table.iloc[:, position].map(_escaped))
    # Where lists are split at semicolons, an unquoted one would start a new cell.
    texts = [table.columns, *(table.iloc[:, k] for k, dtype in enumerate(table.dtypes) if dtype.kind == "O")]
    has_breaks = any(text.astype(str).str.contains(r"[;\t\r]").any() for text in texts)
    options: dict[str, Any] = {"quoting": csv.QUOTE_NONNUMERIC if has_breaks else csv.QUOTE_MINIMAL}
    for start in range(0, max(len(table), 1), CHUNK_ROWS):
        chunk = table.iloc[start : start + CHUNK_ROWS]
        file.write(chunk.to_csv(index=False, header=not start, lineterminator="\n", **options).encode())


def _escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
