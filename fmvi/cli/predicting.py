"""`fmvi predict`: a row for each subject, with its class."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from fmvi._utils.errors import beyond_the_range
from fmvi.cli.account import tell_of
from fmvi.cli.folder import FIT_FILE
from fmvi.cli.inputs import reading_for
from fmvi.cli.messages import say
from fmvi.cli.settings import Settings
from fmvi.results.fit import Fit, load
from fmvi.tables.assembly.reading import Reading, read_subjects

DECIMALS = 6


def load_fit(path: Path) -> Fit:
    """Return a saved fit, or that of a run's folder."""
    return load(path / FIT_FILE if path.is_dir() else path)


def predictions(fit: Fit, settings: Settings, intervals: bool, response: bool = False) -> pd.DataFrame:
    """Read new subjects, and classify them."""
    layout, form = reading_for(fit, settings)
    optional = tuple(part for part in ("id", "y", "exposure") if part not in settings)
    layout = replace(layout, weights=None, labels=None, groups=None, sampling_weights=None)
    reading = read_subjects(settings["data"], layout, form, optional)
    tell_of(reading)
    say(*(f"Warning: {warning}" for warning in fit.warnings + reading.missing_codes()))
    with beyond_the_range():
        table = class_table(fit, reading, intervals, response)
    say(*(f"Warning: {warning}" for warning in fit.estimate.encoder.range_warnings(reading.covariates)))
    return table


def class_table(fit: Fit, reading: Reading, intervals: bool = False, response: bool = False) -> pd.DataFrame:
    """Return any id, then p_0, … and `class` from the covariates, then r_0, … and `class_given_y` where y is known."""
    with reading.located():
        p = fit.predict_proba(reading.covariates)
        ends = fit.probability_interval(reading.covariates) if intervals else ()
    table = _columns("p", p).assign(**{"class": p.argmax(axis=1)})
    parts = [table, *(_columns(name, values) for name, values in zip(("lower", "upper"), ends, strict=False))]
    if response:
        with reading.located():
            predicted = np.column_stack(
                [fit.predict_mean(reading.covariates), fit.predict_quantiles(reading.covariates)]
            )
        parts.append(pd.DataFrame(predicted, columns=["y_mean", "y_lower", "y_median", "y_upper"]))
    if reading.has_y.any():
        with reading.located(reading.has_y):
            r = fit.responsibilities(reading.with_y(skip_missing=True))
        given = _columns("r", r).assign(class_given_y=pd.array(r.argmax(axis=1), dtype="Int64"))
        parts.append(given.set_axis(np.flatnonzero(reading.has_y)).reindex(table.index))
    table = pd.concat(parts, axis=1)
    if reading.layout.id is not None:
        name = reading.layout.id
        table.insert(0, f"id:{name}" if name in table else name, reading.subjects.ids)
    return table


def _columns(prefix: str, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values.round(DECIMALS), columns=[f"{prefix}_{cls}" for cls in range(values.shape[1])])
