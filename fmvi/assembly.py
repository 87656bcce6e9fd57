"""Make a `Mixture` concrete for one sample, and refuse a sample that it cannot be fitted to."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from fmvi.data.arrays import locate
from fmvi.data.data import Data, response_of, weights_of
from fmvi.data.stream import Stream, as_stream
from fmvi.data.survey import counted, survey
from fmvi.design.design import Design, learn_terms
from fmvi.design.projection import Subjects, scaled_rows, width_of
from fmvi.design.surface import Surface
from fmvi.design.term import Term
from fmvi.errors import InputError, look_up
from fmvi.memory import IN_MEMORY, Store, require_memory
from fmvi.model.beliefs import with_beliefs
from fmvi.model.blocks import Blocks, block_widths
from fmvi.model.encoder import Encoder
from fmvi.model.families import Family
from fmvi.model.links import LINKS
from fmvi.model.quadrature import is_coarse, rule_for_bound
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.model.spool import Spool
from fmvi.team import ALONE, Team

if TYPE_CHECKING:
    from fmvi.mixture import Mixture

MAX_COEFFICIENTS = 10_000  # under a full covariance
MAX_SLOPES = 500
FULL_COLUMNS, FULL_WORK = 400, 1e10  # a full covariance serves up to either P, or (L − 1) P² (n + 10 P)
COVARIANCE_COPIES = 40  # of q(β)'s covariance, in the optimiser's memory and its workings
COPIED_VALUES = 1 << 26  # with more, rows of zero weight are skipped as a stream is read


class Assembled(NamedTuple):
    """How to read subjects, the model with its priors, and this process's training rows."""

    encoder: Encoder
    specification: Specification
    rows: Rows


def assemble(
    model: "Mixture",
    data: Data | Stream,
    guide: str | None = "mean_field",
    store: Store = IN_MEMORY,
    team: Team = ALONE,
) -> Assembled:
    """Set the model up for its sample. With no `guide`, the form of the covariance is chosen by its cost."""
    kind, found = model._kind, None

    def check(batch: Data) -> None:
        kind.support.check(kind.name, response_of(batch, "Fitting"), batch.exposure)
        _check_labels(batch, kind, model.n_classes)

    if isinstance(data, Stream) or team.size > 1 or _is_dear_to_copy(data):
        shard = as_stream(data)._shard(team.rank, team.size)
        ranged = [name for name, recipe in model.terms.items() if isinstance(recipe, Surface)]
        found = survey(shard, len(data), ranged, check, team)
        if team.size > 1 and min(team.gather(found.n_own)) < 2:
            raise InputError(f"{found.n_rows:,} subjects are too few to share between {team.size} devices. Use fewer.")
        subjects = Subjects(list, found.sample, found.n_own, found.n_rows)
    else:
        check(data)
        subjects = Subjects.of(counted(data))  # a weight of 0 is as no repeats of a row
    sample = subjects.sample
    _check_sample(sample, kind, model.n_classes)

    for name in model.gate or []:
        look_up(sample.scalars | sample.curves, name, "covariate in gate:")
    terms = learn_terms(sample, model.terms, model.prior.learns_smoothness, model.missing, model.gate)
    n_gates, n_components, link = model.n_classes - 1, model.n_classes - kind.point_masses, LINKS[model.link]
    blocks = _covariance_blocks(terms, n_gates, subjects.n_rows, guide)
    unscaled = Design(terms, np.zeros(0), np.zeros(0), model.missing)
    encoder = Encoder(unscaled, _regression(model, sample, n_components), sample.exposure is not None)
    spool = None if found is None else team.together(lambda: Spool(shard, encoder, found, store))
    centre, gain, x = scaled_rows(terms, subjects._replace(batches=spool.batches) if spool else subjects, store, team)
    encoder = replace(encoder, design=replace(encoder.design, centre=centre, gain=gain))
    of_sample = encoder.without_x(sample)
    rows = (of_sample if spool is None else spool.rows())._replace(x=torch.from_numpy(x), _team=team)

    n_subjects = rows._n_subjects
    specification = Specification(
        family=kind(kind.default_priors(of_sample, n_components, model.variance == "by_class"), model.family_options),
        link=link,
        tree=model.prior.build(encoder.design).finish(),
        rule=rule_for_bound(n_gates if link.is_joint else 1, n_subjects, len(centre)),
        ordered=of_sample.labels is None or not (of_sample.labels >= kind.point_masses).any(),
        coarse=is_coarse(n_subjects, len(centre)),
        blocks=blocks,
    )
    return Assembled(
        encoder, with_beliefs(specification, encoder, model.parameter_priors, model.probability_priors), rows
    )


