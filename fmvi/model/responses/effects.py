"""A subject's own effects on an outcome's location, which are integrated out within each class.

The effects are b = C u for standard normal u. The entries of the triangular root C have normal priors, so a variance
may be zero. Under q, each class has its own best q(u), which makes the result a lower bound on E log f.

There are at most four effects and many subjects. So matrices are (…, q, q, n) and vectors (…, q, n), and their algebra
is done entry by entry, which is many times faster than LAPACK is on so many tiny matrices.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fmvi.model.families.expectation import Moments, hermite_rule
from fmvi.model.responses.observations import Observations

NODES = {1: 11, 2: 5, 3: 3, 4: 3}  # along each of so many effects. They are centred and scaled for each subject.
DIFFERENCE = 0.01  # units, over which a visit's log likelihood is differentiated
MODE_STEPS = 30
LAST_STEP = 1e-2  # prior sds. One more Newton step follows, which squares the error.
LONGEST_MOVE = 4.0  # units that a step may move a location
SHORTENING = 0.85  # of that limit at each step, so that Newton's method cannot cycle


class Effects(NamedTuple):
    """The posterior of n subjects' u in each of K components, for E fits or draws.

    Attributes:
        nodes, log_weights: (nodes, E, K, q, n) and (nodes, E, K, n). The weights add up to the likelihood.
        scale: (E, K, q, q, n), whose product with standard normals has the curvature at the mode.
    """

    nodes: Tensor
    log_weights: Tensor
    scale: Tensor

    @property
    def mean(self) -> Tensor:
        """The mean of u, (E, K, q, n)."""
        return (self.log_weights.softmax(0)[..., None, :] * self.nodes).sum(0)


def adaptive_quadrature(
    log_visits: Callable[[Moments], Tensor], location: Moments, root: Moments, observed: Observations, unit: float
) -> Effects:
    """Return the posterior of the effects, at Gauss–Hermite nodes about each subject's mode.

    Args:
        log_visits: each visit's log likelihood at a location, or its expectation if that has a variance.
        location: each visit's, with no effects, (E, K, N or 1).
        root: the entries of C, (E, K or 1, q (q + 1) / 2).
        unit: the size of an ordinary change in the location.
    """
    assert observed.w is not None
    size = observed.w.shape[1]
    loadings = lower_triangle(root.mean, size).mT @ observed.w.T
    mode, scale = _mode(log_visits, location.mean, loadings, observed, unit)
    points, weights = hermite_rule(size, NODES[size], mode.device)
    nodes = mode + (points @ scale.movedim(-2, 0).flatten(1)).view(-1, *mode.shape)

    at_visits = observed.at_visits(nodes)
    mean = location.mean + (loadings * at_visits).sum(-2)
    variance = location.variance
    if variance is not None and root.variance is not None:
        spreads = lower_triangle(root.variance, size).mT @ observed.w.square().T
        variance = variance + (spreads * at_visits.square()).sum(-2)
    log_likelihood = observed.total(log_visits(Moments(mean, variance)))
    # Each node's weight is the rule's, times the prior's density over that of the normal that the nodes are for.
    of_rule = (weights.log() + points.square().sum(1) / 2).view(-1, 1, 1, 1)
    return Effects(nodes, log_likelihood + of_rule + log_determinant(scale) - nodes.square().sum(-2) / 2, scale)


def _mode(
    log_visits: Callable[[Moments], Tensor], location: Tensor, loadings: Tensor, observed: Observations, unit: float
) -> tuple[Tensor, Tensor]:
    """Return the mode of u and its `Effects.scale`, by Newton's method.

    Only the last step carries gradients, which at the mode are then exact.
    """
    width = DIFFERENCE * unit
    offsets = torch.linspace(-width, width, 3, dtype=location.dtype, device=location.device).view(-1, 1, 1, 1)
    products = loadings[..., None, :] * loadings[..., None, :, :]

    def newton(u: Tensor) -> tuple[Tensor, Tensor]:
        below, at, above = log_visits(Moments(location + (loadings * observed.at_visits(u)).sum(-2) + offsets))
        slope = (above - below) / (2 * width)
        curvature = ((2 * at - below - above) / width**2).clamp(0, 1e12)
        scale = posterior_scale(observed.total(products * curvature[..., None, None, :]))
        return times_covariance(scale, observed.total(loadings * slope[..., None, :]) - u), scale

    with torch.no_grad():
        squares = loadings.square().sum(-2, keepdim=True)
        # How many units a step of length 1 in u moves a subject's typical visit.
        reach = (observed.total(squares) / observed.total(torch.ones_like(squares)).clamp(min=1)).sqrt() / unit

    def shortened(step: Tensor, number: int) -> Tensor:
        move = reach * step.detach().square().sum(-2, keepdim=True).sqrt()
        return step * (LONGEST_MOVE * SHORTENING**number / move).clamp(max=1.0)

    with torch.no_grad():
        u = location.new_zeros((*loadings.shape[:-1], observed.n_subjects))
        for number in range(MODE_STEPS):
            step = newton(u)[0]
            u = u + shortened(step, number)
            # On a device, asking whether to stop would wait for it.
            if u.device.type == "cpu" and not (step.abs() > LAST_STEP).any():
                break
    u = u + shortened(newton(u)[0], 0)
    return u, newton(u)[1]


def posterior_scale(information: Tensor) -> Tensor:
    """Return the upper triangular S for which S S' = (I + information)⁻¹, by Gram–Schmidt in that inner product."""
    identity = torch.eye(information.shape[-2], dtype=information.dtype, device=information.device)[..., None]
    columns: list[Tensor] = []
    for place, (column, row) in enumerate(zip(identity, information.unbind(-3), strict=True)):
        squared_length = 1 + row[..., place : place + 1, :]
        for earlier in columns:
            along = (earlier * row).sum(-2, keepdim=True)
            column = column - earlier * along
            squared_length = squared_length - along.square()
        columns.append(column * squared_length.rsqrt())
    return torch.stack(columns, dim=-2)


def times_covariance(scale: Tensor, vectors: Tensor) -> Tensor:
    """Return S S' v."""
    return (scale * (scale * vectors[..., None, :]).sum(-3, keepdim=True)).sum(-2)


def log_determinant(scale: Tensor) -> Tensor:
    """Return log |S|, (…, n)."""
    return scale.diagonal(0, -3, -2).log().sum(-1)


def lower_triangle(entries: Tensor, size: int) -> Tensor:
    """Return matrices, (…, size, size), from their entries on and below the diagonal, row by row."""
    rows, columns = torch.tril_indices(size, size, device=entries.device)
    flat = entries.new_zeros((*entries.shape[:-1], size * size)).index_copy(-1, rows * size + columns, entries)
    return flat.unflatten(-1, (size, size))
