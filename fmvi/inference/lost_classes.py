"""Keep the classes of a small sample.

The intercept's wide prior puts most of its weight on shares near 0 and 1. Where few subjects have overlapping classes,
that can empty one though the data hardly prefer it, and then there is no gate left to learn. So such a fit is made
again under a prior that favours even shares.
"""

from collections.abc import Callable
from dataclasses import replace

from fmvi.inference.diagnostics import is_nearly_empty
from fmvi.inference.estimate import Estimate
from fmvi.inference.restarts import CLOSE_NATS, EMPTY_NATS, count_empty
from fmvi.model.assembly import Assembled
from fmvi.model.specification import Specification

SMALL_SAMPLE = 100  # subjects a class
EVEN_SCALE = 0.5  # of the intercept: under the logit, that is worth about 16 subjects
KEPT = (
    "The evidence for this many classes is weak: a fit that leaves one nearly empty is about as good. A prior that "
    "favours even shares was used to keep them all. See fmvi.choose_classes."
)


def keep_classes(estimate: Estimate, fit: Callable[[Assembled], Estimate]) -> Estimate:
    """Return the estimate, unless it lost a class that `fit` can keep at little cost under the other prior."""
    problem, record = estimate.training, estimate.record
    if problem is None or not record.converged or not _has_lost_one(estimate):
        return estimate
    specification = problem.specification
    if (for_even := with_even_shares(specification, record.class_sizes.sum())) is None:
        return estimate
    even = fit(problem._replace(specification=for_even))
    # A small class that holds some subjects may be real, and is given up less readily than an empty one.
    allowed = EMPTY_NATS if count_empty(record.class_sizes, specification.family.point_masses) else CLOSE_NATS
    if _has_lost_one(even) or not even.record.converged or even.record.elbo < record.elbo - allowed:
        return estimate
    settings = even.record.settings | {"intercept_scale": EVEN_SCALE}
    return replace(even, record=replace(even.record, settings=settings, warnings=[*even.record.warnings, KEPT]))


def with_even_shares(specification: Specification, n_subjects: float) -> Specification | None:
    """Return the model with the other prior, unless the sample is large, or labels or priors speak of the classes."""
    gate, is_small = specification.gate, n_subjects <= SMALL_SAMPLE * specification.family.n_classes
    if not is_small or gate.elicited is not None or not specification.ordered:
        return None
    precision = gate.tree.precision.clone()
    precision[0] = EVEN_SCALE**-2
    return replace(specification, gate=replace(gate, tree=replace(gate.tree, precision=precision)))


def _has_lost_one(estimate: Estimate) -> bool:
    return bool(is_nearly_empty(estimate.record.class_sizes)[estimate.posterior.family.point_masses :].any())
