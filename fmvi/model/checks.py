"""Refuse a sample that a model cannot be fitted to."""

import numpy as np

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate
from fmvi.data.data import Data, response_of, weights_of
from fmvi.design.groups import group_sizes
from fmvi.design.rows import Rows
from fmvi.model.families import Family
from fmvi.model.responses.checks import check_y

FEW_GROUPS = 20  # the fewest for which the coverage has been measured
LARGEST_GROUP = 0.5  # of the subjects


def check_sample(data: Data, kind: type[Family], n_classes: int) -> None:
    """Raise if the sample as a whole is too small, or its y has no usable spread."""
    y, n = response_of(data, "Fitting"), weights_of(data).sum()
    if n < max(n_classes, 2):
        remedy = (
            "" if data.weights is None else f" Weights count subjects. Pass a survey's as {Remedy('sampling_weights')}."
        )
        raise InputError(f"There are {n:.3g} subjects, too few to fit {n_classes} classes.{remedy}")
    if y.min() == y.max() and not (y[0] and data.exposure is not None and np.ptp(data.exposure)):
        raise InputError(f"y is constant: every value is {y[0]:g}. No classes can be found in it.")
    if not 1e-60 < max(np.ptp(y), kind.support.is_count) < 1e60:
        raise InputError(f"y spans {np.ptp(y):g}, which is too extreme to compute with. Change its units.")
    if kind.point_masses and not kind.support.is_count and not np.ptp(y[y > 0]):
        raise InputError(f"Every y above zero is {y.max():g}, so the {kind.name} family can find no spread in them.")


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


def check_subjects(data: Data, family: Family, n_classes: int) -> None:
    """Raise if any subject has a response or a label that the model does not allow."""
    y, labels = response_of(data, "Fitting"), data.labels
    check_y(family, y, data.exposure)
    if labels is None:
        return
    if (beyond := labels >= n_classes).any():
        raise InputError(
            f"labels holds {labels[beyond][0]} at {locate(beyond)}, but the classes are 0 to {n_classes - 1}. "
            f"Number them from 0, or raise {Remedy('n_classes')}."
        )
    impossible = (labels == 0) & (y > 0) if family.support.is_count else (labels >= 0) & ((labels == 0) != (y == 0))
    if family.point_masses and impossible.any():
        raise InputError(
            f"The label {labels[impossible][0]} at {locate(impossible)} is impossible with y = {y[impossible][0]:g}: "
            f"class 0 of the {family.name} family is the point mass at zero. Correct one of them."
        )
