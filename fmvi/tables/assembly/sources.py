"""The tables that curves are stored in, each opened once, with the column that holds their subjects' ids."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.tables.assembly.layout import NAME, ColumnCurve, Curve, Layout, LongCurve, WideCurve
from fmvi.tables.assembly.repeats import other_columns
from fmvi.tables.assembly.subjects import Subjects
from fmvi.tables.cells.categories import read_ids
from fmvi.tables.cells.numbers import is_stored_as_numbers
from fmvi.tables.cells.spelling import folded
from fmvi.tables.cells.table import Column, Table
from fmvi.tables.cells.times import time_columns
from fmvi.tables.formats.files import open_table, split_sheet
from fmvi.tables.formats.header import BY_POSITION

ROW = re.compile(r"\s*(?:row|line)[ :=]*(\d{1,9})\s*", re.IGNORECASE)
SOUGHT_IDS = 20  # that show where a row of them is, if the times' column has no name
ID_COLUMN = "id of the file"


def wanted_by(curves: Sequence[Curve], layout: Layout) -> tuple[list[str], list[int]]:
    """Return the names and patterns that curves look for in their table, and the rows that hold their grids."""
    names, rows = [], []
    for curve in curves:
        if isinstance(curve, WideCurve):
            names += [curve.columns]
            # The curves of a template have no names yet, so any grid may be theirs.
            grids = [curve.grid, *(layout.grids.values() if NAME in curve.columns else ())]
            rows += [int(found[1]) for grid in grids if isinstance(grid, str) and (found := ROW.fullmatch(grid))]
        else:
            pairs = _splits(curve) if isinstance(curve, LongCurve) else [(curve.t,)]
            names += [name for t, *value in pairs for name in (t, *t.split("+", 1), *value)]
    return [*dict.fromkeys(names)], rows


def files_of(path: Any) -> list[Path] | None:
    """Return the files of a folder or of a pattern with *, less hidden ones. Return None for a single file."""
    text = str(path)
    if Path(split_sheet(text)[0]).is_file() or not ("*" in text or Path(text).is_dir()):
        return None
    found = glob.glob(glob.escape(text).replace("[*]", "*") if "*" in text else f"{glob.escape(text)}/*")
    return [file for file in map(Path, sorted(found)) if file.is_file() and not file.name.startswith("~$")]


class Sources:
    """Opens the curves' tables as they are needed.

    Attributes:
        tables: by path, with "" for the subjects' own.
    """

    def __init__(self, subjects: Subjects, layout: Layout) -> None:
        self.subjects, self.layout, self.tables = subjects, layout, {"": subjects.table}
        self._form = subjects.table.form.for_other_files()

    def table_of(self, curve: Curve) -> Table:
        """Return a curve's table. A file for each subject makes one, whose first column has their ids."""
        if (source := str(curve.path or "")) not in self.tables:
            sharing = [other for other in self.layout.curves.values() if str(other.path) == source]
            wanted, rows = wanted_by(sharing, self.layout)
            assert self.subjects.ids is not None
            assert self.layout.id is not None
            if (files := files_of(source)) is not None:
                self.tables[source] = self._stacked(source, files, sharing)
            elif isinstance(curve, ColumnCurve):
                ids = self.subjects.ids[: SOUGHT_IDS if BY_POSITION.fullmatch(curve.t) else 0]
                self.tables[source] = open_table(source, self._form, [*wanted, *ids])
            else:
                names = [self.layout.curve_id or self.layout.id, *wanted]
                self.tables[source] = open_table(source, self._form, names, rows)
        return self.tables[source]

    def id_column(self, table: Table) -> Column:
        """Return the column that names the subjects in a curve's table."""
        assert self.layout.id is not None
        others = [] if table is self.subjects.table else [ID_COLUMN, self.layout.curve_id]
        for name in (*others, self.layout.id):
            if name is not None and table.has(name):
                return table.column(name)
        for column in table.columns[:10]:
            if not pa.types.is_nested(column.cells.type) and (ids := read_ids(column)[1]):
                is_known = self.subjects.find(ids) >= 0
                if 2 * is_known.sum() > min(len(ids), len(self.subjects)):
                    raise InputError(
                        f"{table.name} has no column {self.layout.curve_id or self.layout.id!r}, but its column "
                        f"{column.name!r} holds such ids. If that names the subjects, "
                        f"pass {Remedy('curve_id', column.name)}."
                    )
        return table.column(self.layout.curve_id or self.layout.id)

    def _stacked(self, pattern: str, files: list[Path], curves: list[Curve]) -> Table:
        name = Path(*Path(pattern).parts[-2:]).as_posix()
        if not files:
            raise InputError(f"No file fits {pattern}.")
        if not all(isinstance(curve, LongCurve) for curve in curves):
            raise InputError(
                f"{name} is several files, which only a long curve may have, with a file for each subject."
            )
        wanted, notes, parts = wanted_by(curves, self.layout)[0], list[str](), []
        stems = self._ids_of(pattern, files)
        for file, stem, owner in zip(files, stems, self.subjects.partners(stems, name, notes), strict=True):
            if owner >= 0:
                table = open_table(file, self._form, wanted)
                columns = [c for curve in curves if isinstance(curve, LongCurve) for c in long_columns(table, curve)]
                parts.append((stem, table, [*{column.position: column for column in columns}.values()]))
                for column in columns:
                    column.note_doubt()
                notes += table.notes
        # Other columns that all the files have may tell repeated measurements apart.
        for other in other_columns(parts[0][1], parts[0][2]):
            if all([*map(folded, table.names)].count(folded(other)) == 1 for _, table, _ in parts):
                for _, table, columns in parts:
                    columns.append(table.column(other))
        tables = [table for _, table, _ in parts]
        counts, stacks = [*map(len, tables)], [*zip(*(columns for _, _, columns in parts), strict=False)]
        ids = pa.array([stem for stem, _, _ in parts], pa.large_string()).take(np.arange(len(parts)).repeat(counts))
        stacked = Table(
            name,
            f"{len(parts):,} files, the first {tables[0].kind}",
            [ID_COLUMN, *(stack[0].name for stack in stacks)],
            [
                pa.chunked_array([ids]),
                *(pa.chunked_array([_whole(column.text) for column in stack]) for stack in stacks),
            ],
            np.concatenate([table.lines for table in tables]),
            self._form,
            unit="line" if tables[0].unit == "line" else "row",
            exact=[None, *(_exact(stack) for stack in stacks)],
            usually_points=all(table.usually_points for table in tables),
        )
        stacked.files, stacked.notes = np.repeat([table.name for table in tables], counts), notes
        return stacked

    def _ids_of(self, pattern: str, files: list[Path]) -> list[str]:
        """An id is a file's name less its endings, or else what the pattern's * stands for."""
        starred = re.compile("(.*)".join(map(re.escape, Path(pattern).as_posix().split("*"))))
        options = [
            [file.stem for file in files],
            [file.name.partition(".")[0] for file in files],
            [found[1] if (found := starred.fullmatch(file.as_posix())) and found.groups() else "" for file in files],
        ]
        return max(options, key=lambda ids: (self.subjects.find(ids) >= 0).sum())


def long_columns(table: Table, curve: LongCurve) -> list[Column]:
    """Return the columns of the time and of the value. If names hold colons, the table shows which parts them."""
    fitting = (pair for pair in _splits(curve) if table.has(pair[1]) and (table.has(pair[0]) or "+" in pair[0]))
    t, value = next(fitting, (curve.t, curve.value))
    return [*time_columns(table, t), table.column(value)]


def _splits(curve: LongCurve) -> list[tuple[str, ...]]:
    joined = f"{curve.t}:{curve.value}"
    return [(curve.t, curve.value), *((joined[: at.start()], joined[at.end() :]) for at in re.finditer(":", joined))]


def _whole(cells: Any) -> Any:
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _exact(stack: Sequence[Column]) -> np.ndarray | None:
    def of_one(column: Column) -> np.ndarray:
        if is_stored_as_numbers(column):
            return column.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return np.full(len(column.table), np.nan) if column.exact is None else column.exact

    has_any = any(column.exact is not None or is_stored_as_numbers(column) for column in stack)
    return np.concatenate([*map(of_one, stack)]) if has_any else None
