"""Refuse a sample that a model cannot be fitted to."""

from collections.abc import Sequence

import numpy as np

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi.data.arrays import locate
from fmvi.data.data import Data, response_of, weights_of
from fmvi.design.groups import group_sizes
from fmvi.design.rows import Rows
from fmvi.model.definition import Definition
from fmvi.model.families import Family
from fmvi.model.responses.checks import check_y

FEW_GROUPS = 20  # the fewest for which the coverage has been measured
LARGEST_GROUP = 0.5  # of the subjects


def check_sample(data: Data, family: Family, n_classes: int) -> None:
    """Raise if the sample as a whole is too small, or its y has no usable spread."""
    n = weights_of(data).sum()
    if n < max(n_classes, 2):
        remedy = (
            "" if data.weights is None else f" Weights count subjects. Pass a survey's as {Remedy('sampling_weights')}."
        )
        raise InputError(f"There are {n:.3g} subjects, too few to fit {n_classes} classes.{remedy}")
    check_spread("y", response_of(data, "Fitting"), data.exposure, family)


def check_spread(name: str, y: np.ndarray, exposure: np.ndarray | None, family: Family) -> None:
    """Raise if the observed values of a response vary too little, or too much, to find classes in."""
    if not np.ptp(y) and not (y[0] and exposure is not None and np.ptp(exposure)):
        raise InputError(f"{name} is constant: every value is {y[0]:g}. No classes can be found in it.")
    if not 1e-60 < max(np.ptp(y), family.support.is_count) < 1e60:
        raise InputError(f"{name} spans {np.ptp(y):g}, which is too extreme to compute with. Change its units.")
    if family.has_mass_at_zero and not np.ptp(y[y > 0]):
        raise InputError(
            f"Every {name} above zero is {y.max():g}, so the {family.name} family can find no spread in them."
        )


def check_names(model: Definition, covariates: Sequence[str]) -> None:
    """Raise if the gate or a regression names a covariate that the data lack."""
    for argument in ("gate", "regress", "common"):
        for name in getattr(model, argument) or ():
            look_up(dict.fromkeys(covariates), name, f"covariate in {argument}:")


def check_groups(rows: Rows) -> tuple[int | None, list[Diagnostic]]:
    """Return the number of any groups, and a warning if they are few or uneven. Raise if there is only one."""
    if rows.groups is None:
        return None, []
    sizes = group_sizes(rows)[1]
    count, largest = len(sizes), float(sizes.max() / sizes.sum())
    if count == 1:
        raise InputError(
            "All the subjects are in one group, so nothing shows how groups differ. Use the labels of smaller groups, "
            "or leave groups out."
        )
    if count < FEW_GROUPS:
        found = (
            f"There are only {count} groups. With fewer than {FEW_GROUPS}, the intervals and p-values are rough. "
            "Collect more, or if only these ones are of interest, leave out "
        )
        return count, [Diagnostic(Code.FEW_GROUPS, found, Remedy("groups"), " and make their label a category.")]
    if largest > LARGEST_GROUP:
        found = f"One group holds {largest:.0%} of the subjects, so the intervals and p-values are rough. Check that "
        check = " has no label that stands for 'unknown', or see whether the findings hold without that group."
        return count, [Diagnostic(Code.UNEVEN_GROUPS, found, Remedy("groups"), check)]
    return count, []


def check_labels(data: Data, n_classes: int) -> None:
    """Raise if a label names a class that the model lacks."""
    if data.labels is not None and data.labels.max(initial=-1) >= n_classes:
        beyond = data.labels >= n_classes
        raise InputError(
            f"labels holds {data.labels[beyond][0]} at {locate(beyond)}, but the classes are 0 to {n_classes - 1}. "
            f"Number them from 0, or raise {Remedy('n_classes')}."
        )


def check_subjects(data: Data, family: Family, n_classes: int) -> None:
    """Raise if any subject has a y or a label that the model does not allow."""
    y, labels = response_of(data, "Fitting"), data.labels
    check_y(family, y, data.exposure)
    check_labels(data, n_classes)
    if labels is None or not family.point_masses:
        return
    impossible = (labels == 0) & (y > 0) | (labels > 0) & (y == 0) & family.has_mass_at_zero
    if impossible.any():
        raise InputError(
            f"The label {labels[impossible][0]} at {locate(impossible)} is impossible with y = {y[impossible][0]:g}: "
            f"class 0 of the {family.name} family is the point mass at zero. Correct one of them."
        )
