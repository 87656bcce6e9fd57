"""Keep the classes of a small sample.

The intercept's wide prior puts most of its weight on shares near 0 and 1. And the ELBO is loose where classes overlap,
but tight where one is empty. Together these can empty a class though the data hardly prefer that, and then there is no
gate left to learn. So `fit_mixture` makes such a fit again, under a prior that favours even shares.
"""

from dataclasses import replace

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.inference.estimate import Estimate
from fmvi.inference.optimisation.ranking import CLOSE_NATS, is_nearly_empty, merit
from fmvi.model.assembly import Assembled

SMALL_SAMPLE = 100  # subjects a class. With more, the prior below would cost a real but small class too many nats.
EVEN_SCALE = 0.5  # of the intercept: under the logit, that is worth about 16 subjects


def has_lost_a_class(estimate: Estimate) -> bool:
    """Say whether any component is nearly empty."""
    return bool(is_nearly_empty(estimate.record.class_sizes)[estimate.posterior.family.point_masses :].any())


def with_even_shares(estimate: Estimate) -> Assembled | None:
    """Return the problem under the other prior, if a small sample has lost a class that no label or prior speaks of."""
    if estimate.training is None or not estimate.record.converged or not has_lost_a_class(estimate):
        return None
    problem, sizes = estimate.training.problem, estimate.record.class_sizes
    specification, gate = problem.specification, problem.specification.gate
    if sizes.sum() > SMALL_SAMPLE * len(sizes) or gate.elicited is not None or not specification.ordered:
        return None
    precision = gate.tree.precision.clone()
    precision[0] = EVEN_SCALE**-2
    gate = replace(gate, tree=replace(gate.tree, precision=precision))
    return problem._replace(specification=specification.with_predictors(gate))


def keeping_classes(lost: Estimate, even: Estimate) -> Estimate:
    """Return the fit under even shares if it keeps every class at little cost, and otherwise the one that lost one."""
    # A small class that holds some subjects may be real, and is given up less readily than an empty one.
    to_beat = float(merit(lost.record.elbo, lost.record.class_sizes, lost.posterior.family.point_masses))
    if (
        has_lost_a_class(even)
        or not even.record.converged
        or even.record.elbo < min(to_beat, lost.record.elbo - CLOSE_NATS)
    ):
        return lost
    found = (
        "The evidence for this many classes is weak: a fit that leaves one nearly empty is about as good. A prior that "
        "favours even shares was used to keep them all. Try "
    )
    return even.with_record(
        settings=even.record.settings | {"intercept_scale": EVEN_SCALE},
        warnings=(*even.record.warnings, Diagnostic(Code.EVEN_SHARES, found, Remedy("choose_classes"), ".")),
    )
