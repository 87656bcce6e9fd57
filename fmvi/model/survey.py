"""A first look at subjects' records: what the gate may use, how the outcomes are read, and their tensors."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi._utils.memory import ArrayCache
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.data.data import SOLE_OUTCOME, Data, is_weighted, response_of, weights_of
from fmvi.data.records import Records, by_subject, numbers_of, without_visits
from fmvi.data.repeats import ConstantOutcomes, nearly_constant, repeated_times
from fmvi.data.scalars import Column, is_missing
from fmvi.data.scan import counted, scan
from fmvi.data.slips import far_values, slip_warnings
from fmvi.data.stream import Stream, each_batch, shard_of
from fmvi.data.wide import listed
from fmvi.design.design import covariates_of, learn_terms
from fmvi.design.projection import FLOAT32_FROM
from fmvi.design.record_encoder import INTERCEPT, OutcomeEncoder, RecordEncoder
from fmvi.design.term import LevelTerm
from fmvi.design.visits import Visits
from fmvi.model.checks import check_labels, check_names
from fmvi.model.definition import Definition
from fmvi.model.outcome_encoders import outcome_encoder
from fmvi.model.predictor import SCALAR_COLUMNS
from fmvi.model.responses.checks import check_values

MOST_SCHEDULED, N_POINTS = 20, 50


class Survey:
    """Reads all the records once. Under DDP every process does, so that each can find its own whole subjects.

    Attributes:
        models: each outcome's own.
        sample: visits that stand for all.
        censored: the outcomes that the data's `censored` is about.
    """

    def __init__(self, definition: Definition, data: Data | Stream) -> None:
        self._definition, self._varying = definition, dict[str, Records]()
        self._n_subjects = self._n_unobserved = 0
        self._counts: list[np.ndarray] = []  # each batch's subjects' visits. One of weight zero has none.
        self._constant = ConstantOutcomes()
        self._data: Records | Stream = data if isinstance(data, Stream) else by_subject(data)
        first = next(iter(each_batch(self._data, by_subject)))
        response_of(first, "Fitting")
        self.models = definition.responses([*first.visits.outcomes])
        self.censored = [] if first.visits.censored is None else _times_to_events(self.models)
        self._covariates = covariates_of(first.visits, definition.terms)
        self._repeats = repeated_times(first, ~is_missing(self._column(next(iter(self.models)), first.visits)))
        for name in self.models:
            self._repeats += nearly_constant(name, numbers_of(self._column(name, first.visits)), first.visits)
        records = self._data
        if isinstance(records, Stream):
            ranged, whole = definition.scanned_names()
            whole += [f"outcome {name}" for name, model in self.models.items() if model.family_class.has_levels]
            scanned = scan(
                records, len(records), ranged, lambda batch: self._note(by_subject(batch)), SINGLE_PROCESS, whole
            )
            self.sample, self._every_level, self._far = scanned.sample, scanned.sample, scanned.far_values
        else:
            self._note(records)
            is_all = records.counts.sum() == len(records.visits) and not is_weighted(records)
            self.sample = records.visits if is_all else counted(records.own_visits())
            # A fold keeps the levels of the subjects that it leaves out, so that it can score them.
            self._every_level, self._far = records.visits, far_values(records.visits)
        self._drop_visit_terms_of_constant_outcomes()
        self._check_names()

    def subject_model(self) -> Definition:
        """Return a plain model that has this one's predictors with a row for each subject."""
        model, gate, regress = self._definition, self._gate, self._by_subject
        terms = {name: recipe for name, recipe in model.terms.items() if name in gate + regress}
        return Definition(
            "normal", model.n_classes, model.link, model.prior, terms, gate=gate, regress=regress, missing=model.missing
        )

    def subjects(self) -> Data | Stream:
        """Return a row for each subject, for that model."""
        if not isinstance(self._data, Stream):
            return without_visits(self._data)
        return Stream(lambda: (without_visits(batch, self._varying) for batch in self._batches()), self._n_subjects)

    def encoder(self) -> RecordEncoder:
        """Return how the outcomes and their covariates are read."""
        scalars = (pair for pair in self.sample.scalars.items() if pair[0] in self._of_means)
        points = [[name, _points_of(own)] for name, own in scalars if isinstance(own, np.ndarray)]
        outcomes: list[OutcomeEncoder] = []
        for name, model in self.models.items():
            if self._by_subject and not outcomes:
                model = copy(model)
                model.regress = []
            column = self._column(name, self._every_level)
            outcomes.append(outcome_encoder(name, model, column, self.sample, name in self._constant))
        return RecordEncoder(outcomes, points)

    def visits(self, record: RecordEncoder, cache: ArrayCache, processes: ProcessGroup) -> Visits:
        """Return the visits of this process's subjects, without those whose weight is zero."""
        lengths = processes.gather(len(shard_of(self.subjects(), processes.rank, processes.size)))
        first = sum(lengths[: processes.rank])
        last = first + lengths[processes.rank]
        counts = np.concatenate(self._counts)
        dtype = np.float32 if counts.sum() >= FLOAT32_FROM else np.float64
        counts = counts[first:last]
        row, arrays = 0, dict[str, np.ndarray]()
        for batch in self._batches():
            own = counted(batch if first <= 0 and len(batch) <= last else batch[max(first, 0) : max(last, 0)])
            first -= len(batch)
            last -= len(batch)
            if not len(own):
                continue
            assert isinstance(own, Records)
            visits = record.visits(own, dtype)
            for name, column in visits.columns.items():
                if name not in arrays:
                    arrays[name] = cache.empty((int(counts.sum()), *column.shape[1:]), column.numpy().dtype)
                arrays[name][row : row + len(visits)] = column.numpy()
            row += len(visits)
        columns = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return Visits(torch.from_numpy(counts[counts > 0]), columns)

    def warnings(self, of_gate: Sequence[Diagnostic]) -> tuple[Diagnostic, ...]:
        """Return the doubts about the sample. Wild values are named by their rows, and not by their subjects."""
        far = {key: own for key, own in self._far.items() if key[0] != "outcome" or key[1] in self.models}
        found = [warning for warning in of_gate if warning.code not in (Code.WILD_VALUE, Code.MISSING_CODE)]
        found += self._repeats + slip_warnings(far, [*self._gate, *self._of_means])
        if self._n_unobserved:
            note = (
                f"No outcome was observed for {self._n_unobserved:,} of the subjects. They are kept, and their "
                "classes are predicted from their covariates alone. If that is a mistake, check "
            )
            found.append(Diagnostic(Code.NO_OUTCOME, note, Remedy("y"), "."))
        return tuple(found)

    @property
    def _of_means(self) -> list[str]:
        return [
            name
            for model in self.models.values()
            for name in (*model.regress, *model.common, *model.random)
            if name != INTERCEPT
        ]

    @property
    def _gate(self) -> list[str]:
        """By default, a covariate that changes within subjects is left to the means, if they use it."""
        gate, is_needed = self._definition.gate, self._definition.n_classes > 1
        varying = [name for name in self._covariates if self._varies(name)]
        kept = (name for name in self._covariates if name not in varying or (is_needed and name not in self._of_means))
        return [*kept] if gate is None else gate

    @cached_property
    def _by_subject(self) -> list[str]:
        """The first outcome's `regress`, if it has a scalar with many levels and nothing that changes between visits.

        It then takes a row for each subject, as a single y's does, and so that scalar can be indexed.
        """
        model = next(iter(self.models.values()))
        scalars = [name for name in model.regress if name in self.sample.scalars]
        if any(map(self._varies, model.regress)):
            return []
        terms = learn_terms(self.sample, model.terms, False, model.missing, scalars, 0)
        return (
            model.regress if any(isinstance(term, LevelTerm) and term.width > SCALAR_COLUMNS for term in terms) else []
        )

    def _varies(self, covariate: str) -> bool:
        """Say whether a covariate, or a factor of an interaction, changes within some subject."""
        return bool(self._varying.keys() & {covariate, *covariate.split(":")})

    def _drop_visit_terms_of_constant_outcomes(self) -> None:
        """An outcome that is observed once takes neither the mixture's subject effects nor what changes by visit."""
        dropped = []
        for name, model in self.models.items():
            for argument in ("regress", "common", "random") if name in self._constant else ():
                terms = getattr(model, argument)
                kept = [term for term in terms if argument != "random" and not self._varies(term)]
                dropped += [(name, argument, term) for term in terms if term not in kept]
                setattr(model, argument, kept)
        for name, argument, term in dropped:
            is_used = any(term in getattr(model, argument) for model in self.models.values())
            if not is_used or self._definition.is_stated_for(name, argument):
                raise InputError(
                    f"{name!r} is the same at all of a subject's visits, so it is one observation, and cannot have "
                    f"{term!r} in {Remedy(argument)}. Leave that out."
                )

    def _batches(self) -> Iterator[Records]:
        return each_batch(self._data, by_subject)

    def _column(self, name: str, visits: Data) -> Column:
        return visits.outcomes[name if name in visits.outcomes else SOLE_OUTCOME]

    def _note(self, records: Records) -> None:
        """Check a batch, and count it."""
        columns = {name: self._column(name, records.visits) for name in self.models}
        numeric = {name: model for name, model in self.models.items() if not model.family_class.has_levels}
        for name in numeric:
            if isinstance(columns[name], pd.Categorical) and not is_missing(columns[name]).all():
                raise InputError(
                    f"Outcome {name!r} is text. Give it the {Remedy('family')} 'categorical' or 'ordinal'."
                )
        values = {name: numbers_of(column) for name, column in columns.items()}
        check_values({name: (own.make_family(), values[name]) for name, own in numeric.items()}, records)
        for name, numbers in values.items():
            self._constant.note(name, numbers, records.visits)
        check_labels(records.visits, self._definition.n_classes)
        is_seen = np.asarray(~np.isnan([*values.values()]).all(axis=0))
        self._n_unobserved += int((~records.in_any_visit(is_seen)).sum())
        self._n_subjects += len(records)
        self._counts.append(records.counts * (weights_of(records) > 0))
        self._varying = dict.fromkeys(records.varying, records) | self._varying

    def _check_names(self) -> None:
        for model in self.models.values():
            check_names(model, self._covariates)
            for name in model.random:
                look_up({INTERCEPT: None} | dict.fromkeys(self.sample.scalars), name, "scalar in random:")
            if model.random and max(counts.max(initial=0) for counts in self._counts) < 2:
                raise InputError(
                    f"{Remedy('random')} needs subjects with several visits. Name each row's with {Remedy('subjects')}."
                )
            if model.family_class.is_event and model.family_class.point_masses and not np.any(self.sample.censored):
                raise InputError(
                    f"No time is censored, so nobody can be cured. Pass {Remedy('event')}, or use 'weibull'."
                )
        for name in self._gate:
            if name in self._varying:
                self._varying[name].require_constant(name)
        for name in self._definition.terms:
            look_up(dict.fromkeys([*self._gate, *self._of_means]), name, "covariate in terms:")


def _times_to_events(models: Mapping[str, Definition]) -> list[str]:
    """Return the outcomes whose family is for events, or else the only one that could be censored."""
    kinds = {name: model.family_class for name, model in models.items() if not model.family_class.has_levels}
    events = [name for name, kind in kinds.items() if kind.is_event]
    if events:
        return events
    continuous = [name for name, kind in kinds.items() if not kind.support.is_count and not kind.point_masses]
    if not continuous:
        raise InputError(
            f"{Remedy('event')} or censored is for the times of events, which are continuous. Use a "
            f"{Remedy('family')} such as 'weibull' or 'lognormal'."
        )
    if len(continuous) > 1:
        raise InputError(
            f"Any of {listed(continuous)} could be the time to the event. Give that one the {Remedy('family')} "
            "'weibull' or 'cure_weibull'."
        )
    return continuous


def _points_of(column: np.ndarray) -> np.ndarray:
    """Return even values over a scalar's range. If visits keep to a schedule, nothing is known between its times."""
    values = np.unique(column[~np.isnan(column)])
    return values if len(values) <= MOST_SCHEDULED else np.linspace(values[0], values[-1], N_POINTS)
