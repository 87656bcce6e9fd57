"""From settings to the subjects that they describe."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.cli.account import tell_of
from fmvi.cli.settings import Settings, each_of
from fmvi.cli.specs import CURVE_FLAGS, split_grid, split_pair
from fmvi.data.data import Data
from fmvi.data.wide import fits_pattern, listed
from fmvi.tables.assembly.layout import NAME, VECTORS, Curve, Layout, WideCurve, with_response
from fmvi.tables.assembly.origins import FIRST
from fmvi.tables.assembly.reading import Reading, read_subjects
from fmvi.tables.assembly.repeats import name_ending
from fmvi.tables.cells.format import Format
from fmvi.tables.cells.numbers import is_number

if TYPE_CHECKING:
    from fmvi.results.fit import Fit

NAMED = ("id", "curve_id", "time", "split", "average", *(part for part in VECTORS if part != "y"))
KEPT_OF_FORMAT = ("na", "keep_case", "recode", "comment", "time_zone")
OF_TRAINING = ("id", "weights", "labels", "groups", "sampling_weights", "entry")  # columns that other subjects may lack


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
    chosen = [name for name, kind in terms if kind.partition(",")[0].strip() == "categories"]
    derived = [name for name, kind in terms if kind in ("interaction", "log_exposure")]
    own = [
        name
        for _, _, options in families_of(settings)
        for key in ("regress", "common", "random")
        for name in options.get(key, "").split()
    ]
    regress = [
        name
        for name in (*settings.get("regress", []), *settings.get("common", []), *settings.get("random", []), *own)
        if name not in ("intercept", *derived)
    ]
    layout = Layout(
        scalars=[*settings.get("scalar", []), *(name for name in regress if name not in curves and "*" not in name)],
        curves=curves,
        categorical=[*settings.get("categorical", []), *random, *chosen],
        random_effects=random,
        origins=dict.fromkeys(curves, str(settings["time_origin"])) if "time_origin" in settings else {},
        grids=dict(map(split_grid, settings.get("grid", []))),
        **{part: settings[part] for part in NAMED if part in settings},
    )
    return _with_y(layout, settings)


def families_of(settings: Settings) -> list[tuple[str | None, str, dict[str, str]]]:
    """Return each `--family`'s outcome, if it names one, its family, and the text of its options."""
    found = []
    for spec in each_of(settings, "family"):
        head, *options = spec.split(",")
        outcome, _, family = head.rpartition("=")
        pairs = (option.partition("=")[::2] for option in options)
        found.append(
            (outcome.strip() or None, family.strip(), {key.strip().replace("-", "_"): text for key, text in pairs})
        )
    return found


def _with_y(layout: Layout, settings: Settings) -> Layout:
    """Return the layout with any response that the flags name."""
    if "visits" in settings:
        if "y" in settings:
            raise InputError("--visits takes the place of --y. Leave one out.")
        return with_response(layout, dict(split_pair(spec, "--visits", "bdi=bdi_*") for spec in settings["visits"]))
    if not (names := each_of(settings, "y")):
        return layout
    is_named = any(outcome or family in ("categorical", "ordinal") for outcome, family, _ in families_of(settings))
    return with_response(layout, names if len(names) > 1 or is_named or layout.outcomes else names[0])


def columns_state(layout: Layout, form: Format) -> dict[str, object]:
    """Return what a saved fit keeps, to read new subjects as its own were read."""
    curves = {
        name: replace(curve, path=Path(curve.path).resolve()) if curve.path else curve
        for name, curve in layout.curves.items()
    }
    kept = {part: getattr(form, part) for part in KEPT_OF_FORMAT}
    return {"layout": replace(layout, curves=curves).state()} | kept | {"na": [*form.na], "recode": [*form.recode]}


def curves_to_read(fit: "Fit") -> list[str]:
    """Return the fit's curves, and any others whose first records told where their times start."""
    if (saved := fit.settings.get("columns")) is None or (layout := Layout.from_state(saved["layout"])).plain_times:
        return fit.curve_names
    firsts = [name for name, origin in layout.origins.items() if origin == FIRST]
    return [*dict.fromkeys(fit.curve_names + firsts * any(name in firsts for name in fit.curve_names))]


