"""Whether the classes hold subjects, differ from each other, and are the same from every start."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import optimize

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.design.projection import width_of
from fmvi.guides.factorisation import class_logits
from fmvi.inference.findings import Training
from fmvi.inference.optimisation.ranking import count_empty, is_nearly_empty

FEWEST_SDS_APART = 2.0  # as in a test at the 5% level
DISAGREEMENT = 0.1  # the share of subjects that another optimum classes differently
COMPARED_ROWS = 2048  # which give that share to within 0.01


def empty_classes(training: Training) -> Iterator[Diagnostic]:
    """Name the classes that are nearly empty."""
    sizes = training.optimum.class_sizes
    for cls in np.flatnonzero(is_nearly_empty(sizes)):
        found = f"Class {cls} is nearly empty: it holds about {sizes[cls]:.1f} subjects. Try "
        yield Diagnostic(Code.EMPTY_CLASS, found, *_fewer_classes(training), ", or look for outliers.")


def classes_alike(training: Training) -> Iterator[Diagnostic]:
    """Name the neighbouring classes that neither the fit nor labels tell apart."""
    if training.problem.rows.labels is not None:
        return
    posterior = training.posterior
    empty = is_nearly_empty(training.optimum.class_sizes)
    family = posterior.family
    means, covariance = posterior.class_means()
    # A point mass has the mean 0, with no uncertainty.
    order = np.append(np.arange(family.point_masses), family.point_masses + means.argsort(kind="stable"))
    for pair in itertools.pairwise(order):
        difference = np.subtract(*np.eye(len(order))[list(pair), family.point_masses :])
        apart = _sds_apart(difference[None], means, covariance)
        if apart < FEWEST_SDS_APART and not empty[list(pair)].any() and not _differ_otherwise(training, difference):
            found = f"Classes {min(pair)} and {max(pair)} cannot be told apart: their means differ by {apart:.1f} "
            yield Diagnostic(Code.CLASSES_ALIKE, f"{found}posterior sds. Try ", *_fewer_classes(training), ".")


def _fewer_classes(training: Training) -> tuple[str | Remedy, ...]:
    """Return the remedy for a class too many. A family with a point mass needs two classes at least."""
    family = training.posterior.family
    if family.n_components > 1:
        return "fewer classes, with ", Remedy("n_classes", family.n_classes - 1)
    return "a family with no point mass, with ", Remedy("family", family.outcomes[0].family.without_point_mass)


def _sds_apart(contrasts: np.ndarray, means: np.ndarray, covariance: np.ndarray) -> float:
    sds = np.sqrt(np.vecdot(contrasts @ covariance, contrasts).clip(min=1e-300))
    return float(np.abs(contrasts @ means / sds).max())


def _differ_otherwise(training: Training, difference: np.ndarray) -> bool:
    """Say whether two components differ in their spreads, or in a coefficient that each has of its own."""
    posterior = training.posterior
    _, encoder, specification, _ = training.problem
    if difference.sum():  # one is a point mass
        return False
    family = posterior.family
    whole = np.pad(difference, (posterior.family.point_masses, 0))
    apart = list[float]()
    for site in (site for site in family.class_sites if site != family.ordered_site):
        size = len(family.classes_of(site))
        entries = family.priors[site].mean[0].numel()
        apart.append(_sds_apart(np.kron(whole[-size:], np.eye(entries)), *posterior.location_moments(site)))
    for name, predictor in specification.predictors.items():
        if not predictor.role.has_reference:
            slopes = np.eye(width_of(encoder.designs[name].dense_terms), encoder.designs[name].width)[1:]
            mean, sd, _ = posterior.marginals(predictor.role, slopes, whole[None, -predictor.count :])
            apart += [*np.abs(mean / sd.clip(min=1e-150))]
    return max(apart, default=0.0) >= FEWEST_SDS_APART + 1


def restarts_disagree(training: Training) -> Iterator[Diagnostic]:
    """Say so if another start fitted about as well, but with other classes or with one of them empty."""
    _, _, specification, rows = training.problem
    optimum = training.optimum
    if not optimum.alternatives:
        return
    sample = rows[:: max(len(rows) // COMPARED_ROWS, 1)]
    moved = 0.0
    best, *others = (
        class_logits(specification, q, sample).softmax(0).numpy() for q in (optimum.q, *optimum.alternatives)
    )
    weights = sample.frequencies.numpy()
    empty, *theirs = (count_empty(r @ weights, specification.family.point_masses) for r in (best, *others))
    if empty:  # `empty_classes` has said it all
        return
    if max(theirs):
        found = "The evidence for this many classes is weak: a start that leaves one empty fits about as well. Try "
        yield Diagnostic(Code.RESTARTS_DISAGREE, found, Remedy("choose_classes"), ".")
        return
    for other in others:
        # Its classes are matched with the best's, whatever their numbers.
        distances = np.array([np.abs(other - cls) @ weights for cls in best]) / weights.sum()
        moved = max(moved, distances[optimize.linear_sum_assignment(distances)].sum() / 2)
    if moved >= DISAGREEMENT:
        found = (
            f"Restarts disagree: another start fits about as well, but puts {moved:.0%} of the subjects in other "
            "classes. The data do not settle the classes. Try "
        )
        yield Diagnostic(Code.RESTARTS_DISAGREE, found, Remedy("choose_model"), ".")
