"""The checks that give a fit its warnings."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from scipy import optimize, special

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import class_logits
from fmvi.guides.factors import Factors
from fmvi.inference.restarts import count_empty
from fmvi.model.sites import SCALE_SITES, SLOPE
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws, Posterior

FEWEST_SDS_APART = 2.0
NEARLY_EMPTY_SUBJECTS = 5.0
NEARLY_EMPTY_SHARE = 0.05
DISAGREEMENT = 0.1  # the share of subjects that another optimum classes differently
COMPARED_ROWS = 2048
LARGEST_R_HAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 100
DIAGNOSED_VALUES = 1 << 21  # at a time


def is_nearly_empty(class_sizes: np.ndarray) -> np.ndarray:
    """Say which classes hold both few subjects and a small share of them, (L,)."""
    return class_sizes < min(NEARLY_EMPTY_SUBJECTS, NEARLY_EMPTY_SHARE * class_sizes.sum())


def class_warnings(posterior: Posterior, class_sizes: np.ndarray, has_labels: bool) -> list[str]:
    """Name the classes that are nearly empty, and the neighbours that neither the fit nor labels tell apart."""
    empty = is_nearly_empty(class_sizes)
    warnings = [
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
            warnings.append(
                f"Classes {min(pair)} and {max(pair)} cannot be told apart: their means differ by {apart:.1f} "
                "posterior sds. Try fewer classes."
            )
    return warnings


def _sds_apart(contrasts: np.ndarray, means: np.ndarray, covariance: np.ndarray) -> float:
    sds = np.sqrt(np.vecdot(contrasts @ covariance, contrasts).clip(min=1e-300))
    return float(np.abs(contrasts @ means / sds).max())


def _differ_otherwise(posterior: Posterior, difference: np.ndarray) -> bool:
    """Say whether two components differ in their spreads or their slopes."""
    family, (means, covariance) = posterior.family, posterior.location_moments()
    for site, span in posterior.location_spans().items():
        if site in (*family.class_sites, SLOPE) and site != family.ordered_site and not difference.sum():
            contrasts = np.kron(difference, np.eye((span.stop - span.start) // len(difference)))
            if _sds_apart(contrasts, means[span], covariance[span, span]) >= FEWEST_SDS_APART + 1:
                return True
    return False


def restart_warnings(
    specification: Specification, q: Factors, alternatives: Sequence[Factors], rows: Rows
) -> list[str]:
    """Say so if another start fitted about as well, but with other classes."""
    if not alternatives:
        return []
    sample = rows[:: max(len(rows) // COMPARED_ROWS, 1)]
    best, *others = (class_logits(specification, factors, sample).softmax(0).numpy() for factors in (q, *alternatives))
    weights, moved, warnings = sample.frequencies.numpy(), 0.0, []
    empty, *theirs = (count_empty(r @ weights, specification.family.point_masses) for r in (best, *others))
    if max(theirs) > empty:
        warnings.append(
            "The evidence for this many classes is weak: a start that leaves one empty fits about as well. "
            "See fmvi.choose_classes."
        )
    for other in itertools.compress(others, [count <= empty for count in theirs]):
        # Its classes are matched with the best's, whatever their numbers.
        distances = np.array([np.abs(other - cls) @ weights for cls in best]) / weights.sum()
        moved = max(moved, distances[optimize.linear_sum_assignment(distances)].sum() / 2)
    if moved < DISAGREEMENT:
        return warnings
    return warnings + [
        f"Restarts disagree: another start fits about as well, but puts {moved:.0%} of the subjects in other classes. "
        "The data do not settle the classes."
    ]


def chain_diagnostics(draws: Draws) -> tuple[float, float]:
    """Return the largest rank-normalised R̂ and the smallest bulk effective sample size of any parameter."""
    from pyro.ops.stats import effective_sample_size, gelman_rubin

    kept = [value for site, value in draws.items() if site not in SCALE_SITES.values() and value.size]
    values = np.concatenate([value.reshape(*value.shape[:2], -1) for value in kept], axis=2)
    if not np.ptp(values, axis=1).all():
        return np.inf, 0.0
    # Each chain's halves count as two, so that a drift shows (Vehtari and others, 2021).
    half = values.shape[1] // 2
    halves, r_hats, sizes = np.concatenate([values[:, :half], values[:, -half:]]), [], []
    for some in np.array_split(halves, halves.size // DIAGNOSED_VALUES + 1, axis=2):
        if some.size:
            bulk, tails = _normal_scores(some), _normal_scores(np.abs(some - np.median(some, axis=(0, 1))))
            r_hats.append(torch.maximum(gelman_rubin(bulk), gelman_rubin(tails)).max())
            size = effective_sample_size(bulk)
            sizes.append(torch.where(size > 0, size, bulk[..., 0].numel()).min())  # a few draws can seem antithetic
    return float(max(r_hats)), float(min(sizes))


def _normal_scores(values: np.ndarray) -> torch.Tensor:
    """Return the normal quantiles of each parameter's ranks among all its draws, (chains, draws, parameters)."""
    flat = np.ascontiguousarray(values.reshape(-1, values.shape[2]).T)
    scores, n = np.empty_like(flat), flat.shape[1]
    np.put_along_axis(scores, flat.argsort(axis=1), special.ndtri((np.arange(n) + 5 / 8) / (n + 1 / 4)), axis=1)
    return torch.from_numpy(scores.T.reshape(values.shape))


def chain_warnings(r_hat: float, effective_draws: float) -> list[str]:
    """Say so if the chains have not mixed."""
    if r_hat <= LARGEST_R_HAT and effective_draws >= FEWEST_EFFECTIVE_DRAWS:
        return []
    return [
        f"The chains have not converged: the largest R-hat is {r_hat:.3f} (at most {LARGEST_R_HAT} is wanted), and the "
        f"smallest effective sample size is {effective_draws:.0f} (at least {FEWEST_EFFECTIVE_DRAWS}). Take more draws."
    ]
