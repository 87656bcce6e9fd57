"""The tails of a continuous distribution that has no `cdf`, by integrating its density."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fmvi.model.families.support import Support

# The nodes' distances from y are even in their logs, so the trapezoid rule converges geometrically at any scale. This
# step leaves a relative error of about 10⁻⁵ in a normal's tail, and halving it would square that.
LOG_STEP = 0.4
LOG_NEAREST, LOG_FURTHEST = -16.0, 8.0
FURTHEST_LOG = 30.0  # on a log or logit scale. Beyond it, a bounded y is rounded to its bound.


def integrated_tails(
    log_density: Callable[[Tensor], Tensor], support: Support, y: Tensor, u: Tensor, s: Tensor, *further: Tensor
) -> tuple[Tensor, Tensor]:
    """Return log P(Y ≤ y) and log P(Y > y).

    Only the tail that leads away from the location u is integrated, since the density has no peak there to miss. The
    integral is over t, which is y on the scale of u.
    """
    start, u, s, *_ = torch.broadcast_tensors(support.to_location(y), u, s, *further)
    is_above = start > u
    log_distances = torch.arange(LOG_NEAREST, LOG_FURTHEST, LOG_STEP, dtype=u.dtype, device=u.device)
    log_distances = log_distances.view(-1, *[1] * u.ndim)
    if support.is_real:
        log_distances = log_distances + s.detach()
    t = start + torch.where(is_above, 1.0, -1.0) * log_distances.exp()
    reached = t if support.is_real else t.clamp(start.clamp(max=0) - FURTHEST_LOG, start.clamp(min=FURTHEST_LOG))
    terms = log_density(support.from_location(reached)) + support.log_slope(reached) + log_distances
    outer = terms.masked_fill(t != reached, -math.inf).logsumexp(0) + math.log(LOG_STEP)
    inner = log_complement(outer)
    return torch.where(is_above, inner, outer), torch.where(is_above, outer, inner)


def log_complement(log_probability: Tensor, least: float = 1e-15) -> Tensor:
    """Return log(1 − p) from log p. It is never below log(`least`), so that rounding makes nothing impossible."""
    return (-log_probability.clamp(max=-least).expm1()).log()
