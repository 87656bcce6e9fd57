"""From `Data` to `Rows`, with the model made concrete for them."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fmvi._utils.advice import Diagnostic
from fmvi._utils.errors import InputError, look_up
from fmvi._utils.memory import IN_MEMORY, ArrayCache
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi._utils.sharing import sharing
from fmvi._utils.workers import own_threads_if
from fmvi.data.curves import RaggedCurves
from fmvi.data.data import Data, is_weighted, relative_weights
from fmvi.data.dependence import dependence_warnings
from fmvi.data.records import has_records_or_events
from fmvi.data.scan import counted, scan
from fmvi.data.slips import far_values, slip_warnings
from fmvi.data.stream import Stream, shard_of
from fmvi.design.curve_options import CurveOptions
from fmvi.design.curve_warnings import domain_warnings
from fmvi.design.design import Design, covariates_of, learn_terms
from fmvi.design.encoder import Encoder
from fmvi.design.network import Network
from fmvi.design.projection import Subjects
from fmvi.design.random_effect import RandomEffect
from fmvi.design.refinement import coarse_warnings
from fmvi.design.row_cache import RowCache
from fmvi.design.rows import Rows
from fmvi.linalg.quadrature import is_coarse, rule_for_elbo
from fmvi.model.checks import check_groups, check_names, check_sample, check_subjects
from fmvi.model.definition import Definition
from fmvi.model.elicitation import with_elicited_priors
from fmvi.model.layout import FULL, MAX_COEFFICIENTS, MAX_SLOPES, Layout, check_size
from fmvi.model.links import LINKS
from fmvi.model.outcome_encoders import slope_terms
from fmvi.model.predictor import LinearPredictor
from fmvi.model.priors.normal import NormalPrior
from fmvi.model.response_priors import record_responses, single_response
from fmvi.model.roles import Means, roles_of
from fmvi.model.specification import Specification
from fmvi.model.survey import Survey

REFINED_VALUES = 1 << 28  # rows × columns, beyond which no basis is made finer unasked
SLOPE_PRIOR = NormalPrior(2.5)  # if there are only scalars. It is for one sd of each, in sds of y or in its log.
SHARED_VALUES = 1 << 22
COPIED_VALUES = 1 << 26  # with more, rows of zero weight are skipped as a stream is read


class Assembled(NamedTuple):
    """What an engine fits: the model with its priors, this process's training rows, and how to read more subjects."""

    definition: Definition
    encoder: Encoder
    specification: Specification
    rows: Rows

    def for_process(self, processes: ProcessGroup = SINGLE_PROCESS) -> "Assembled":
        """Return the same with only this process's share of the rows."""
        if processes.size == 1:
            return self
        _check_shards(len(self.rows) // processes.size, len(self.rows), processes)
        return self._replace(rows=self.rows.share_of(processes))


class Unassembled(NamedTuple):
    """The arguments of `assemble`, for processes that have yet to start. Each then reads only its own subjects."""

    definition: Definition
    data: Data | Stream
    layout: Layout
    cache: ArrayCache

    def for_process(self, processes: ProcessGroup = SINGLE_PROCESS) -> Assembled:
        """Read and project this process's share of the subjects."""
        with (
            sharing(is_small(self.data)),
            own_threads_if(not any(isinstance(own, Network) for own in self.definition.terms.values())),
        ):
            return assemble(*self, processes)


Source = Assembled | Unassembled


def assemble(
    definition: Definition,
    data: Data | Stream,
    layout: Layout = FULL,
    cache: ArrayCache = IN_MEMORY,
    processes: ProcessGroup = SINGLE_PROCESS,
) -> Assembled:
    """Set the model up for its sample."""
    if definition.needs_records or _has_records(data, processes):
        survey = Survey(definition, data)
        projected = _project(survey.subject_model(), survey.subjects(), layout, cache, processes)
        record = survey.encoder()
        encoder = replace(projected.encoder, needs_exposure=survey.sample.exposure is not None, record=record)
        rows = projected.rows.replace(visits=survey.visits(record, cache, processes))
        family = record_responses(survey.models, encoder, survey.sample, rows.n_subjects, survey.censored)
        warnings = survey.warnings(projected.warnings)
    else:
        projected = _project(definition, data, layout, cache, processes)
        encoder, rows, warnings = projected.encoder, projected.rows, tuple(projected.warnings)
        family = single_response(definition, projected.sample)

    link, predictors = LINKS[definition.link], {}
    for name, role in roles_of(family, link).items():
        design = encoder.designs[name]
        if isinstance(role, Means):
            prior = definition.prior if design.graded else SLOPE_PRIOR
            predictors[name] = LinearPredictor.of(role, design, prior, role.outcome.unit, design.n_indexed > 0)
        else:
            predictors[name] = LinearPredictor.of(
                role, design, definition.prior, 1.0, projected.in_blocks and role.count > 0
            )
    n_subjects, width = rows.n_subjects, encoder.design.width
    specification = Specification(
        family=family,
        link=link,
        predictors=predictors,
        rule=rule_for_elbo(definition.n_classes - 1 if link.is_joint else 1, n_subjects, width),
        ordered=processes.largest(-1.0 if rows.labels is None else float(rows.labels.max())) < family.point_masses,
        coarse=is_coarse(n_subjects, width),
        n_groups=projected.n_groups,
        sample_warnings=warnings,
        has_slips=projected.has_slips,
    )
    specification = with_elicited_priors(
        specification, encoder, definition.parameter_priors, definition.probability_priors
    )
    return Assembled(definition, encoder, specification, rows)


class _Projected(NamedTuple):
    """A row for each of this process's subjects, and a sample that stands for all of them, with no gate's columns."""

    encoder: Encoder
    rows: Rows
    sample: Rows
    in_blocks: bool
    n_groups: int | None
    warnings: list[Diagnostic]
    has_slips: bool


def _project(
    definition: Definition, data: Data | Stream, layout: Layout, cache: ArrayCache, processes: ProcessGroup
) -> _Projected:
    """Learn the terms of data that have a row for each subject, and make the design rows."""
    family, n_classes, missing = definition.make_family(), definition.n_classes, definition.missing
    # Bases and priors are learned from a sample, which for a stream takes a first pass.
    check, scanned = partial(check_subjects, family=family, n_classes=n_classes), None
    random = [name for name, recipe in definition.terms.items() if isinstance(recipe, RandomEffect)]
    if isinstance(data, Stream) or processes.size > 1 or _is_expensive_to_copy(data):
        shard = shard_of(data, processes.rank, processes.size)
        ranged, levelled = definition.scanned_names()
        scanned = scan(shard, len(data), ranged, check, processes, levelled)
        _check_shards(min(processes.gather(scanned.n_own)), scanned.n_rows, processes)
        subjects = Subjects(list, scanned.sample, scanned.n_own, scanned.n_rows)
        far = scanned.far_values
    else:
        check(data)
        far = far_values(data)
        subjects = Subjects.of(counted(data))  # a weight of 0 is as no repeats of a row
    sample = subjects.sample
    check_sample(sample, family, n_classes)
    _check_names(definition, sample)
    most_columns = min(REFINED_VALUES // subjects.n_rows, MAX_COEFFICIENTS // (n_classes - 1)) if n_classes > 1 else 0
    smoothness = definition.prior.learns_smoothness
    terms = layout.terms(
        "gate", learn_terms(sample, definition.terms, smoothness, missing, definition.gate, most_columns)
    )
    most_slopes = min(REFINED_VALUES // (2 * subjects.n_rows), MAX_SLOPES // (n_classes - family.point_masses))
    slopes = layout.terms("mean", slope_terms(definition, "regress", sample, most_slopes))
    in_blocks, indexed = layout.choose(definition, terms, slopes, sample, subjects.n_rows)
    terms = [term for term in terms if n_classes > 1 or term.name not in indexed]  # one class has no use for them
    regression = Design.unscaled(slopes, missing, indexed).scaled_to(Subjects.of(sample))[0] if slopes else None
    encoder = Encoder(Design.unscaled(terms, missing, indexed), regression, sample.exposure is not None)
    check_size(encoder, definition, in_blocks)

    # Then every subject is projected, which also gives the gate's centres and scales.
    kept = None if scanned is None else processes.together(lambda: RowCache(shard, encoder, scanned, cache))
    design, x = encoder.design.scaled_to(
        subjects._replace(batches=kept.batches) if kept else subjects, cache, processes
    )
    encoder = replace(encoder, design=design)
    of_sample = encoder.without_x(sample).with_effective_weights()
    rows = (of_sample if kept is None else kept.rows()).replace(x=x).as_shard(processes)
    rows = rows if kept is None else rows.with_effective_weights()

    n_groups, warnings = check_groups(rows)
    spread = sample if scanned is None else sample[: scanned.n_spread]
    used = [term.name for term in terms] + definition.regress
    slips = slip_warnings(far, [name for name in used if name not in random])
    warnings += dependence_warnings(spread, rows.n_rows, sorted(set(used)), random) + slips
    terms = [term for design in encoder.designs.values() for term in design.terms]
    warnings += dict.fromkeys([*coarse_warnings(terms), *domain_warnings(terms)])
    return _Projected(encoder, rows, of_sample, in_blocks, n_groups, warnings, bool(slips))


def _has_records(data: Data | Stream, processes: ProcessGroup) -> bool:
    """Say whether the data need reading as records, whatever the model is."""
    if not isinstance(data, Stream):
        return isinstance(data, Data) and has_records_or_events(data)
    first = processes.together(lambda: next(iter(shard_of(data, processes.rank, processes.size)), None))
    return any(processes.gather(first is not None and has_records_or_events(first)))


def _check_shards(smallest: int, n_rows: int, processes: ProcessGroup) -> None:
    if processes.size > 1 and smallest < 2:
        raise InputError(f"{n_rows:,} subjects are too few to share between {processes.size} devices. Use fewer.")


def is_small(data: Data | Stream) -> bool:
    """Say whether several copies of some subjects may be kept, so that fits can share their work."""
    if not isinstance(data, Data):
        return False
    sizes = (
        len(curves.grid) if isinstance(curves, RaggedCurves) else math.prod(map(len, curves.axes))
        for curves in data.curves.values()
    )
    return len(data) * (1 + len(data.scalars) + sum(sizes)) <= SHARED_VALUES


def _is_expensive_to_copy(data: Data) -> bool:
    if not isinstance(data, Data) or not is_weighted(data) or relative_weights(data).all():
        return False
    return sum(vars(curves).get("values", np.empty(0)).size for curves in data.curves.values()) > COPIED_VALUES


def _check_names(model: Definition, data: Data) -> None:
    covariates = covariates_of(data, model.terms)
    check_names(model, covariates)
    used = dict.fromkeys([*(covariates if model.gate is None else model.gate), *model.regress])
    for name, recipe in model.terms.items():
        look_up(used, name, "curve in terms:" if isinstance(recipe, CurveOptions | Network) else "scalar in terms:")