def _is_dear_to_copy(data: Data) -> bool:
    if getattr(data, "weights", None) is None or weights_of(data).all():
        return False
    return sum(vars(curves).get("values", np.empty(0)).size for curves in data.curves.values()) > COPIED_VALUES


def _covariance_blocks(terms: list[Term], n_gates: int, n_rows: int, guide: str | None) -> Blocks | None:
    """Return the blocks of q(β)'s covariance, or None for a full one. Refuse one that is too large."""
    width = width_of(terms)
    is_dear = width > FULL_COLUMNS and n_gates * width**2 * (n_rows + 10 * width) > FULL_WORK
    if n_gates and (guide == "blocks" or (guide is None and (is_dear or n_gates * width > MAX_COEFFICIENTS))):
        blocks = Blocks.of(block_widths(terms))
        what, entries = f"{n_gates + 1} classes and {width:,} columns", sum((n_gates * w) ** 2 for w in blocks.widths)
        require_memory(8 * COVARIANCE_COPIES * entries, what, "Use fewer classes, curves or basis functions.")
        return blocks
    remedy = "Use method='svi' with guide='blocks', or fewer classes, curves or basis functions."
    if n_gates * width > MAX_COEFFICIENTS:
        raise InputError(
            f"{n_gates + 1} classes and {width:,} columns make more than {MAX_COEFFICIENTS:,} coefficients, whose "
            f"full covariance is too large. {remedy}"
        )
    require_memory(8 * COVARIANCE_COPIES * n_gates * width**2, f"A full covariance of {width:,} columns", remedy)
    return None


def _regression(model: "Mixture", data: Data, n_components: int) -> Design | None:
    if not model.regress:
        return None
    for name in model.regress:
        look_up(data.scalars, name, "scalar in regress:")
    design, _ = Design.learn(data, {}, False, model.missing, model.regress)
    if design.width == 1:
        raise InputError(f"{model.regress[0]!r} is the same for every subject. Leave it out of regress.")
    if n_components * (design.width - 1) > MAX_SLOPES:
        raise InputError(f"regress makes more than {MAX_SLOPES} slopes in all. Use fewer scalars or categories.")
    return design


def _check_sample(data: Data, kind: type[Family], n_classes: int) -> None:
    y, n = response_of(data, "Fitting"), weights_of(data).sum()
    if n < max(n_classes, 2):
        remedy = "" if data.weights is None else " Weights count subjects, so do not scale them to add up to 1."
        raise InputError(f"There are {n:g} subjects, too few to fit {n_classes} classes.{remedy}")
    if y.min() == y.max() and not (y[0] and data.exposure is not None and np.ptp(data.exposure)):
        raise InputError(f"y is constant: every value is {y[0]:g}. No classes can be found in it.")
    if not 1e-60 < max(np.ptp(y), kind.support.is_count) < 1e60:
        raise InputError(f"y spans {np.ptp(y):g}, which is too extreme to compute with. Change its units.")
    if kind.point_masses and not kind.support.is_count and not np.ptp(y[y > 0]):
        raise InputError(f"Every y above zero is {y.max():g}, so the {kind.name} family can find no spread in them.")


def _check_labels(data: Data, kind: type[Family], n_classes: int) -> None:
    if data.labels is None:
        return
    y, labels = response_of(data, "Fitting"), data.labels
    if (beyond := labels >= n_classes).any():
        raise InputError(
            f"labels holds {labels[beyond][0]} at {locate(beyond)}, but the classes are 0 to {n_classes - 1}. "
            "Number them from 0, or raise n_classes."
        )
    impossible = (labels == 0) & (y > 0) if kind.support.is_count else (labels >= 0) & ((labels == 0) != (y == 0))
    if kind.point_masses and impossible.any():
        raise InputError(
            f"The label {labels[impossible][0]} at {locate(impossible)} is impossible with y = {y[impossible][0]:g}: "
            f"class 0 of the {kind.name} family is the point mass at zero. Correct one of them."
        )
