"""The usual measures of predictions: RMSE and R² for numbers, and AUC, Brier score and calibration for events."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, altered, response_of, weights_of
from fmvi.data.records import Records
from fmvi.inference.estimate import Estimate
from fmvi.model.responses import Responses

NUMBER, EVENT, DENSITY = "number", "event", "density"
MOST_LEVELS = 12  # of an outcome, that are scored one by one
SUREST = 1e-6  # a probability, beyond which its log odds are cut


class Predictor(Protocol):
    """What is needed of a `Fit`."""

    @property
    def estimate(self) -> Estimate: ...
    def predict_mean(self, data: Data) -> Any: ...
    def predict_proba(self, data: Data) -> np.ndarray: ...
    def log_likelihood(self, data: Data) -> np.ndarray: ...


def predictions_of(fit: Predictor, data: Data, y_name: str = "y") -> pd.DataFrame:
    """Return a row for each prediction: target, kind, observed, predicted, weight. Several folds' may be joined."""
    data, family = fit.estimate.encoder.subjects_of(data), fit.estimate.posterior.family
    if not (weights := weights_of(data)).sum():
        raise InputError("The data has no subjects to score.")
    parts = [_frame(y_name, DENSITY, 0.0, fit.log_likelihood(data), weights)]
    if family.has_records and isinstance(data, Records):
        parts += _of_records(fit, family, data, y_name)
    else:
        y, mean = response_of(data, "scores"), fit.predict_mean(data)
        if family.support.has_trials:
            parts += _of_successes(y_name, y, mean, data.exposure, weights)
        else:
            parts.append(_frame(y_name, NUMBER, y, mean, weights))
            if (family.point_masses or family.support.is_count) and not family.recording.options:
                of_zero = fit.log_likelihood(altered(data, y=0 * y, labels=None))
                parts.append(_frame(f"{y_name} > 0", EVENT, y > 0, -np.expm1(of_zero), weights))
    if data.labels is not None and family.n_classes > 1:
        p, weights = fit.predict_proba(data), weights * (data.labels >= 0)
        classes = range(family.n_classes == 2, family.n_classes)
        parts += [_frame(f"class {cls}", EVENT, data.labels == cls, p[:, cls], weights) for cls in classes]
    return pd.concat(parts, ignore_index=True)


def scores_of(predictions: pd.DataFrame) -> pd.DataFrame:
    """Do the work of `Fit.scores`. A measure that the subjects leave undefined has no row."""
    rows = []
    for (target, kind), own in predictions.query("weight > 0").groupby(["target", "kind"], sort=False):
        observed, predicted, weights = (own[name].to_numpy(dtype=float) for name in ("observed", "predicted", "weight"))
        rows += [[target, *pair] for pair in MEASURES[kind](observed, predicted, weights / weights.sum())]
    return pd.DataFrame(rows, columns=["target", "measure", "value"])


def _of_densities(_: np.ndarray, log_density: np.ndarray, shares: np.ndarray) -> Iterator[tuple[str, float]]:
    yield "log_density", shares @ log_density


def _of_numbers(y: np.ndarray, mean: np.ndarray, shares: np.ndarray) -> Iterator[tuple[str, float]]:
    squares, centred = shares @ (y - mean) ** 2, mean - shares @ mean
    yield from {"rmse": np.sqrt(squares), "mae": shares @ np.abs(y - mean)}.items()
    if np.ptp(y):
        yield "r2", 1 - squares / (shares @ (y - shares @ y) ** 2)
    if np.ptp(mean) > 1e-9 * np.abs(mean).max():
        yield "calibration_slope", (shares * centred) @ y / (shares @ centred**2)


def _of_events(happened: np.ndarray, p: np.ndarray, shares: np.ndarray) -> Iterator[tuple[str, float]]:
    if np.ptp(happened):
        places = np.unique(p, return_inverse=True)[1]
        yes, no = (np.bincount(places, shares * own) for own in (happened, 1 - happened))
        yield "auc", yes @ (no.cumsum() - no / 2) / (yes.sum() * no.sum())
    yield "brier", shares @ (happened - p) ** 2
    logits, ones = special.logit(p.clip(SUREST, 1 - SUREST)), np.ones((len(p), 1))
    if np.ptp(happened):
        # The slope has no maximum if the events are predicted without a fault.
        if (
            logits[happened > 0].min() < logits[happened == 0].max()
            and logits[happened > 0].max() > logits[happened == 0].min()
        ):
            yield "calibration_slope", _logistic(np.column_stack([ones, logits]), 0 * logits, happened, shares)[1]
        yield "calibration_intercept", _logistic(ones, logits, happened, shares)[0]


MEASURES = {DENSITY: _of_densities, NUMBER: _of_numbers, EVENT: _of_events}


def _logistic(x: np.ndarray, offset: np.ndarray, happened: np.ndarray, shares: np.ndarray) -> np.ndarray:
    from scipy import optimize

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        eta = offset + x @ beta
        return shares @ (np.logaddexp(0, eta) - happened * eta), (shares * (special.expit(eta) - happened)) @ x

    return optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, tol=1e-8).x


def _frame(target: str, kind: str, observed: Any, predicted: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(
        {"target": target, "kind": kind, "observed": observed * 1.0, "predicted": predicted, "weight": weights}
    )


def _of_successes(
    name: str, y: np.ndarray, mean: np.ndarray, trials: np.ndarray | None, weights: np.ndarray
) -> list[pd.DataFrame]:
    """Each trial is an event."""
    trials = np.ones(len(y)) if trials is None else trials
    p = mean / trials.clip(min=1)
    return [_frame(name, EVENT, 1, p, weights * y), _frame(name, EVENT, 0, p, weights * (trials - y))]


def _of_records(fit: Predictor, family: Responses, records: Records, y_name: str) -> list[pd.DataFrame]:
    """Score each visit. A time that may be censored has only its density."""
    record = fit.estimate.encoder.record
    assert record is not None
    if all(own.is_event for own in family.outcomes):
        return []
    visits, means = records.visits[np.sort(records.places)], fit.predict_mean(records)
    of_subjects, parts = records.in_row_order(weights_of(records)[records.owners]), []
    for own, y in zip(family.outcomes, record.values(visits).T, strict=True):
        if own.is_event:
            continue
        name, mean = (own.name, means[own.name]) if isinstance(means, dict) else (y_name, means)
        weights, y = of_subjects * ~np.isnan(y), np.nan_to_num(y)
        if own.levels:
            shown = [*enumerate(own.levels)][len(own.levels) == 2 : MOST_LEVELS]
            parts += [_frame(f"{name} = {level}", EVENT, y == place, mean[:, place], weights) for place, level in shown]
        elif own.support.has_trials:
            parts += _of_successes(name, y, mean, visits.exposure, weights)
        else:
            parts.append(_frame(name, NUMBER, y, mean, weights))
    return parts