def reading_for(fit: "Fit", settings: Settings) -> tuple[Layout, Format]:
    """Return how to read a fit's subjects: as it was trained, or by its covariates' names, unless flags differ."""
    levels = fit.estimate.encoder.scalar_levels
    saved, stated = fit.settings.get("columns"), _curves_of(settings)
    layout = (
        Layout(y="y", id="id", exposure="exposure" if fit.estimate.encoder.needs_exposure else None)
        if saved is None
        else Layout.from_state(saved["layout"])
    )
    names, record = [*dict.fromkeys([*curves_to_read(fit), *layout.by_visit])], fit.estimate.encoder.record
    if saved is None and record is not None:
        layout = with_response(layout, record.names)
    # A curve that was split is named as it was before that.
    for name, own in layout.curves.items():
        whole = name.removesuffix(name_ending(own.where))
        if own.where and name in names and (new := stated.get(name) or stated.get(whole)):
            stated[name] = replace(new, where=own.where)
    stated = {
        name: own
        for name, own in stated.items()
        if name in names
        or not any(
            other.startswith(f"{name}_") and layout.curves[other].where for other in stated if other in layout.curves
        )
    }
    if unknown := [name for name in stated if name not in names and NAME not in name]:
        raise InputError(f"The fit has no curve {unknown[0]!r}. It has {listed(fit.curve_names) or 'none'}.")
    if unknown := [
        name
        for name in (*settings.get("scalar", []), *settings.get("categorical", []))
        if name not in levels and not any(map(fits_pattern(name), levels)) and ".." not in name
    ]:
        raise InputError(f"The fit has no scalar {unknown[0]!r}. It has {listed([*levels]) or 'none'}.")
    curves = {name: layout.curves.get(name, WideCurve(f"{name}_*")) for name in names}
    grids = dict(map(split_grid, settings.get("grid", [])))
    regridded = [name for name in curves if any(fits_pattern(pattern)(name) for pattern in grids)]
    for name, curve in (curves | stated).items():
        # A curve in another file keeps the grid that it was fitted with, unless a flag gives it another.
        grid = None if name in regridded else getattr(curves.get(name), "grid", None)
        curves[name] = replace(curve, grid=grid) if isinstance(curve, WideCurve) else curve
    origins = dict.fromkeys(curves, str(settings["time_origin"])) if "time_origin" in settings else layout.origins
    known_times = {
        name: times
        for name, times in layout.known_times.items()
        if name not in regridded and "time_origin" not in settings
    }
    if settings.keys() & {"event", "censored"}:
        layout = replace(layout, event=None, event_value=None, censored=None)
    layout = replace(
        layout,
        **{part: settings[part] for part in NAMED if part in settings and part != "split"},
        scalars=[*levels],
        categorical=(),
        levels=_worded_outcomes(fit) | levels,
        random_effects=fit.estimate.encoder.random_effects,
        curves=curves,
        of_a_fit={name: name in stated for name in names},
        origins=origins,
        grids=grids,
        known_times=known_times,
    )
    kept = saved or {}
    return _with_y(layout, settings), format_of(
        {part: kept[part] for part in KEPT_OF_FORMAT if part in kept} | settings
    )


def _worded_outcomes(fit: "Fit") -> dict[str, list[str]]:
    """Return the levels of the outcomes that the fit read as text, and not as numbers."""
    record = fit.estimate.encoder.record
    outcomes = [] if record is None else record.outcomes
    return {each.name: each.levels for each in outcomes if each.levels and not all(map(is_number, each.levels))}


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
        reading.subjects.table.form.for_other_files(),
    )
    test = read_subjects(settings["test"], layout, form, optional=OF_TRAINING)
    tell_of(test)
    return test.with_y(settings.get("skip_missing_y", False))


def _curves_of(settings: Settings) -> dict[str, Curve]:
    pairs = [parse(spec) for flag, parse in CURVE_FLAGS.items() for spec in settings.get(flag, [])]
    if twice := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
        raise InputError(f"Two curves are named {twice[0]!r}. Rename one.")
    return dict(pairs)
