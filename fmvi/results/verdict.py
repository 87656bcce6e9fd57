"""Reasons to doubt a fit, in words."""

import numpy as np

from fmvi.model.factors import Factors
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.results.posterior import Posterior

FEWEST_SDS_APART = 2.0
NEARLY_EMPTY_SUBJECTS = 5.0
NEARLY_EMPTY_SHARE = 0.05
DISAGREEMENT = 0.1  # the share of subjects that a rival classes differently
COMPARED_ROWS = 2048


def class_doubts(posterior: Posterior, class_sizes: np.ndarray) -> list[str]:
    """Name the classes that are nearly empty, and the neighbours whose means cannot be told apart."""
    empty = class_sizes < min(NEARLY_EMPTY_SUBJECTS, NEARLY_EMPTY_SHARE * class_sizes.sum())
    doubts = [
        f"Class {cls} is nearly empty: it holds about {class_sizes[cls]:.1f} subjects. Try fewer classes, or look "
        "for outliers."
        for cls in np.flatnonzero(empty)
    ]
    means, covariance = posterior.class_means()
    # A point mass has the mean 0, with no uncertainty.
    differences = np.diff(np.eye(len(class_sizes)), axis=0)[:, posterior.family.point_masses :]
    for cls, difference in enumerate(differences):
        apart = difference @ means / np.sqrt(max(difference @ covariance @ difference, 1e-300))
        if apart < FEWEST_SDS_APART and not empty[cls : cls + 2].any():
            doubts.append(
                f"Classes {cls} and {cls + 1} cannot be told apart: their means differ by {apart:.1f} posterior sds. "
                "Try fewer classes."
            )
    return doubts


def restart_doubts(specification: Specification, q: Factors, rivals: list[Factors], rows: Rows) -> list[str]:
    """Say so if another start fitted about as well, but with other classes."""
    if not rivals:
        return []
    sample = rows[:: max(len(rows) // COMPARED_ROWS, 1)]
    best, *others = (
        specification.class_logits(factors, sample).softmax(0)[specification.family.class_order(factors)]
        for factors in (q, *rivals)
    )
    moved = max(float((other - best).abs().sum(0).mean()) / 2 for other in others)
    if moved < DISAGREEMENT:
        return []
    return [
        f"Restarts disagree: another start fits about as well, but puts {moved:.0%} of the subjects in other classes. "
        "The data do not settle the classes."
    ]
