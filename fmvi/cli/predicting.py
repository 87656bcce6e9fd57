"""`fmvi predict`: a row for each subject, with its class."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from fmvi._utils.errors import beyond_the_range
from fmvi._utils.idle import refuse_idle
from fmvi.cli.account import tell_of
from fmvi.cli.folder import FIT_FILE
from fmvi.cli.inputs import reading_for
from fmvi.cli.messages import say
from fmvi.cli.settings import Settings
from fmvi.results.fit import Fit, load
from fmvi.results.forecast import Forecast
from fmvi.tables.assembly.idle import refuse_idle_reading
from fmvi.tables.assembly.reading import Reading, read_subjects

DECIMALS = 6
QUANTILES = {"lower": 0.025, "median": 0.5, "upper": 0.975}


def load_fit(path: Path) -> Fit:
    """Return a saved fit, or that of a run's folder."""
    return load(path / FIT_FILE if path.is_dir() else path)


def predictions(
    fit: Fit, settings: Settings, intervals: bool, response: bool = False, distances: bool = False
) -> pd.DataFrame:
    """Read new subjects, and classify them. Or give their `distances` from the training curves."""
    for part in ("weights", "labels", "groups", "sampling_weights"):
        if part in settings:
            refuse_idle(part, "A subject's prediction does not depend on it.")
    if distances and (intervals or response):
        refuse_idle("intervals" if intervals else "response", "--distances prints the distances alone.")
    layout, form = reading_for(fit, settings)
    optional = tuple(part for part in ("id", "y", "exposure", "subjects", "entry") if part not in settings)
    layout = replace(layout, weights=None, labels=None, groups=None, sampling_weights=None)
    of_gate = fit.estimate.encoder.design.sources
    spare = (
        []
        if response or fit.estimate.encoder.record is None
        else [name for name in layout.scalars if name not in of_gate]
    )
    reading = read_subjects(settings["data"], layout, form, optional, spare)
    tell_of(reading)
    refuse_idle_reading(reading, settings, is_training=False)
    say(*(f"Warning: {warning}" for warning in fit.warnings + reading.missing_codes()))
    if distances:
        table, ids = fit.distances(reading.covariates), reading.subjects.ids
        return (
            table
            if ids is None
            else pd.concat([pd.Series(np.asarray(ids)[table.pop("row")], name="id"), table], axis=1)
        )
    with beyond_the_range():
        table = class_table(fit, reading, intervals, response)
    say(
        *(
            f"Warning: {warning}"
            for warning in fit.estimate.encoder.range_warnings(reading.covariates, reading.subjects.ids)
        )
    )
    return table


def class_table(fit: Fit, reading: Reading, intervals: bool = False, response: bool = False) -> pd.DataFrame:
    """Return any id, then p_0, … and `class` from the covariates, then r_0, … and `class_given_y` where y is known.

    With visits it has a row for each subject. With `response` it has one for each visit, given the visits observed.
    """
    with reading.located():
        p = fit.predict_proba(reading.covariates)
        ends = fit.probability_interval(reading.covariates) if intervals else ()
    table = _columns("p", p).assign(**{"class": p.argmax(axis=1)})
    parts = [table, *(_columns(name, values) for name, values in zip(("lower", "upper"), ends, strict=False))]
    if reading.has_y.any():
        with reading.located(reading.has_y):
            r = fit.responsibilities(reading.with_y(skip_missing=True))
        given = _columns("r", r).assign(class_given_y=pd.array(r.argmax(axis=1), dtype="Int64"))
        parts.append(given if len(r) == len(p) else given.set_axis(np.flatnonzero(reading.has_y)).reindex(table.index))
    data, layout = reading.covariates, reading.layout
    name, ids = (
        (layout.id, reading.subjects.ids)
        if data.subjects is None
        else (layout.subjects or layout.id or "subject", data.subject_ids)
    )
    if response:
        if data.subjects is not None:
            owners = pd.factorize(data.subjects)[0]
            parts, ids = [part.iloc[owners].reset_index(drop=True) for part in parts], data.subjects
        with reading.located():
            parts.insert(1 + len(ends), _responses(fit, reading))
    table = pd.concat(parts, axis=1)
    if name is not None:
        table.insert(0, f"id:{name}" if name in table else name, ids)
    return table


def _responses(fit: Fit, reading: Reading) -> pd.DataFrame:
    """Return each outcome's mean and quantiles, as far as it has them, or its levels' probabilities."""
    data, family, columns = reading.covariates, fit.estimate.posterior.family, dict[str, np.ndarray]()
    forecast = Forecast(
        fit.estimate,
        data,
        reading.with_y() if family.has_records and reading.outcomes and data.subjects is not None else None,
    )
    numeric = [own for own in family.outcomes if not own.levels]
    means = forecast.mean() if any(not (own.is_event and own.point_masses) for own in family.outcomes) else {}
    quantiles = forecast.quantiles(np.array([*QUANTILES.values()])) if numeric else {}
    columns |= {reading.layout.time: np.asarray(data.scalars[reading.layout.time])} if reading.layout.by_visit else {}
    for own in family.outcomes:
        name = own.name if own.prefix else "y"
        if own.levels:
            columns |= {f"{name}={level}": p for level, p in zip(own.levels, means[own.name].T, strict=True)}
        else:
            columns |= {f"{name}_mean": means[own.name]} if own.name in means else {}
            columns |= {f"{name}_{part}": ends for part, ends in zip(QUANTILES, quantiles[own.name].T, strict=True)}
    return pd.DataFrame(columns)


def _columns(prefix: str, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values.round(DECIMALS), columns=[f"{prefix}_{cls}" for cls in range(values.shape[1])])
