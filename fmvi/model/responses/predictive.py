"""The posterior predictive density of one y that depends only on a location and a spread, by quadrature."""

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.linalg.products import row_products
from fmvi.model.exponential_family import Distributions
from fmvi.model.families.expectation import Moments, Quadrature, hermite_rule
from fmvi.model.responses.outcome import LOCATION, SPREAD, Outcome
from fmvi.model.sites import SLOPE, spans

N_NODES = 9
WIDE_LOG = 0.3  # u is wide if its sd is above this on a log scale, or above σ for a real y
WIDE_NODES, WIDE_ROWS = 2000, 8  # a wide u takes so many nodes, for so many rows at a time


def predictive_by_quadrature(outcome: Outcome, q: Distributions, root: Tensor, rows: Rows) -> Tensor:
    """Return log E f(y) in each component, (K, n), for the arguments of `Responses.log_predictive`.

    The location u and the log spread s are jointly normal, so u is its regression on s plus an independent residual.
    """
    site = outcome.sites[LOCATION]
    spread_site = outcome.sites.get(SPREAD)
    positions = spans(q)
    u = q[site].mean[:, None]
    to_u = root[positions[site], :, None]  # (K, D, 1 or n)
    s = q[spread_site].mean[..., None] if spread_site else u.new_zeros(())
    to_s = root[positions[spread_site], :, None] if spread_site else torch.zeros_like(to_u)
    if rows.z is not None:
        u = u + row_products(rows.z, q[SLOPE].mean)
        to_u = to_u + row_products(rows.z, root[positions[SLOPE]].unflatten(0, q[SLOPE].mean.shape).mT)
    sd_s = to_s.square().sum(1).sqrt()
    along = (to_u * to_s).sum(1) / sd_s.clamp(min=1e-300)
    sd_u = (to_u.square().sum(1) - along.square()).clamp(min=0).sqrt()
    shared, shared_weights = (part.view(-1, 1, 1) for part in hermite_rule(1, N_NODES if spread_site else 1, u.device))

    def average(n_nodes: int, rows: Rows, u: Tensor, along: Tensor, sd_u: Tensor) -> Tensor:
        residual, weights = (part.view(-1, 1, 1, 1) for part in hermite_rule(1, n_nodes, u.device))
        parameters = [Moments(u + along * shared + sd_u * residual), Moments(s + sd_s * shared)]
        terms = outcome.observed(rows).log_likelihood(parameters, Quadrature(1))
        return (terms + (weights * shared_weights).log()).logsumexp((0, 1))

    log_density = average(N_NODES, rows, u, along, sd_u)
    # A random effect's new level can be far more uncertain than y is given the level.
    is_wide = (sd_u > (s.exp() if outcome.support.is_real else WIDE_LOG)).any(0)
    if rows.z is not None and is_wide.any():
        for wide in is_wide.nonzero()[:, 0].split(WIDE_ROWS):
            log_density[:, wide] = average(WIDE_NODES, rows[wide], u[:, wide], along[:, wide], sd_u[:, wide])
    return log_density
