"""Each class's mean along a scalar, and subjects' chances of having had no event."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fmvi._utils.errors import InputError, look_up
from fmvi.data.arrays import as_vector
from fmvi.data.data import Data, altered, require_data
from fmvi.data.records import Records
from fmvi.design.record_encoder import predictor_name
from fmvi.design.scalars import NumericTerm
from fmvi.design.smooth import SmoothTerm
from fmvi.inference.estimate import Estimate
from fmvi.linalg.dense import double
from fmvi.model.roles import Means
from fmvi.model.survey import N_POINTS
from fmvi.results.parts import Part, part_of

SHOWN_SDS = 2.0  # either side of a scalar's mean, where a fit has no record of its range


def course_part(estimate: Estimate, name: str, outcome: str | None) -> Part:
    """Return an outcome's regression. The default is the first that the scalar moves."""
    record = estimate.encoder.record
    if outcome is not None and record is not None:
        record.number_of(outcome)
        wanted = predictor_name(outcome, len(record.outcomes))
        look_up(estimate.encoder.designs, wanted, "regression")
        return part_of(estimate, wanted)
    moved = (
        part for part, design in [*estimate.encoder.designs.items()][1:] if any(t.name == name for t in design.terms)
    )
    return part_of(estimate, next(moved, "mean"))


def trajectory_table(part: Part, name: str, x: ArrayLike | None, level: float) -> pd.DataFrame:
    """Do the work of `Fit.trajectories`."""
    design, role, record = part.design, part.role, part.estimate.encoder.record
    assert isinstance(role, Means)
    numbers = {term.name: term for term in design.terms if isinstance(term.plain, NumericTerm | SmoothTerm)}
    term = look_up(numbers, name, "numeric scalar in regress:")
    if x is not None:
        points = as_vector(np.atleast_1d(x), "x")
    elif record is not None:
        points = next(values for own, values in record.points if own == name)
    elif isinstance(term, NumericTerm):
        points = term.mean + np.linspace(-SHOWN_SDS, SHOWN_SDS, N_POINTS) / design.gain[design.span_of(term)]
    else:
        points = design.functions[name].mesh()["x"]
    tables = {}
    for by in getattr(term, "by_levels", None) or [None]:
        category = {} if by is None else {term.categories.name: [by]}  # type: ignore[attr-defined]
        rows = np.array([design.row_at(Data(scalars={name: [point]} | category)) for point in points])
        marginals = part.marginals(rows, np.eye(role.count))
        values = role.outcome.support.from_location(double(np.stack([marginals.mean, *marginals.interval(level)])))
        ends = dict(zip(("mean", "lower", "upper"), values.numpy(), strict=True))
        places = {
            name if name not in ("cls", "by", *ends) else "x": np.tile(points, role.count),
            "cls": role.classes.repeat(len(points)),
        }
        tables[by] = pd.DataFrame(places | ends)
    return tables[None] if None in tables else pd.concat(tables, names=["by"]).reset_index(0).reset_index(drop=True)


def survival_of(
    estimate: Estimate, data: Data, t: ArrayLike, log_likelihood: Callable[[Data], np.ndarray]
) -> np.ndarray:
    """Do the work of `Fit.survival`. It is the likelihood of a time that is censored at t."""
    require_data(data)
    family, times = estimate.posterior.family, as_vector(np.atleast_1d(t), "t")
    if not (events := [own for own in family.outcomes if own.is_event]):
        raise InputError("survival is for the times of events. Fit with event, or the family 'weibull'.")
    is_positive = events[0].support.is_positive
    if is_positive and (times < 0).any():
        raise InputError(f"t holds {times.min():g}, but a time cannot be below zero.")
    rows = data.own_visits() if isinstance(data, Records) else data
    rows = altered(rows, y=np.ones(len(rows)), censored=np.ones(len(rows)), entry=None, subjects=None, labels=None)
    start = events[0].family.options.get("least", 0.0 if is_positive else -np.inf)
    return np.column_stack(
        [
            np.exp(log_likelihood(altered(rows, y={events[0].name: np.full(len(rows), time)})))
            if time > start
            else np.ones(len(rows))
            for time in times
        ]
    )
