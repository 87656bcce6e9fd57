"""Reasons to doubt a fit, in words."""

import itertools

import numpy as np
from scipy import optimize

from fmvi.model.factors import Factors
from fmvi.model.layout import spans
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.results.outcome import count_empty
from fmvi.results.posterior import Posterior

FEWEST_SDS_APART = 2.0
NEARLY_EMPTY_SUBJECTS = 5.0
NEARLY_EMPTY_SHARE = 0.05
DISAGREEMENT = 0.1  # the share of subjects that a rival classes differently
COMPARED_ROWS = 2048


def class_doubts(posterior: Posterior, class_sizes: np.ndarray, has_labels: bool) -> list[str]:
    """Name the classes that are nearly empty, and the neighbours that neither the fit nor labels tell apart."""
    empty = class_sizes < min(NEARLY_EMPTY_SUBJECTS, NEARLY_EMPTY_SHARE * class_sizes.sum())
    doubts = [
        f"Class {cls} is nearly empty: it holds about {class_sizes[cls]:.1f} subjects. Try fewer classes, or look "
        "for outliers."
        for cls in np.flatnonzero(empty)
    ]
    family, (means, covariance) = posterior.family, posterior.class_means()
    # A point mass has the mean 0, with no uncertainty.
    order = np.append(np.arange(family.point_masses), family.point_masses + means.argsort(kind="stable"))
    for pair in itertools.pairwise(order if not has_labels else []):
        difference = np.subtract(*np.eye(len(order))[list(pair), family.point_masses :])
        apart = _sds_apart(difference[None], means, covariance)
        if apart < FEWEST_SDS_APART and not empty[list(pair)].any() and not _differ_otherwise(posterior, difference):
            doubts.append(
                f"Classes {min(pair)} and {max(pair)} cannot be told apart: their means differ by {apart:.1f} "
                "posterior sds. Try fewer classes."
            )
    return doubts


def _sds_apart(contrasts: np.ndarray, means: np.ndarray, covariance: np.ndarray) -> float:
    sds = np.sqrt(np.vecdot(contrasts @ covariance, contrasts).clip(min=1e-300))
    return float(np.abs(contrasts @ means / sds).max())


def _differ_otherwise(posterior: Posterior, difference: np.ndarray) -> bool:
    """Say whether two components differ in their spreads or their slopes."""
    family, (means, covariance) = posterior.family, posterior.location_moments()
    for site, span in spans(family.priors).items():
        if site in family.class_sites and site != family.ordered_site and not difference.sum():
            contrasts = np.kron(difference, np.eye((span.stop - span.start) // len(difference)))
            if _sds_apart(contrasts, means[span], covariance[span, span]) >= FEWEST_SDS_APART + 1:
                return True
    return False


def restart_doubts(specification: Specification, q: Factors, rivals: list[Factors], rows: Rows) -> list[str]:
    """Say so if another start fitted about as well, but with other classes."""
    if not rivals:
        return []
    sample = rows[:: max(len(rows) // COMPARED_ROWS, 1)]
    best, *others = (specification.class_logits(factors, sample).softmax(0).numpy() for factors in (q, *rivals))
    weights, moved, doubts = sample._frequencies.numpy(), 0.0, []
    empty, *theirs = (count_empty(r @ weights, specification.family.point_masses) for r in (best, *others))
    if max(theirs) > empty:
        doubts.append(
            "The evidence for this many classes is weak: a start that leaves one empty fits about as well. "
            "See fmvi.choose_classes."
        )
    for other in itertools.compress(others, [count <= empty for count in theirs]):
        # The rival's classes are matched with the best's, whatever their numbers.
        distances = np.array([np.abs(other - cls) @ weights for cls in best]) / weights.sum()
        moved = max(moved, distances[optimize.linear_sum_assignment(distances)].sum() / 2)
    if moved < DISAGREEMENT:
        return doubts
    return doubts + [
        f"Restarts disagree: another start fits about as well, but puts {moved:.0%} of the subjects in other classes. "
        "The data do not settle the classes."
    ]
