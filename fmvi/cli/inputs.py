"""From settings to the subjects that they describe, and an account of them."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.cli.messages import in_flags, say
from fmvi.cli.settings import Settings
from fmvi.cli.specs import split_curve, split_long_curve, split_pair
from fmvi.data.curves import Curves, RaggedCurves
from fmvi.data.data import Data
from fmvi.data.scalars import Column, is_missing
from fmvi.data.wide import listed
from fmvi.tables.format import Format
from fmvi.tables.layout import VECTORS, Layout, LongCurve
from fmvi.tables.reading import Reading, read_subjects

if TYPE_CHECKING:
    from fmvi.results.fit import Fit

MOST_LINES = 40
OF_TRAINING = ("id", "weights", "labels", "groups", "sampling_weights")  # columns that other subjects may lack


def format_of(settings: Settings) -> Format:
    """Return what the flags say of how files were saved."""
    return Format(**{name: settings[name] for name in Format.__dataclass_fields__ if name in settings})


def layout_of(settings: Settings) -> Layout:
    """Return the columns that the flags name."""
    curves, terms = (
        _curves_of(settings),
        [split_pair(spec, "--term", "herd=random") for spec in settings.get("term", [])],
    )
    random = [name for name, kind in terms if kind == "random"]
    return Layout(
        scalars=[*settings.get("scalar", []), *(name for name in settings.get("regress", []) if name not in curves)],
        curves=curves,
        categorical=[*settings.get("categorical", []), *random],
        random_effects=random,
        origins=dict.fromkeys(curves, str(settings["time_origin"])) if "time_origin" in settings else {},
        **{part: settings[part] for part in ("id", *VECTORS) if part in settings},
    )


def columns_state(layout: Layout, form: Format) -> dict[str, object]:
    """Return what a saved fit keeps, to read new subjects as its own were read."""
    curves = {
        name: replace(curve, path=Path(curve.path).resolve()) if isinstance(curve, LongCurve) and curve.path else curve
        for name, curve in layout.curves.items()
    }
    return {"layout": replace(layout, curves=curves).state(), "na": list(form.na), "keep_case": form.keep_case}


def reading_for(fit: "Fit", settings: Settings) -> tuple[Layout, Format]:
    """Return how to read a fit's subjects: as it was trained, or by its covariates' names, unless flags differ."""
    designs = fit.estimate.encoder.designs
    terms = [term for design in designs for term in design.terms if term.name not in fit.curve_names]
    by = [term.categories for design in designs for term in design.terms if hasattr(term, "categories")]
    levels = {term.name: getattr(term, "levels", None) for term in by + terms if term.kind != "missing"}
    saved, stated = fit.settings.get("columns"), _curves_of(settings)
    layout = (
        Layout(y="y", id="id", exposure="exposure" if fit.estimate.encoder.needs_exposure else None)
        if saved is None
        else Layout.from_state(saved["layout"])
    )
    if unknown := [name for name in stated if name not in fit.curve_names]:
        raise InputError(f"The fit has no curve {unknown[0]!r}. It has {listed(fit.curve_names) or 'none'}.")
    if unknown := [
        name for name in (*settings.get("scalar", []), *settings.get("categorical", [])) if name not in levels
    ]:
        raise InputError(f"The fit has no scalar {unknown[0]!r}. It has {listed([*levels]) or 'none'}.")
    curves = {name: stated.get(name) or layout.curves.get(name, f"{name}_*") for name in fit.curve_names}
    origins = dict.fromkeys(curves, str(settings["time_origin"])) if "time_origin" in settings else layout.origins
    named = {part: settings[part] for part in ("id", *VECTORS) if part in settings}
    layout = replace(layout, scalars=[*levels], categorical=(), levels=levels, curves=curves, origins=origins, **named)
    layout = replace(layout, random_effects=fit.estimate.encoder.random_effects)
    return layout, format_of({name: saved[name] for name in ("na", "keep_case") if saved is not None} | settings)


def read_test_set(reading: Reading, settings: Settings) -> Data | None:
    """Return the subjects of `--test`, read as the others were."""
    if "test" not in settings:
        return None
    if Path(settings["test"]).resolve() == Path(settings["data"]).resolve():
        raise InputError("--test names the table that is fitted, but it needs new subjects. Leave it out.")
    scalars = reading.covariates.scalars.items()
    levels = {name: list(column.categories) if isinstance(column, pd.Categorical) else None for name, column in scalars}
    layout, form = (
        replace(reading.layout, levels=levels),
        replace(reading.subjects.table.form, sheet=None, header_row=None),
    )
    test = read_subjects(settings["test"], layout, form, optional=OF_TRAINING)
    tell_of(test)
    return test.with_y(settings.get("skip_missing_y", False))


def tell_of(reading: Reading) -> None:
    """Say what was read, and what was assumed."""
    say(*account(reading), *(f"Note: {in_flags(note)}" for note in reading.notes))


def account(reading: Reading) -> list[str]:
    """Return lines that say what was read."""
    layout, data, lines = reading.layout, reading.covariates, []
    for table in reading.tables:
        blank = f", and {table.n_blank:,} blank" * bool(table.n_blank)
        lines.append(f"Read {table.name}: {len(table):,} rows{blank} ({table.kind})")
    rows = [] if layout.id is None else [(layout.id, "id", "kept as text")]
    for part, name in layout.vectors.items():
        values = reading.y if part == "y" else getattr(data, part)
        values = np.where(values < 0, np.nan, values) if part == "labels" else values
        text = f"{len(pd.unique(values)):,} of them" if part == "groups" else _scalar(values)
        rows.append((name, {"y": "response", "sampling_weights": "sampling"}.get(part, part), text))
    rows += [
        (name, "categories" if isinstance(column, pd.Categorical) else "number", _scalar(column))
        for name, column in data.scalars.items()
    ]
    rows += [(name, "curve", _curve(curves, layout.origins.get(name))) for name, curves in data.curves.items()]
    width = min(max((len(name) for name, _, _ in rows), default=0), 24)
    lines += [
        f"{len(data):,} subjects",
        *(f"  {name:{width}}  {kind:10}  {text}" for name, kind, text in rows[:MOST_LINES]),
    ]
    return lines + [f"  and {len(rows) - MOST_LINES:,} more"] * (len(rows) > MOST_LINES)


def _curves_of(settings: Settings) -> dict[str, str | LongCurve]:
    pairs: list[tuple[str, str | LongCurve]] = [*map(split_curve, settings.get("curve", []))]
    for name, file, t, value in map(split_long_curve, settings.get("long_curve", [])):
        pairs.append((name, LongCurve(t, value, file)))
    if twice := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
        raise InputError(f"Two curves are named {twice[0]!r}. Rename one.")
    return dict(pairs)


def _scalar(column: Column) -> str:
    missing = int(is_missing(column).sum())
    if missing == len(column):
        return "all missing"
    if isinstance(column, pd.Categorical):
        text = listed(list(column.categories), most=6)
    else:
        text = f"{np.nanmin(column):g} to {np.nanmax(column):g}, mean {np.nanmean(column):.4g}"
    return text + f"; {missing:,} missing" * bool(missing)


def _curve(curves: Curves, origin: str | None) -> str:
    empty, grid = int((~curves.is_observed()).sum()), curves.grid
    if empty == len(curves):
        return "all missing"
    span = f"t from {grid[0]:g} to {grid[-1]:g}" + f" (since {origin})" * (origin is not None)
    if isinstance(curves, RaggedCurves):
        counts, values = curves.points().counts, curves.points().values
        text = f"{counts.min():,} to {counts.max():,} points a subject, {span}"
    else:
        values = curves.values
        text = f"{len(grid):,} points, {span}, {np.isnan(values).mean():.1%} gaps"
    text += f", values {np.nanmin(values):g} to {np.nanmax(values):g}"
    return text + f"; {empty:,} subjects have none" * bool(empty)
