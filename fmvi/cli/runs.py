"""Saved runs with their subjects, for `fmvi report` and `fmvi compare`."""

from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.cli.account import tell_of
from fmvi.cli.inputs import OF_TRAINING, curves_to_read, reading_for
from fmvi.cli.messages import say
from fmvi.cli.modelling import procedure_of
from fmvi.cli.predicting import load_fit
from fmvi.cli.settings import SETTINGS_FILE, Settings, only_noted, read_settings
from fmvi.cli.specs import CURVE_FLAGS, split_grid
from fmvi.data.data import Data, response_of, weights_of
from fmvi.data.records import one_row_each
from fmvi.data.wide import fits_pattern
from fmvi.results.fit import Fit
from fmvi.selection.comparison import rank
from fmvi.tables.assembly.idle import refuse_idle_reading
from fmvi.tables.assembly.reading import Reading, read_subjects


class SavedRun(NamedTuple):
    """A fit, with the subjects of a table: by default the one that its settings name."""

    fit: Fit
    reading: Reading
    data: Data
    settings: Settings

    @classmethod
    def open(cls, path: Path, flags: Settings, fit_command: click.Command) -> "SavedRun":
        """Read the fit and the table. With its own settings beside it, the fit can be made again."""
        fit, file = load_fit(path), (path if path.is_dir() else path.parent) / SETTINGS_FILE
        is_own = "data" not in flags
        if is_own and not (file.is_file() and "columns" in fit.settings):
            raise InputError(f"{path} has no {SETTINGS_FILE} of its own to say what it was fitted to. Name the table.")
        settings = (read_settings(file, fit_command) if is_own else {}) | flags
        # Covariates that the fit left out of its gate are not read again.
        layout, form = reading_for(fit, _used_by(fit, settings) if is_own else settings)
        reading = read_subjects(settings["data"], layout, form, () if is_own else OF_TRAINING)
        tell_of(reading)
        refuse_idle_reading(reading, flags, is_training=False)
        data = reading.with_y(settings.get("skip_missing_y", False))
        if is_own:
            if not np.isclose(weights_of(one_row_each(data)).sum(), fit.estimate.record.class_sizes.sum(), rtol=1e-5):
                raise InputError(
                    f"{settings['data']} no longer holds the subjects that {path} was fitted to. Fit again."
                )
            with only_noted(settings.keys() - flags.keys()):
                fit = Fit(fit.estimate, procedure_of(settings, data, fit))
        return cls(fit, reading, data, settings)


def compare_runs(runs: dict[str, SavedRun], method: str, folds: int, seed: int) -> pd.DataFrame:
    """Rank runs that have the same responses."""
    (first, run), *others = runs.items()
    for name, other in others:
        parts = [(response_of(data, "compare"), weights_of(data)) for data in map(one_row_each, (run.data, other.data))]
        if not all(map(np.array_equal, *parts)):
            raise InputError(f"{first} and {name} have different responses, so they do not compare.")
        if not np.array_equal(np.asarray(run.data.groups), np.asarray(other.data.groups)):
            raise InputError(f"{first} and {name} have different groups. Fit both with the same --groups.")
    fits, samples = ({name: getattr(run, part) for name, run in runs.items()} for part in ("fit", "data"))
    table, notes, _ = rank(fits, run.data, method, folds, seed, samples)
    say(*(f"Warning: {note}" for note in notes))
    return table.rename_axis("run")


def _used_by(fit: Fit, settings: Settings) -> Settings:
    own = {name: value for name, value in settings.items() if name not in ("scalar", "categorical")}
    names = curves_to_read(fit)
    for flag in CURVE_FLAGS.keys() - {"curves"}:
        own[flag] = [spec for spec in settings.get(flag, []) if CURVE_FLAGS[flag](spec)[0] in names]
    own["grid"] = [spec for spec in settings.get("grid", []) if any(map(fits_pattern(split_grid(spec)[0]), names))]
    return own
