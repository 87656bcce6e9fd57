"""Cells as numbers, with a decimal point or a decimal comma."""

import contextlib
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fmvi._utils.advice import Remedy
from fmvi.data.arrays import LARGEST_VALUE
from fmvi.data.wide import listed
from fmvi.tables.cells.table import MISSING_NUMBER, Column, Table, as_mask

OTHER = {".": ",", ",": "."}
FORMS = {
    mark: rf"^[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"
    for mark, other in OTHER.items()
}
TWO_WAYS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # a little over one, or over a thousand
GAP = "na"
BEYOND = ("<", ">", "≤", "≥")
EVIDENCE_CELLS = (200, 200)  # rows and columns


def read_numbers(column: Column, advice: str = "") -> np.ndarray:
    """Return floats, with NaN where missing. `advice` ends the message for a cell that is no number."""
    column.note_doubt()
    if example := column.table.partly_labelled.get(column.position):
        column.table.notes.append(
            f"Only some values in column {column.name!r} of {column.table.name} have labels, such as {example}, so all "
            f"were read as numbers. If one stands for missing, name it with the option {Remedy('na')}."
        )
    if is_stored_as_numbers(column):
        values = column.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    elif column.exact is None:
        values = _parsed(column, _readings(column), advice)
    else:
        cells = _readings(column)
        is_recoded = as_mask(pc.is_in(cells, pa.array([*new_values(column, cells)], cells.type)))
        is_text = np.isnan(column.exact) | is_recoded
        typed = _parsed(column, pc.if_else(is_text, cells, None), advice)
        values = np.where(is_text, typed, column.exact)
    for mark in column.table.form.na:
        with contextlib.suppress(ValueError):
            values = np.where(values == float(mark), np.nan, values)
    if (huge := np.abs(values) > LARGEST_VALUE).any():
        raise column.fault(huge, "which is too large to compute with. Correct it.")
    return values


def new_values(column: Column, cells: Any) -> dict[str, str]:
    """Return what `recode` gives to each text among some of a column's cells: a number, limit, half, or `GAP`."""
    form, values = column.table.form, {}
    if form.recode:
        distinct = pc.unique(cells).drop_null()
        for text in distinct.filter(~looks_like_number(distinct)).to_pylist():
            if (rule := form.rule_for(text)) is not None:
                value = rule.rpartition("=")[2].strip().lower()
                values[text] = GAP if value in ("na", "nan", "none") else value
    return values


def _readings(column: Column) -> Any:
    """Return the cells that are not missing. A rule such as None=0 overrules the usual marks of that."""
    named = {rule.rpartition("=")[0].strip().lower() for rule in column.table.form.recode}
    return column.present([mark for mark in MISSING_NUMBER if mark not in named])


def is_number(text: str) -> bool:
    """Say whether a text is a plain number, such as -9 or 2.5."""
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", text.strip()) is not None


def is_stored_as_numbers(column: Column) -> bool:
    """Say whether the file itself gives the column a numeric type."""
    kind = column.cells.type
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def looks_like_number(cells: Any) -> np.ndarray:
    """Say which cells are numbers, with either decimal mark."""
    return matches(_plain(cells), "|".join(FORMS.values()))


def matches(cells: Any, pattern: str) -> np.ndarray:
    """Say which cells have a regular expression in them."""
    return as_mask(pc.match_substring_regex(cells, pattern))


def _plain(cells: Any) -> Any:
    """Undo typography: minus signs, narrow spaces, and the apostrophe that keeps a spreadsheet's cell as text."""
    for pattern, plain in (("[−–]", "-"), ("[\u00a0\u202f\u2009]", " "), ("^'|[\ufeff\u200b]", "")):
        cells = pc.replace_substring_regex(cells, pattern, plain)
    return cells


