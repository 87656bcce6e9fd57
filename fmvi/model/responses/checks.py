"""Refuse responses that their families could not have given."""

from collections.abc import Mapping, Sequence

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate
from fmvi.data.data import Data, response_of
from fmvi.data.events import check_entry
from fmvi.data.records import Records, by_subject
from fmvi.design.encoder import Encoder
from fmvi.design.visits import CENSORED
from fmvi.model.families import Family
from fmvi.model.responses.outcome import Outcome

NEEDS_EVENTS = "event, censored or entry is for the times of events, and this model has none. Fit one with them."


def check_single(outcomes: Sequence[Outcome], encoder: Encoder, data: Data, purpose: str) -> None:
    """Raise unless the data have one y for each subject, and all its values are allowed."""
    if getattr(data, "censored", None) is not None:
        raise InputError(NEEDS_EVENTS)
    check_y(outcomes[0].family, response_of(data, purpose), data.exposure)
    encoder.check_exposure(data, purpose)


def check_records(outcomes: Sequence[Outcome], encoder: Encoder, data: Data, purpose: str) -> None:
    """Raise unless the data have some of a fit's outcomes, and all their values are allowed."""
    assert encoder.record is not None
    records = by_subject(data)
    values = encoder.record.values(records.visits)
    if np.isnan(values).all() and not records.visits.outcomes.keys() & {*encoder.record.names}:
        raise InputError(f"{purpose} needs the response, but the data has none of {encoder.record.names} as its y.")
    if records.visits.censored is not None and not any(outcome.is_event for outcome in outcomes):
        raise InputError(NEEDS_EVENTS)
    numeric = [outcome for outcome in outcomes if not outcome.levels]
    check_values({outcome.name: (outcome.family, values[:, outcome.number]) for outcome in numeric}, records)
    encoder.check_exposure(records, purpose)


def check_y(family: Family, y: np.ndarray, exposure: np.ndarray | None) -> None:
    """Raise if a value is impossible. NaN stands for one that is unobserved."""
    family.support.check(family.name, y, exposure, family.recording.resolution is not None)
    family.recording.check(np.where(y == 0, np.nan, y) if family.point_masses else y)


def check_values(outcomes: Mapping[str, tuple[Family, np.ndarray]], records: Records) -> None:
    """Raise if a value of some numeric outcomes is impossible, alone or beside its subject's others."""
    visits = records.visits
    supports = [family.support for family, _ in outcomes.values()]
    if visits.exposure is not None and len({support.has_trials for support in supports if support.is_count}) != 1:
        raise InputError(
            "exposure must be either the counts' exposure or the binomial outcomes' trials, and the model has "
            "both or neither. Leave it out, or give a yes-or-no outcome the family 'ordinal'."
        )
    needs_class_0 = rules_out_class_0 = np.zeros(len(records), dtype=bool)
    for name, (family, y) in outcomes.items():
        try:
            check_y(family, y, visits.exposure if family.support.is_count else None)
        except InputError as error:
            raise InputError(f"In the outcome {name!r}: {error}" if len(visits.outcomes) > 1 else str(error)) from error
        if visits.entry is not None and (family.is_event or CENSORED in family.options):
            check_entry(y, visits.entry, visits.subjects)
        if family.point_masses:
            is_seen = ~np.isnan(y)
            is_censored = visits.censored is not None and visits.censored
            is_at_mass = is_seen & is_censored if family.is_event else y == 0
            rules_out_class_0 = rules_out_class_0 | records.in_any_visit(is_seen & ~is_at_mass)
            if family.has_mass_at_zero:
                needs_class_0 = needs_class_0 | records.in_any_visit(is_at_mass)
    if records.labels is not None:
        needs_class_0 = needs_class_0 | (records.labels == 0)
        rules_out_class_0 = rules_out_class_0 | (records.labels > 0)
    impossible = needs_class_0 & rules_out_class_0
    if impossible.any():
        rows = np.isin(np.arange(len(visits)), records.order[records.firsts[impossible]])
        raise InputError(
            f"The subject at {locate(rows)} fits no class: class 0 is always zero, or never has the event, and only "
            f"some of its values or its label say that it is in it. Correct them, or use another {Remedy('family')}."
        )
