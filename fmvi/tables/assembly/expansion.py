"""Turn a layout's templates and patterns into the names of its curves and scalars."""

from dataclasses import replace

import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.wide import fits_pattern, listed
from fmvi.tables.assembly.choosing import bare, columns_of, groups_of, is_free, is_pattern
from fmvi.tables.assembly.curves import column_parts, wide_columns
from fmvi.tables.assembly.layout import NAME, ColumnCurve, Curve, Layout, LongCurve, WideCurve, with_response
from fmvi.tables.assembly.repeats import level_key, name_ending, other_columns
from fmvi.tables.assembly.sources import Sources
from fmvi.tables.cells.spelling import folded, tidy
from fmvi.tables.cells.table import Table

MOST_CURVES = 1000  # that one is split into
RARE = 4  # times less common than the commonest value


def with_grids(layout: Layout) -> Layout:
    """Give the wide curves that state no grid the last one whose pattern fits their name."""
    curves = dict(layout.curves)
    for pattern, grid in layout.grids.items():
        for name, curve in layout.curves.items():
            if isinstance(curve, WideCurve) and curve.grid is None and fits_pattern(pattern)(name):
                curves[name] = replace(curve, grid=grid)
    return replace(layout, curves=curves)


def with_outcomes_named(layout: Layout, table: Table) -> Layout:
    """Return the layout with the columns in place of any pattern or range in y. Those with another use are left out."""
    names = [*layout.outcomes] or [name for name in [layout.y] if name is not None]
    if not (patterns := [name for name in names if is_pattern(name, table)]):
        return layout
    taken = {folded(name) for name in layout.single_columns if name not in patterns}
    chosen = _chosen_columns(patterns, layout, table, taken)
    names = [*dict.fromkeys(column for name in names for column in chosen.get(name, [name]))]
    return with_response(layout, names if layout.outcomes or len(names) > 1 else names[0])


def expanded(layout: Layout, sources: Sources) -> Layout:
    """Return the layout with a name for each curve and scalar. A curve's own pattern claims its columns first."""
    table = sources.subjects.table
    patterns = [name for name in layout.scalars if is_pattern(name, table) and name not in layout.levels]
    taken = {folded(name) for name in layout.single_columns if name not in patterns}
    chosen = _chosen_columns(patterns, layout, table, taken) if patterns else {}
    taken |= {folded(name) for names in chosen.values() for name in names}
    curves, origins = dict[str, Curve](), dict(layout.origins)
    own = {folded(name): name for name in layout.of_a_fit}
    for key, curve in layout.curves.items():
        if NAME not in key or not isinstance(curve, WideCurve):
            curves.setdefault(key, curve)
            continue
        for name in _curve_names(curve, sources, taken):
            if own and not layout.of_a_fit.get(name := own.get(folded(name), name), True):
                curves[name] = replace(curve, grid=getattr(layout.curves[name], "grid", None))
            elif not own and name not in layout.curves:  # a curve that is named outright has its own columns
                if name in curves:
                    raise InputError(f"Two curves are named {name!r}. Use a narrower template.")
                curves[name] = curve
                origins |= {name: origins[key]} if key in origins else {}
    wide = [name for name, curve in curves.items() if isinstance(curve, WideCurve)]
    if unused := [pattern for pattern in layout.grids if not any(map(fits_pattern(pattern), wide))]:
        raise InputError(f"A grid is given for {unused[0]!r}, but the wide curves are {listed(wide) or 'none'}.")

    def named(names: list[str]) -> list[str]:
        return [own for name in names for own in chosen.get(name, [name]) if own not in curves or table.has(own)]

    scalars, categorical = named(list(layout.scalars)), named(list(layout.categorical))
    layout = replace(layout, scalars=scalars, categorical=categorical, curves=curves, origins=origins, of_a_fit={})
    layout = replace(with_grids(layout), grids={})
    for factor in layout.split:
        layout = _split_by(factor, layout, sources)
    return replace(layout, split=())


def _split_by(factor: str, layout: Layout, sources: Sources) -> Layout:
    """Return the layout in which each curve whose table has the factor is a curve for each of its values."""
    curves, origins = dict[str, Curve](), dict[str, str]()
    for name, curve in layout.curves.items():
        table, levels = sources.table_of(curve), dict[str, str]()
        factors = (
            column_parts(table, curve)[3] if isinstance(curve, ColumnCurve) else other_columns(table, [], [factor])
        )
        if curve.path is not None or isinstance(curve, LongCurve):
            for texts in (texts for own, texts in factors.items() if folded(own) == folded(factor)):
                levels = {level_key(text): tidy(text) for text in pd.unique(texts)[::-1]}
                counts = pd.Series(texts).value_counts().groupby(level_key).sum()
                if rare := [levels[key] for key in counts.index[RARE * counts < counts.max()]]:
                    table.notes.append(
                        f"{listed(rare)} is rare in {factor!r} of {table.name}, but has a curve of its own. Check "
                        "its spelling."
                    )
        if len(levels) > MOST_CURVES:
            raise InputError(
                f"{factor!r} has {len(levels):,} values in {table.name}, which are too many for a curve each."
            )
        own = {
            name + name_ending([(factor, text)]): replace(curve, where=(*curve.where, (factor, text)))
            for text in [*levels.values()][::-1]
        }
        if twice := own.keys() & (layout.curves.keys() | curves.keys()):
            raise InputError(f"Two curves are named {min(twice)!r}. Rename one.")
        curves |= own or {name: curve}
        origins |= dict.fromkeys(own or [name], layout.origins[name]) if name in layout.origins else {}
    if curves.keys() == layout.curves.keys():
        raise InputError(f"No table of repeated curves has {factor!r}. Name one that does in {Remedy('split')}.")
    return replace(layout, curves=curves, origins=origins)


def _chosen_columns(patterns: list[str], layout: Layout, table: Table, taken: set[str]) -> dict[str, list[str]]:
    claimed = {*taken, *map(folded, layout.origins.values())}
    for name, curve in layout.curves.items():
        if curve.path is None and isinstance(curve, LongCurve):
            claimed |= {folded(own) for own in (curve.value, curve.t, *curve.t.split("+"))}
        elif curve.path is None and isinstance(curve, WideCurve) and NAME not in name and curve.columns != "*":
            claimed |= {folded(column.name) for column in wide_columns(name, curve, table, taken)}
        elif curve.path is None and isinstance(curve, WideCurve) and NAME in name and "*" in patterns:
            groups = [places for places in groups_of(curve.columns, table).values() if len(places) > 1]
            claimed |= {folded(table.columns[place].name) for places in groups for place in places}
    return {pattern: [*map(bare, columns_of(pattern, table, claimed))] for pattern in patterns}


def _curve_names(curve: Curve, sources: Sources, taken: set[str]) -> list[str]:
    assert isinstance(curve, WideCurve)
    table = sources.table_of(curve)
    groups = {
        name: [table.columns[place] for place in places if is_free(table.columns[place], taken)]
        for name, places in groups_of(curve.columns, table).items()
    }
    if not (names := [name for name, columns in groups.items() if len(columns) > 1]):
        raise InputError(f"No two columns of {table.name} fit {curve.columns!r}. It has {listed(table.names)}.")
    if lone := [columns[0].name for columns in groups.values() if len(columns) == 1]:
        table.notes.append(
            f"No curve was made of {listed(lone)}, which no other column goes with. Name it as a scalar to use it."
        )
    return names
