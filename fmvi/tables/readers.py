"""The public readers."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fmvi._utils.errors import FitWarning
from fmvi.data.data import Data
from fmvi.tables.assembly.idle import refuse_idle_format, refuse_idle_reading
from fmvi.tables.assembly.layout import Curve, Layout, WideCurve, as_curves, with_response
from fmvi.tables.assembly.reading import read_subjects
from fmvi.tables.cells.categories import has_numbers_by_rule, is_numeric, lacks_a_rule, read_categories
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.numbers import is_stored_as_numbers, matches, read_numbers
from fmvi.tables.cells.table import Column
from fmvi.tables.cells.times import as_timestamps, kind_of, read_times
from fmvi.tables.formats.files import open_table

NOT_A_QUANTITY = r"^0\d+$|^\d{16,}$"  # a code with leading zeros, or with more digits than a float holds


def read_table(path: str | PathLike[str], *, text: Sequence[str] = (), **options: Any) -> pd.DataFrame:
    """Read a table into numbers, dates, clock times and categories.

    It is text, a workbook, Parquet, arrays of NumPy or MATLAB, or with the `formats` extra a file of SPSS,
    Stata, SAS or R, compressed or not.

    A column with any number in it must be all numbers. Codes with leading zeros stay text. What had to be assumed
    gives a `FitWarning`, and what is ambiguous an `InputError` that names the cell and the option that settles it.

    Args:
        text: columns to keep as they are written.
        options: each is found out if it is not given.
            encoding: such as "cp1250". A byte-order mark overrules it.
            separator: one character, "tab" or "space".
            decimal: "." or ",".
            header_row: the line or row that names the columns, counted from 1.
            sheet: of a workbook, the data frame of an .rda file, or the title or the number of one of a file's tables.
                A path may also end in "#name".
            na: further marks of a missing value, such as "-999".
            date_order: "dmy" or "mdy".
            short_rows: True to take the cells that a line lacks at its end as missing.
            keep_case: True if categories or ids that differ only in letter case are different.
            comment: the mark that starts a row to pass over, such as "#".
            skip_rows: the numbers of lines or rows to pass over, counted from 1.
            row_names: True if each row starts with a name that the header has no cell for, as in R.
            recode: values for readings or answers that are text, such as {"Low": 40, "<*": "half"}. "limit" is the
                number in the text, "half" is half of that, and None is a gap.
            time_zone: such as "UTC", to put all times that have a zone on its clock. By default each keeps its own.
    """
    text = [text] if isinstance(text, str) else list(text)
    table = open_table(path, Format.of(options), text)
    refuse_idle_format([table], _stated(options))
    verbatim = {table.column(name).position for name in text}
    # Looking each one up refuses a name that is used twice.
    columns = [table.column(name) for name in table.names]
    frame = pd.DataFrame({c.name: _as_written(c) if c.position in verbatim else _typed(c) for c in columns})
    _warn(table.notes)
    return frame


def read_data(
    path: str | PathLike[str],
    y: str | Sequence[str] | Mapping[str, str | WideCurve] | None = None,
    scalars: Sequence[str] = (),
    curves: Mapping[str, str | Curve] | str | WideCurve | Sequence[str | WideCurve] | None = None,
    *,
    id: str | None = None,
    categorical: Sequence[str] = (),
    weights: str | None = None,
    exposure: str | None = None,
    labels: str | None = None,
    groups: str | None = None,
    sampling_weights: str | None = None,
    subjects: str | None = None,
    censored: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    time: str = "t",
    time_origin: str | None = None,
    skip_missing_y: bool = False,
    grid: Any = None,
    curve_id: str | None = None,
    split: Sequence[str] = (),
    average: Sequence[str] = (),
    **options: Any,
) -> Data:
    """Read subjects as the `fmvi` command does, in the order in which they first appear. Arguments name the columns.

    Args:
        y: one column, or several outcomes, named as `scalars` are, which may be text. A dict names outcomes that have a
            column for each visit, as `curves` does. Each visit then becomes a row, and its t a scalar named `time`.
        scalars: names, patterns such as "lab_*", or ranges such as "age..height".
        event: a column that is 1 or yes where the event happened at the time y, or "vital=Dead" for another value.
        censored: a column that says the opposite.
        entry: when each subject came under observation, if some did so late.
        curves: for each, a pattern such as "milk_*", a range such as "850..1050", or a `WideCurve`, `LongCurve` or
            `ColumnCurve`. Or a template for many, such as "{name}_{t}", or a list of templates.
        id, curve_id: names the subjects, in their own table and in those of curves. The second is the first by default.
        grid: as a `WideCurve`'s, for all the wide curves, or in a mapping for those whose names fit each pattern.
        categorical: scalars that are categories, though they may look like numbers.
        time_origin: where t is zero: "first" for each subject's first record, the name of a column, or one date or
            time. Dates count in days, by default from the earliest. Clock times count in hours, from midnight.
        skip_missing_y: leave out the subjects that have no y.
        split: columns such as a channel, for a curve of each of their values.
        average: columns that tell only replicates apart, which are then averaged.
        options: as for `read_table`.

    >>> with open("cows.csv", "w") as file:
    ...     print("days,parity,milk_1,milk_2", "0,1,30.1,31.0", "4,3,28.4,NA", sep="\\n", file=file)
    >>> fmvi.read_data("cows.csv", y="days", scalars=["parity"], curves={"milk": "milk_*"}).y.tolist()
    [0.0, 4.0]
    """
    named = as_curves(curves or {})
    origins = dict.fromkeys(named, time_origin) if time_origin else {}
    grids = {} if grid is None else grid if isinstance(grid, Mapping) else {"*": grid}
    layout = Layout(None, scalars, named, id, categorical, weights, exposure, labels, origins, subjects=subjects)
    layout = replace(layout, groups=groups, sampling_weights=sampling_weights, curve_id=curve_id, grids=grids)
    layout = replace(layout, censored=censored, event=event, entry=entry)
    layout = with_response(replace(layout, time=time, split=split, average=average), y)
    reading = read_subjects(path, layout, Format.of(options, inspect.signature(read_data).parameters))
    given = {"time": time != "t", "time_origin": time_origin, "skip_missing_y": skip_missing_y, "curve_id": curve_id}
    refuse_idle_reading(reading, _stated(given | {"average": average} | options), is_training=y is not None)
    _warn([*reading.notes, *reading.missing_codes()])
    return reading.covariates if y is None else reading.with_y(skip_missing_y)


def _stated(options: Mapping[str, Any]) -> list[str]:
    """Return the names of the options that are not None, false or empty."""
    return [name for name, value in options.items() if value]


def _as_written(column: Column) -> pd.Series:
    return column.text.to_pandas().replace("", np.nan)


def _typed(column: Column) -> Any:
    if is_stored_as_numbers(column):
        return read_numbers(column)
    if column.position in column.table.levels:
        return read_categories(column)
    if pa.types.is_nested(kind := column.cells.type) or pa.types.is_temporal(kind):
        column.note_doubt()
        zone = column.table.form.time_zone if getattr(kind, "tz", None) else None
        return column.cells.to_pandas().dt.tz_convert(zone) if zone else column.cells.to_pandas()
    cells = column.present()
    head = cells.drop_null()[:100].to_pylist()
    if kind_of(head) != "number" and not head[0].isdigit():
        values, kind = read_times(column)
        return as_timestamps(values) if kind == "date" else pd.to_timedelta(values, unit="h").round("ms")
    if matches(cells, NOT_A_QUANTITY).any() and not matches(cells, r"^[-+]?\d*[.,]\d+$").any():
        return _as_written(column)
    if is_numeric(column) or not head or (has_numbers_by_rule(column) and not lacks_a_rule(column).any()):
        return read_numbers(column, f" If the column holds text, pass text=[{column.name!r}].")
    return read_categories(column)


def _warn(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
