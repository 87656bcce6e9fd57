"""Measurements that share a subject and a time. They are averaged only if nothing but a count tells them apart."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.wide import fits_pattern, listed
from fmvi.tables.cells.spelling import folded
from fmvi.tables.cells.table import Column, Table

MOST_FACTORS = 20
REPLICATES = re.compile(
    r"(?<![a-z])(rep(licates?|eat|etition)?|dup(licate)?|trial|scan|run|aliquot)(?![a-z])", re.IGNORECASE
)

Factors = Mapping[str, np.ndarray]  # by name, a text for each row or column that holds measurements


def other_columns(table: Table, used: Collection[Column], names: Collection[str] | None = None) -> Factors:
    """Return the columns that are not `used` as factors: the named ones, or else the first few."""
    positions = {column.position for column in used}
    others = [c for c in table.columns if c.position not in positions and not pa.types.is_nested(c.cells.type)]
    chosen = others[:MOST_FACTORS] if names is None else [c for c in others if folded(c.name) in map(folded, names)]
    return {column.name: column.text.to_numpy(zero_copy_only=False) for column in chosen}


def meets(where: Sequence[Sequence[str]], factors: Factors, n: int, table: Table) -> np.ndarray:
    """Say which of n rows or columns have the value that `where` pairs with each of some factors."""
    by_name, is_met = {folded(name): texts for name, texts in factors.items()}, np.ones(n, bool)
    for name, value in where:
        if folded(name) not in by_name:
            raise InputError(f"{table.name} has no {name!r}, by which its curves are told apart. Add it.")
        codes, texts = pd.factorize(by_name[folded(name)])
        is_met &= np.array([level_key(text) == level_key(value) for text in texts], bool)[codes]
    return is_met


def name_ending(where: Sequence[Sequence[str]]) -> str:
    """Return what a split adds to a curve's name."""
    return "".join(f"_{value or 'blank'}" for _, value in where)


def level_key(text: str) -> str:
    """Return what spellings of one value share, such as 5 and 5.0, or Fz and FZ."""
    return re.sub(r"^(-?\d+)[.,]0*$", r"\1", folded(text))


def told_apart(keys: np.ndarray, factors: Factors, table: Table, average: Collection[str], what: str) -> str:
    """Raise if a factor is crossed with the keys that repeat. Otherwise return what to add to the note of the average.

    Args:
        keys: a number for each row or column, which those that would be averaged share.
        average: patterns of the factors that the user has called replicates.
    """
    sizes, counters = np.unique(keys, return_counts=True)[1], []
    if 2 * (sizes > 1).sum() < len(sizes):
        return ""
    if table.joins_sections and "*" not in average:
        raise table.sections.several(f"Its {what} would be averaged across them.")
    for name, texts in factors.items():
        codes, levels = pd.factorize(texts)
        differs = len(np.unique(keys.astype(np.int64) * len(levels) + codes)) > len(sizes)
        if not differs or len(levels) > sizes.max() or any(fits_pattern(own)(name) for own in average):
            continue
        counts = ({*map(str, range(first, first + len(levels)))} for first in (0, 1))
        if not REPLICATES.search(name) and {*map(level_key, levels)} not in counts:
            raise InputError(
                f"The {what} of {table.name} that repeat a subject differ in {name!r}, which is "
                f"{listed([*levels], 4)}. For a curve of each, pass {Remedy('split', name)}. To average them, pass "
                f"{Remedy('average', name)}."
            )
        counters.append(name)
    return (
        f" They differ in {listed(counters)}. For a curve of each, pass {Remedy('split', counters[0])}."
        if counters
        else ""
    )
