"""Choose a table's columns by a pattern, a range or a template."""

import re
from collections import defaultdict
from collections.abc import Collection
from weakref import WeakKeyDictionary

import numpy as np

from fmvi._utils.errors import InputError
from fmvi.data.name_times import times_in
from fmvi.data.wide import fits_pattern, listed
from fmvi.tables.assembly.layout import NAME, TIME
from fmvi.tables.cells.numbers import decimal_mark
from fmvi.tables.cells.spelling import folded, tidy
from fmvi.tables.cells.table import Column, Table

END = re.compile(r"(.*?)((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")  # of a range: any text, then a number
LAST_NUMBER = re.compile(r"(.*?)(?:(?<![^\W_])-)?\d+(?:[.,]\d+)*(\D*)")

_groups: WeakKeyDictionary[Table, dict[str, dict[str, list[int]]]] = WeakKeyDictionary()


def bare(column: Column) -> str:
    """Return a column's name without the mark of a commented header."""
    return column.name.lstrip("# ") or column.name


def is_pattern(name: str, table: Table) -> bool:
    """Say whether a name stands for several columns."""
    return not table.has(name) and ("*" in name or ".." in name)


def columns_of(pattern: str, table: Table, taken: Collection[str], keeps_index: bool = False) -> list[Column]:
    """Return those that fit a pattern or lie in a range, `first..last`, less those whose folded names are `taken`."""
    first, dots, last = pattern.partition("..")
    if dots and "*" not in pattern:
        ends = [END.fullmatch(folded(end)) for end in (first, last)]
        if not (table.has(first) and table.has(last)) and ends[0] and ends[1] and ends[1][1] in ("", ends[0][1]):
            return _in_range(ends[0][1], sorted(float(end[2]) for end in ends if end), table, taken)
        start, stop = sorted(table.column(end).position for end in (first, last))
        found = [column for column in table.columns if start <= column.position <= stop]
    else:
        fits = fits_pattern(tidy(pattern).replace(TIME, "*"))
        found = [
            c
            for c in table.columns
            if (fits(c.name) or fits(bare(c))) and (keeps_index or not c.is_index or pattern[0] != "*")
        ]
        if not found:
            raise InputError(f"In {table.name}: No column fits {pattern!r}. The columns are {listed(table.names)}.")
    if not (free := [column for column in found if is_free(column, taken)]):
        raise InputError(f"The columns that fit {pattern!r} all have another use.")
    return free


def is_free(column: Column, taken: Collection[str]) -> bool:
    """Say whether a column is not among the folded names that have another use."""
    return folded(column.name) not in taken and folded(bare(column)) not in taken


def groups_of(template: str, table: Table) -> dict[str, list[int]]:
    """Return the places among the table's columns of those that fit a template such as "{name}_{t}", by name."""
    if template not in (known := _groups.setdefault(table, {})):
        if template.count(NAME) != 1 or template.count(TIME) != 1:
            raise InputError(f"The template {template!r} must hold {NAME} and {TIME} once each.")
        is_glued = NAME + TIME in template or TIME + NAME in template
        parts = {
            NAME: "(?P<name>.+?)" if is_glued else "(?P<name>.+)",
            TIME: r"[-+−]?\d[\d.,:]*" if is_glued else r"[^\W\d_]*[-+−.]?\d[^_]*",
            "*": ".*",
        }
        pieces = re.split(r"(\{name\}|\{t\}|\*)", tidy(template))
        fits = re.compile("".join(parts.get(piece, re.escape(piece)) for piece in pieces), re.IGNORECASE).fullmatch
        known[template], spellings = defaultdict(list), dict[str, str]()
        for place, column in enumerate(table.columns):
            if not column.is_index and (found := fits(bare(column))):
                known[template][spellings.setdefault(folded(found["name"]), found["name"])].append(place)
    return known[template]


def _in_range(prefix: str, ends: list[float], table: Table, taken: Collection[str]) -> list[Column]:
    """Return the columns whose names hold a number between the ends, and otherwise agree."""
    families = defaultdict(list)
    for column in table.columns:
        found = LAST_NUMBER.fullmatch(folded(bare(column)))
        if found and prefix in ("", found[1]) and is_free(column, taken) and not column.is_index:
            families[found[1], found[2]].append(column)
    within = {}
    for frame, columns in families.items():
        times = times_in([*map(bare, columns)], decimal=decimal_mark(table)).values
        if (inside := (ends[0] <= times) & (times <= ends[1])).any():
            within[frame] = [columns[place] for place in np.flatnonzero(inside)]
    span = f"{ends[0]:g} to {ends[1]:g}"
    if not within:
        raise InputError(
            f"No column of {table.name} has a number from {span} in its name. It has {listed(table.names)}."
        )
    if len(within) > 1 and ("", "") not in within:
        examples = [columns[0].name for columns in within.values()]
        raise InputError(
            f"Several kinds of column in {table.name} have numbers from {span}: {listed(examples)}. Put the text "
            f"before the numbers too, such as '{next(iter(within))[0]}{ends[0]:g}..{ends[1]:g}'."
        )
    return within.get(("", "")) or next(iter(within.values()))
