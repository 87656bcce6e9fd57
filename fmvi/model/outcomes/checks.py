"""Refuse records that their outcomes' families could not have given."""

from collections.abc import Mapping, Sequence

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate
from fmvi.data.data import Data
from fmvi.data.records import NO_VISIT, Records, by_subject
from fmvi.design.encoder import Encoder
from fmvi.model.families.base import NEEDS_EVENTS, Family
from fmvi.model.families.recording import Recording
from fmvi.model.outcomes.base import Outcome
from fmvi.model.outcomes.numeric import Numeric

Checked = tuple[type[Family], Recording, np.ndarray]  # a numeric outcome's family, its recording and its values


def check_records(outcomes: Sequence[Outcome], encoder: Encoder, data: Data, purpose: str) -> None:
    """Raise unless the data have some of a fit's outcomes, and all their values are allowed."""
    assert encoder.record is not None
    records = by_subject(data)
    values = encoder.record.values(records.visits)
    if np.isnan(values).all() and not records.visits.outcomes.keys() & {*encoder.record.names}:
        raise InputError(f"{purpose} needs the response, but the data has none of {encoder.record.names} as its y.")
    if records.visits.censored is not None and not any(outcome.is_event for outcome in outcomes):
        raise InputError(NEEDS_EVENTS)
    numeric = (own for own in outcomes if isinstance(own, Numeric))
    check_values({own.name: (type(own.base), own.base.recording, values[:, own.number]) for own in numeric}, records)
    encoder.check_exposure(records, purpose)


def check_values(outcomes: Mapping[str, Checked], records: Records) -> None:
    """Raise if a value of some numeric outcomes is impossible, alone or beside its subject's others."""
    visits, supports = records.visits, [kind.support for kind, _, _ in outcomes.values()]
    if visits.exposure is not None and len({support.has_trials for support in supports if support.is_count}) != 1:
        raise InputError(
            "exposure must be either the counts' exposure or the binomial outcomes' trials, and the model has "
            "both or neither. Leave it out, or give a yes-or-no outcome the family 'ordinal'."
        )
    needs_first = rules_out_first = np.zeros(len(records), dtype=bool)
    for name, (kind, recording, y) in outcomes.items():
        support, is_seen = kind.support, ~np.isnan(y)
        try:
            exposure = visits.exposure if support.is_count else None
            support.check(
                kind.name, np.where(is_seen, y, float(not support.is_count)), exposure, recording.resolution is not None
            )
            recording.check(np.where(y == 0, np.nan, y) if kind.point_masses else y)
        except InputError as error:
            raise InputError(f"In the outcome {name!r}: {error}" if len(visits.outcomes) > 1 else str(error)) from error
        if kind.point_masses:
            is_there = y == 0 if not kind.is_event else is_seen & (visits.censored is not None and visits.censored)
            rules_out_first = rules_out_first | _in_any_visit(is_seen & ~is_there, records)
            needs_first = needs_first | _in_any_visit(is_there & (not support.is_count and not kind.is_event), records)
    if records.labels is not None:
        needs_first, rules_out_first = needs_first | (records.labels == 0), rules_out_first | (records.labels > 0)
    if (impossible := needs_first & rules_out_first).any():
        rows = np.isin(np.arange(len(visits)), records.places[impossible, 0])
        raise InputError(
            f"The subject at {locate(rows)} fits no class: class 0 is always zero, or never has the event, and only "
            f"some of its values or its label say that it is in it. Correct them, or use another {Remedy('family')}."
        )


def _in_any_visit(flags: np.ndarray, records: Records) -> np.ndarray:
    return (flags[records.places] & (records.places != NO_VISIT)).any(axis=1)
