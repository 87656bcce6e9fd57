"""Cells as categories or ids, and the choice between categories and numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fmvi._utils.advice import Remedy
from fmvi.data.wide import listed
from fmvi.tables.cells.numbers import (
    GAP,
    is_number,
    is_stored_as_numbers,
    looks_like_number,
    matches,
    new_values,
    read_numbers,
)
from fmvi.tables.cells.spelling import key_of, tidy
from fmvi.tables.cells.table import MISSING, MISSING_NUMBER, Column, as_mask

WITH_UNIT = r"^[$€£¥]\s?[-+]?\d|^[-+(]?\d[\d.,\s]*[%$€£)]$|^[-+]?\d+[.,]\d+\s?\pL{1,4}$|^[-+]?\d+\s\pL{1,2}$"
MANY_CATEGORIES = 20  # more are doubted if they average under
FEW_MEMBERS = 4
TRUTHS = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}


def is_numeric(column: Column) -> bool:
    """Say whether any cell is a number, since one typo must not make a column categories."""
    if is_stored_as_numbers(column) or column.position in column.table.levels:
        return is_stored_as_numbers(column)
    cells = column.present(MISSING_NUMBER)
    return bool(looks_like_number(cells[:100]).any() or looks_like_number(pc.unique(cells)).any())


def has_numbers_by_rule(column: Column) -> bool:
    """Say whether `recode` gives a number to some text of a column."""
    if not column.table.form.recode or is_stored_as_numbers(column):
        return False
    return any(value != GAP for value in new_values(column, column.present()).values())


def lacks_a_rule(column: Column) -> np.ndarray:
    """Say which cells hold a text that `recode` leaves as it is, (n,)."""
    codes, texts = distinct_texts(column.present())
    return np.array([*(column.table.form.rule_for(text) is None for text in texts), False])[codes]


def read_truths(column: Column) -> np.ndarray:
    """Return numbers, with 1 and 0 for words such as yes and no, NaN where missing, and ∞ for any other word."""
    if is_numeric(column) or column.has_exact:
        return read_numbers(column)
    codes, words = distinct_texts(without_gaps(column, MISSING_NUMBER))
    values = [TRUTHS.get(word.lower(), np.inf) for word in words]
    for word, value in new_values(column, pa.array(words, pa.large_string())).items():
        if is_number(value):
            if word.lower() in TRUTHS and TRUTHS[word.lower()] != float(value):
                column.table.notes.append(f"{word!r} in column {column.name!r} was recoded to {value} too.")
            values[words.index(word)] = float(value)
            column.table.is_recoded = True
    return np.array([*values, np.nan])[codes]


def read_outcome(column: Column, name: str) -> np.ndarray | pd.Categorical:
    """Return numbers or levels. If `recode` numbers some levels, it must number all."""
    if not is_numeric(column) and has_numbers_by_rule(column) and (is_left := lacks_a_rule(column)).any():
        text = column.text[int(is_left.argmax())].as_py()
        rules = Remedy("recode", f"{text}=NUMBER"), Remedy("recode", f"{text}=NA")
        raise column.fault(is_left, f"which has no number, though other levels do. Add {rules[0]}, or {rules[1]}.")
    return read_scalar(column, name)


def read_scalar(column: Column, name: str) -> np.ndarray | pd.Categorical:
    """Return numbers or categories, whichever the cells are. Text is numbers if `recode` has a rule for all of it."""
    advice = f" If the column holds categories, pass {Remedy('categorical', name)}."
    if is_numeric(column) or as_mask(column.present().is_null()).all():
        return read_numbers(column, advice)
    if has_numbers_by_rule(column):
        if not (is_left := lacks_a_rule(column)).any():
            return read_numbers(column, advice)
        column.table.notes.append(
            str(column.fault(is_left, f"which has no rule, so none of that column was recoded.{advice}"))
        )
    if column.position not in column.table.levels and (has_unit := matches(column.present(), WITH_UNIT)).any():
        raise column.fault(has_unit, f"which is a number with a unit or a sign. Leave only the number.{advice}")
    categories = read_categories(column)
    is_declared = column.position in column.table.levels
    if not is_declared and len(categories.categories) > max(MANY_CATEGORIES, len(categories) / FEW_MEMBERS):
        count = len(categories.categories)
        raise column.fault(int(categories.codes.argmax()), f"one of {count:,} different texts. Leave it out.{advice}")
    return categories


def read_categories(column: Column, known: Sequence[str] | None = None, allow_new: bool = False) -> pd.Categorical:
    """Return categories, each under its commonest spelling, or under that of the `known` one that it matches.

    One that matches none is an error, or with `allow_new` is missing.
    """
    codes, spellings = distinct_texts(without_gaps(column, MISSING, known or ()))
    keep_case, counts = column.table.form.keep_case, np.bincount(codes[codes >= 0], minlength=len(spellings))
    keys = [key_of(spelling, keep_case) for spelling in spellings]
    if known is not None:
        levels, places = list(known), match(spellings, known, keep_case)
        if not allow_new and (unknown := np.append(places < 0, False)[codes]).any():
            raise column.fault(unknown, f"but the fit knows only {listed(levels)}. Correct it, or fit again with it.")
        return pd.Categorical.from_codes(np.append(places, -1)[codes], levels)
    commonest: dict[str, str] = {}
    merged = []
    for position in np.argsort(-counts, kind="stable"):
        first, spelling = commonest.setdefault(keys[position], spellings[position]), spellings[position]
        merged += [(spelling, first)] if spelling != first and spelling.casefold() == first.casefold() else []
    if merged:
        column.table.notes.append(
            f"{merged[0][0]!r} and {merged[0][1]!r} in column {column.name!r} were read as one category. If letter "
            f"case matters, pass {Remedy('keep_case', True)}."
        )
    order = sorted(commonest, key=lambda key: (0, len(key), key) if key.isdigit() else (1, 0, key))
    declared = {key_of(level, keep_case): k for k, level in enumerate(column.table.levels.get(column.position, []))}
    order.sort(key=lambda key: declared.get(key, 0))
    places = pd.Index(order).get_indexer(keys)
    return pd.Categorical.from_codes(np.append(places, -1)[codes], [commonest[key] for key in order])


def without_gaps(column: Column, marks: Sequence[str], known: Sequence[str] = ()) -> Any:
    """Return `Column.present`, with nulls also for the texts that `recode` makes gaps, unless a fit knows them."""
    cells = column.present(marks)
    gaps = [text.lower() for text, value in new_values(column, cells).items() if value == GAP and text not in known]
    if not gaps:
        return cells
    column.table.is_recoded = True
    return column.present([*marks, *gaps])


def read_ids(column: Column) -> tuple[np.ndarray, list[str]]:
    """Return each row's position among the distinct ids, or −1 for an empty cell, and those ids as written."""
    text = column.text
    return distinct_texts(pc.if_else(pc.equal(text, ""), None, text))


def match(spellings: Sequence[str], known: Sequence[str], keep_case: bool) -> np.ndarray:
    """Return each spelling's position among `known`: of its equal, else of the only one like it, else −1."""
    places = pd.Index(known).get_indexer(spellings)
    if (places < 0).any():
        alike: dict[str, int] = {}
        for position, text in enumerate(known):
            key = key_of(text, keep_case)
            alike[key] = -1 if key in alike else position
        for position in np.flatnonzero(places < 0).tolist():
            places[position] = alike.get(key_of(spellings[position], keep_case), -1)
    return places


def distinct_texts(cells: object) -> tuple[np.ndarray, list[str]]:
    """Return the codes and the distinct tidy texts, in the order in which they appear."""
    distinct = pc.unique(cells).drop_null()
    codes = pc.index_in(cells, distinct).fill_null(-1).to_numpy(zero_copy_only=False)
    merged, texts = pd.factorize(np.array([tidy(text) for text in distinct.to_pylist()], dtype=object))
    return np.append(merged, -1)[codes], list(texts)