def _parsed(column: Column, cells: Any, advice: str) -> np.ndarray:
    table, stated = column.table, column.table.form.decimal
    if table.form.recode and (recoded := _recoded(column, cells, advice)) is not None:
        return recoded
    usual = decimal_mark(table)
    if usual == "." or (usual is None and table.usually_points):
        with contextlib.suppress(pa.ArrowInvalid):
            return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    cells, missing = _plain(cells), as_mask(cells.is_null())
    fits = {mark: matches(cells, form) | missing for mark, form in FORMS.items()}
    if (unreadable := ~(fits["."] | fits[","])).any():
        text, *others = (cell[:20] for cell in pc.unique(cells.filter(unreadable))[:4].to_pylist())
        rule = f"{text[0]}*=limit" if text.startswith(BEYOND) else f"{text}=NUMBER"
        remedy = (f"Nor {'are' if others[1:] else 'is'} {listed(others)}. " if others else "") + (
            f"Correct it, or if it marks a missing value, pass {Remedy('na', text)}. If it is a reading beyond the "
            f"instrument's range, give it a value with {Remedy('recode', rule)}.{advice}"
        )
        raise column.fault(unreadable, f"which is not a number. {remedy}")
    only = {mark: fits[mark] & ~fits[other] for mark, other in OTHER.items()}
    own = max(only, key=lambda mark: (only[mark].sum(), mark == usual)) if (only["."] | only[","]).any() else None
    mark = stated or own or usual
    if mark is not None and not fits[mark].all():
        raise column.fault(
            ~fits[mark], f"but the decimal mark is {mark!r}. Correct it, or pass {Remedy('decimal', OTHER[mark])}."
        )
    if not stated:
        _check_thousands(column, cells, mark, only)
    cells = pc.replace_substring_regex(cells, f"[{OTHER[mark or '.']} '’+]", "")
    return pc.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)


def _recoded(column: Column, cells: Any, advice: str) -> np.ndarray | None:
    """Return the numbers, with the values that the user gave to texts such as Low and <0.5, if there is any such."""
    if not (given := new_values(column, cells)):
        return None
    column.table.is_recoded = True
    places = pc.index_in(cells, pa.array([*given], cells.type)).fill_null(-1).to_numpy(zero_copy_only=False)
    shares = np.array([*({"limit": 1.0, "half": 0.5}.get(new, np.nan) for new in given.values()), np.nan])[places]
    fixed = [np.nan if new.isalpha() else float(new) for new in given.values()]
    limits = pc.replace_substring_regex(cells, r"^[<>≤≥]=?\s*", "")
    if (bare := ~np.isnan(shares) & ~looks_like_number(limits)).any():
        raise column.fault(
            bare, f"which states no limit. Give it a number instead, such as {Remedy('recode', 'Low=40')}."
        )
    values = _parsed(column, pc.if_else(places < 0, cells, pc.if_else(~np.isnan(shares), limits, None)), advice)
    return np.where(places < 0, values, np.where(np.isnan(shares), np.array([*fixed, np.nan])[places], shares * values))


def _check_thousands(column: Column, cells: Any, mark: str | None, only: dict[str, np.ndarray]) -> None:
    """Raise if nothing shows whether a mark sets off decimals or thousands, and say so if only other columns do."""
    doubtful = matches(cells, TWO_WAYS)
    if mark is not None or column.table.usually_points:
        doubtful &= matches(cells, f"[{OTHER[mark or '.']}]")
    if not doubtful.any() or (mark is not None and (only[mark] & matches(cells, f"[{OTHER[mark]}]")).any()):
        return
    if mark is None or only[mark].any():
        raise column.fault(
            doubtful,
            f"which may have decimals or thousands. State the decimal mark: "
            f"{Remedy('decimal', '.')} or {Remedy('decimal', ',')}.",
        )
    row = int(doubtful.argmax())
    column.table.notes.append(
        f"{cells[row].as_py()!r} in {column.place(row)} was read as thousands, since other columns have the decimal "
        f"mark {mark!r}. If that is wrong, correct the file."
    )


def decimal_mark(table: Table) -> str | None:
    """Return the decimal mark that was stated, or that the first cells show if they agree."""
    if table.form.decimal:
        return table.form.decimal
    if table.decimal_evidence is None:
        (n_rows, n_columns), kind = EVIDENCE_CELLS, pa.large_string()
        heads = [column.cells[:n_rows].to_pylist() for column in table.columns[:n_columns] if column.cells.type == kind]
        cells = pc.utf8_trim_whitespace(pa.array([cell for head in heads for cell in head], kind))
        fits = {mark: matches(cells, form) for mark, form in FORMS.items()}
        table.decimal_evidence = {mark: bool((fits[mark] & ~fits[other]).any()) for mark, other in OTHER.items()}
    shown = [mark for mark, is_shown in table.decimal_evidence.items() if is_shown]
    return shown[0] if len(shown) == 1 else None
