"""Make a `Mixture` concrete for one sample, and refuse a sample that it cannot be fitted to."""

from typing import TYPE_CHECKING

import numpy as np

from fmvi.data.arrays import locate
from fmvi.data.data import Data, response_of, weights_of
from fmvi.design.design import Design
from fmvi.errors import InputError, look_up
from fmvi.model.beliefs import with_beliefs
from fmvi.model.encoder import Encoder
from fmvi.model.families import Family
from fmvi.model.links import LINKS
from fmvi.model.quadrature import rule_for_bound
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification

if TYPE_CHECKING:
    from fmvi.mixture import Mixture

MAX_COEFFICIENTS = 10_000
MAX_SLOPES = 500


def assemble(model: "Mixture", data: Data) -> tuple[Encoder, Specification, Rows]:
    """Return how to read subjects, the model with its priors, and the training rows."""
    kind = model._kind
    kind.support.check(kind.name, response_of(data, "Fitting"), data.exposure)
    _check_labels(data, kind, model.n_classes)
    if data.weights is not None and not data.weights.all():
        data = data[data.weights > 0]  # as no repeats of a row would
    _check_sample(data, kind, model.n_classes)

    for name in model.gate or []:
        look_up(data.scalars | data.curves, name, "covariate in gate:")
    design, x = Design.learn(data, model.terms, model.prior.learns_smoothness, model.missing, model.gate)
    n_gates, n_components, link = model.n_classes - 1, model.n_classes - kind.point_masses, LINKS[model.link]
    if n_gates * design.width > MAX_COEFFICIENTS:
        raise InputError(
            f"{model.n_classes} classes and {design.width:,} columns make more than {MAX_COEFFICIENTS:,} "
            "coefficients, whose covariance is too large. Use fewer classes, curves or basis functions."
        )
    encoder = Encoder(design, _regression(model, data, n_components), data.exposure is not None)
    rows = encoder.rows(data, x)
    specification = Specification(
        family=kind(kind.default_priors(rows, n_components, model.variance == "by_class"), model.family_options),
        link=link,
        tree=model.prior.build(design).finish(),
        rule=rule_for_bound(n_gates if link.is_joint else 1, rows._n_subjects, design.width),
        ordered=rows.labels is None or not (rows.labels >= kind.point_masses).any(),
    )
    return encoder, with_beliefs(specification, encoder, model.parameter_priors, model.probability_priors), rows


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
