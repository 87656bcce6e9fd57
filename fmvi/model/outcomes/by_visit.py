"""Outcomes whose visits each depend on a location. A subject's own effects on it are integrated out by quadrature.

The effects are b = C u for standard normal u. The entries of the triangular root C have normal priors, so a variance
may be zero. Under q, each class has its own best q(u), which makes the result a lower bound on E log f.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.linalg.dense import identity_like
from fmvi.linalg.quadrature import gauss_hermite
from fmvi.model.outcomes.base import ROOT, Moments, Outcome, Values, Visits, location_moments, lower_triangle

NODES = {1: 11, 2: 5}  # along each of so many effects, and else 3. They are centred and scaled for each subject.
DIFFERENCE = 0.01  # units, over which a visit's log density is differentiated
MODE_COST = 30  # in nodes: about ten steps of three evaluations
MODE_STEPS, MODE_TOLERANCE = 40, 1e-7
LONGEST_MOVE, SHORTENING = 4.0, 0.85  # units that a step may move a location. That shrinks, so that none can cycle.


class Effects(NamedTuple):
    """The posterior of subjects' u within each component.

    Attributes:
        mode, scale: (K, E, n, q) and (K, E, n, q, q), whose product with standard normals has its curvature there.
        nodes, log_weights: (N, K, E, n, q) and (N, K, E, n). Under quadrature, the weights add up to the likelihood.
    """

    mode: Tensor
    scale: Tensor
    nodes: Tensor
    log_weights: Tensor


class ByVisit(Outcome):
    """Given the class and the subject's effects, its visits are independent."""

    @abstractmethod
    def log_visits(self, mean: Tensor, variance: Tensor | None, values: Values, visits: Visits) -> Tensor:
        """Return each visit's log density at a location, or its expectation if that has a variance."""

    def log_density(self, values: Values, rows: Rows) -> Tensor:
        visits = self.visits(rows)
        if self.random:
            return self.effects(values, visits).log_weights.logsumexp(0)
        return visits.total(self.log_visits(*location_moments(values, visits), values, visits))

    def cost(self) -> int:
        return 9 * (self._n_nodes ** len(self.random) + (MODE_COST if self.random else 0))

    def effects(self, values: Values, visits: Visits) -> Effects:
        """Return the posterior of the subjects' effects, by adaptive Gauss–Hermite quadrature."""
        assert visits.w is not None
        (mean, variance), (root, root_variance), size = location_moments(values, visits), values[ROOT], len(self.random)
        loadings = visits.w @ lower_triangle(root, size)[:, :, None]  # (K or 1, E, n, T, q)
        mode, scale = self._mode(mean, loadings, {use: Moments(own.mean) for use, own in values.items()}, visits)
        points, weights = hermite_rule(size, self._n_nodes, mean.device)
        nodes = mode + (scale * points.view(-1, 1, 1, 1, 1, size)).sum(-1)
        mean = mean + (loadings * nodes[..., None, :]).sum(-1)
        if variance is not None and root_variance is not None:
            spreads = visits.w.square() @ lower_triangle(root_variance, size)[:, :, None]
            variance = variance + (spreads * nodes.square()[..., None, :]).sum(-1)
        level = (weights.log() + points.square().sum(1) / 2).view(-1, 1, 1, 1) + scale.diagonal(0, -2, -1).log().sum(-1)
        fits = visits.total(self.log_visits(mean, variance, values, visits))
        return Effects(mode, scale, nodes, level + fits - nodes.square().sum(-1) / 2)

    def derived(self, own: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if not self.random:
            return {}
        root = own[ROOT].new_tensor(self.scaling) @ lower_triangle(own[ROOT], len(self.random))
        covariance = root @ root.mT
        sds = covariance.diagonal(0, -2, -1).sqrt()
        shown = {f"sd({name})": sds[..., k] for k, name in enumerate(self.random)}
        for (j, first), (k, second) in itertools.combinations(enumerate(self.random), 2):
            shown[f"corr({first},{second})"] = covariance[..., j, k] / (sds[..., j] * sds[..., k]).clamp(min=1e-300)
        return shown

    @property
    def _n_nodes(self) -> int:
        return NODES.get(len(self.random), 3)

    def _mode(self, mean: Tensor, loadings: Tensor, values: Values, visits: Visits) -> tuple[Tensor, Tensor]:
        """Find it by Newton's method. Only the last step carries gradients, which at the mode are then exact."""
        offsets = mean.new_tensor([-1.0, 0.0, 1.0]).view(-1, 1, 1, 1, 1) * (width := DIFFERENCE * self.unit)

        def newton(u: Tensor) -> tuple[Tensor, Tensor]:
            logs = self.log_visits(mean + (loadings * u[..., None, :]).sum(-1) + offsets, None, values, visits)
            below, at, above = torch.where(visits.is_seen, logs, 0.0)
            slope, bend = (above - below) / (2 * width), ((2 * at - below - above) / width**2).clamp(0, 1e12)
            precision = loadings.mT @ (loadings * bend[..., None])
            root = torch.linalg.cholesky_ex(precision + identity_like(precision))[0]
            gradient = (loadings * slope[..., None]).sum(-2) - u
            return torch.cholesky_solve(gradient[..., None], root)[..., 0], root

        def limited(step: Tensor, number: int) -> Tensor:
            longest = (loadings * step[..., None, :]).sum(-1).abs().amax(-1, keepdim=True).detach()
            return step * (LONGEST_MOVE * SHORTENING**number * self.unit / longest).clamp(max=1.0)

        with torch.no_grad():
            u = mean.new_zeros((*mean.shape[:2], len(visits.is_seen), len(self.random)))
            for number in range(MODE_STEPS):
                step = newton(u)[0]
                u = u + limited(step, number)
                if not (step.abs() > math.sqrt(MODE_TOLERANCE)).any():  # the next would be below the tolerance
                    break
        u = u + limited(newton(u)[0], 0)
        root = newton(u)[1]
        return u, torch.linalg.solve_triangular(root.mT, identity_like(root), upper=True)


@cache
def hermite_rule(n_dimensions: int, n_nodes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return Gauss–Hermite nodes, (N, dimensions), and their weights."""
    nodes, weights = gauss_hermite(n_dimensions, n_nodes)
    with torch.inference_mode(False):
        return torch.tensor(nodes.T.copy(), device=device), torch.tensor(weights, device=device)


def averaged(function: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor | None, n_nodes: int = 5) -> Tensor:
    """Return a function's expectation over normal values, or with no variance its value."""
    if variance is None:
        return function(mean)
    nodes, weights = (part.view(-1, *[1] * mean.ndim) for part in hermite_rule(1, n_nodes, mean.device))
    return (weights * function(mean + variance.sqrt() * nodes)).sum(0)
