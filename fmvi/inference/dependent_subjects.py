"""Fit a small sample again, with each row counting for less, where subjects within a group are much alike.

Such a sample's first fit may have memorised its groups, and be too far off for `tempering` to correct in one step.
"""

from dataclasses import replace

import torch

from fmvi.inference.estimate import Estimate
from fmvi.inference.lost_classes import has_lost_a_class
from fmvi.linalg.quadrature import is_coarse
from fmvi.model.assembly import Assembled


def counting_less(estimate: Estimate) -> Assembled | None:
    """Return the problem with each row's weight divided by the design effect, if that leaves a small sample."""
    if (training := estimate.training) is None or not estimate.record.converged:
        return None
    (_, encoder, _, rows), effect = training.problem, training.design_effect
    if effect == 1 or is_coarse(rows.n_subjects / effect, encoder.design.width):
        return None
    # The factor joins the sampling weights, so that the rows' repeats stay as they are.
    each = torch.ones_like(rows.response) if rows.sampling_weights is None else rows.sampling_weights
    return training.problem._replace(
        rows=rows.replace(weights=rows.frequencies / effect, sampling_weights=each / effect)
    )


def on_first_rows(second: Estimate, first: Estimate) -> Estimate:
    """Return the second fit's posterior, with the first's rows and history. If it failed, return the first."""
    if first.training is None or second.training is None or not second.record.converged or has_lost_a_class(second):
        return first
    sizes = second.record.class_sizes * first.training.design_effect
    optimum = first.training.optimum._replace(class_sizes=sizes)
    record = replace(first.record, class_sizes=sizes, warnings=second.record.warnings)
    return replace(
        second, record=record, findings=replace(second.training, problem=first.training.problem, optimum=optimum)
    )
