"""The column that says whether a time is that of an event."""

from dataclasses import replace

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.wide import listed
from fmvi.tables.assembly.layout import Layout
from fmvi.tables.cells.categories import distinct_texts, read_truths, without_gaps
from fmvi.tables.cells.numbers import is_number
from fmvi.tables.cells.spelling import key_of
from fmvi.tables.cells.table import MISSING, MISSING_NUMBER, Column, Table


def with_event_value(layout: Layout, table: Table) -> Layout:
    """Return the layout with an `event` of the form COLUMN=VALUE taken apart, if the table has that value."""
    if layout.event is None or "=" not in layout.event or table.has(layout.event):
        return layout
    name, _, value = (part.strip() for part in layout.event.rpartition("="))
    column = table.column(name)
    if not (_holds(column, value) == 1).any():
        texts = distinct_texts(column.present(MISSING_NUMBER))[1]
        raise InputError(
            f"No cell in column {column.name!r} of {table.name} holds {value!r}. It has {listed(texts) or 'none'}. "
            f"Name the one that marks an event in {Remedy('event')}."
        )
    return replace(layout, event=name, event_value=value)


def read_status(column: Column, value: str | None) -> np.ndarray:
    """Return 1 where a row says yes or holds the `value`, 0 where it says something else, and NaN where it is empty."""
    if value is not None:
        status = _holds(column, value)
        if len(others := distinct_texts(column.text.filter(status == 0))[1]) > 1:
            column.table.notes.append(
                f"In column {column.name!r}, only {value!r} is an event. {listed(others)} all count as censored."
            )
        return status
    status = read_truths(column)
    is_wrong = (status != 0) & (status != 1) & ~np.isnan(status)
    if is_wrong.any():
        example = Remedy("event", f"{column.name}=VALUE")
        raise column.fault(
            is_wrong, f"which is not 1 or 0, or yes or no. Name the value that marks an event, as in {example}."
        )
    return status


def _holds(column: Column, value: str) -> np.ndarray:
    """Return 1 or 0 for each cell, or NaN for an empty one. A labelled number holds both itself and its label."""
    keep_case = column.table.form.keep_case
    codes, texts = distinct_texts(without_gaps(column, MISSING))
    is_value = [key_of(text, keep_case) == key_of(value, keep_case) for text in texts]
    status = np.array([*is_value, np.nan])[codes]
    if column.exact is not None and is_number(value):
        status[column.exact == float(value)] = 1
    return status
