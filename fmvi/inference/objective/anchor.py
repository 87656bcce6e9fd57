"""Passes over a large sample that need only the gradient.

A pass spends its time on the gate's variances x'Vx, their quadrature and the Gram matrix. With many subjects all three
hardly change from step to step. So the gate is taken at its mean, and what that leaves out is expanded to first order
about an earlier point, the anchor. At the anchor the value and the gradient are those of the ELBO itself.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.inference.objective.elbo import Elbo
from fmvi.model.specification import Specification

FEWEST_ROWS = 16384  # with fewer, a pass is mostly overhead, which an anchor does not save
LARGEST_VARIANCE = 0.1  # of a linear predictor. Beyond it, too much is left out.


def can_anchor(specification: Specification, n_rows: int) -> bool:
    """Say whether it may pay. Only under the softmax are the responsibilities free of the gate's variances."""
    is_suited = specification.link.has_reference and specification.n_gates > 0 and not specification.in_blocks
    return is_suited and specification.coarse and n_rows >= FEWEST_ROWS


class Anchor(NamedTuple):
    """What the gate's variances add to the ELBO: level + slope'(m − mean) − trace(V curvature) / 2.

    Attributes:
        mean, slope, curvature: (L − 1, P), (L − 1, P) and (L − 1, P, P).
        elbo: its exact value there, or −∞ if the anchor is a rough one.
    """

    mean: Tensor
    slope: Tensor
    curvature: Tensor
    level: float
    elbo: float

    @classmethod
    def rough(cls, minibatch: Elbo, earlier: "Anchor | None", share: float) -> "Anchor":
        """Return one that holds only a running mean of minibatches' curvatures, in which this one has a `share`."""
        mean, curvature = minibatch.q["beta"].mean.detach().clone(), minibatch.sums["beta curvature"]
        curvature = curvature if earlier is None else earlier.curvature.lerp(curvature, share)
        return cls(mean, torch.zeros_like(mean), curvature, 0.0, -math.inf)

    @classmethod
    @torch.no_grad()
    def at(cls, exact: Elbo, dtype: torch.dtype | None) -> "Anchor":
        """Return one at a point where the ELBO has been evaluated."""
        rough = cls.rough(exact, None, 1.0)
        return rough.moved_to(exact, rough.estimate(exact.specification, exact.q, exact.rows, dtype))

    def moved_to(self, exact: Elbo, own: Elbo) -> "Anchor":
        """Return the anchor at another point, given the ELBO there and this anchor's estimate of it."""
        beta, curvature = exact.q["beta"], exact.sums["beta curvature"]
        slope = self.slope + exact.sums["beta gradient"] - own.sums["beta gradient"]
        level = exact.value - own.value + self._added(beta.mean) + beta.trace_with(curvature - self.curvature) / 2
        return Anchor(beta.mean.clone(), slope, curvature, float(level), exact.value)

    def is_at(self, q: Factors) -> bool:
        """Say whether it was made from the exact ELBO at this gate."""
        return self.elbo > -math.inf and torch.equal(self.mean, q["beta"].mean)

    def estimate(self, specification: Specification, q: Factors, rows: Rows, dtype: torch.dtype | None) -> Elbo:
        """Return the ELBO at q, from one pass with no product of two matrices."""
        elbo = Elbo.at(specification, q, rows, dtype, first_order=True, curvature=self.curvature)
        parts = elbo.sums["parts"].clone()
        parts[1] += self._added(elbo.q["beta"].mean)
        return replace(
            elbo, sums=elbo.sums | {"parts": parts, "beta gradient": elbo.sums["beta gradient"] + self.slope}
        )

    def variance(self, elbo: Elbo) -> float:
        """Return the mean of x'Vx, weighted as the curvature is. Its first entry is the sum of those weights."""
        mean = elbo.q["beta"].trace_with(self.curvature) / self.curvature[:, 0, 0].sum()
        return float(elbo.rows.processes.agree(mean))

    def error(self, elbo: Elbo) -> float:
        """Return about how many nats an estimate is off: the next term is Σ h v δη² / 4."""
        change = (elbo.q["beta"].mean - self.mean)[..., None]
        return self.variance(elbo) * float(elbo.rows.processes.agree((change.mT @ self.curvature @ change).sum())) / 4

    def to(self, device: torch.device) -> "Anchor":
        """Return it on a device."""
        return self._replace(**{name: getattr(self, name).to(device) for name in ("mean", "slope", "curvature")})

    def _added(self, mean: Tensor) -> Tensor:
        return self.level + (self.slope * (mean - self.mean)).sum()
