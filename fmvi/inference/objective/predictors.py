"""A linear predictor's part of the ELBO, and its natural-gradient updates. The gate and the regressions share them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.factorisation import Coefficients
from fmvi.guides.factors import KEPT_PRECISION, Factors, GammaFactor, NormalFactor
from fmvi.inference.objective.shrinkage import best_scales, mackay_update, tree_kl
from fmvi.linalg.conjugate_gradients import solve
from fmvi.linalg.dense import positive_part
from fmvi.linalg.indexed import Matrix
from fmvi.linalg.products import times_grams, weighted_sums
from fmvi.model.predictor import LinearPredictor

LEAST_SCHUR_SHARE = 1e-4  # a floor on an intercept's precision with its slopes free, as a share of that with them held
MINIBATCH_SOLVER_STEPS = 4  # a fixed few, since testing for the end would wait for the device

Derivatives = tuple[Tensor, Tensor]  # g = ∂ℓ/∂mean and h = −2 ∂ℓ/∂variance of a linear predictor, each (…, count, n)


class Totals(NamedTuple):
    """The log likelihood's derivatives in a predictor's coefficients, summed over the rows.

    Attributes:
        gradient: X'g, (…, count, P).
        curvature: X' diag(h) X, (…, count, P, P), or the blocks of it that the factor has.
        with_intercept: X'h, (…, count, P), the curvature between a regression's slopes and its intercept's own site.
    """

    gradient: Tensor
    curvature: Tensor
    with_intercept: Tensor | None = None


def predictor_kl(predictor: LinearPredictor, q: Factors) -> Tensor:
    """Return the KL divergence of the predictor's factors from its prior."""
    beta = q[predictor.site]
    elicited = predictor.elicited
    kl = tree_kl(predictor.tree, beta, q[predictor.scale_site])
    if elicited is None:
        return kl
    spread = (elicited.precisions * beta.project(elicited.contrasts)[1]).sum((-2, -1))
    return kl - elicited.log_factor(beta.mean) + spread / 2


def predictor_sums(
    predictor: LinearPredictor, q: Factors, rows: Rows, derivatives: Derivatives, stride: int = 1
) -> Totals:
    """Return the rows' totals. Every `stride`-th row gives the curvature, and with 0 there is none."""
    g, h = derivatives
    x = predictor.role.columns(rows)
    curvature: Any = None
    if stride == 1:
        curvature = q[predictor.site].grams(x, h)
    elif stride:
        some = x[::stride]
        curvature = q[predictor.site].grams(some, h[..., ::stride]) * (len(x) / len(some))
    has_intercept = predictor.role.first_column and not predictor.in_blocks
    return Totals(weighted_sums(x, g), curvature, weighted_sums(x, h) if has_intercept else None)


class Coupling(NamedTuple):
    """X' diag(h) X between all the blocks of a covariance, kept as the rows, their columns x, and h, (count, n)."""

    rows: Rows
    x: Matrix
    h: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        """Return its product with a vector for each class, (count, P)."""
        product = times_grams([self.x], self.h.T.diag_embed(), [vectors[None]])[0][0]
        return self.rows.processes.add_up([product * (self.rows.n_total / len(self.rows))])[0]


class PredictorUpdate:
    """The steps that a predictor's coefficients and scales can take from q, given the data's `predictor_sums`.

    Args:
        coupling: for a factor in blocks, what ties the blocks' means together. They are then solved for jointly,
            since steps that ignore each other diverge on correlated curves.
    """

    def __init__(
        self,
        predictor: LinearPredictor,
        q: Factors,
        totals: Totals,
        coupling: Coupling | None = None,
    ) -> None:
        self.predictor = predictor
        self.tree = predictor.tree
        self.coupling = coupling
        self.beta = q[predictor.site]
        self.scales = q[predictor.scale_site]
        gradient, curvature, self.with_intercept = totals
        self.intercept = q[predictor.role.sites[0]]
        # From here on, these include all but the zero-centred prior.
        elicited = predictor.elicited
        if elicited is not None:
            gradient = gradient + elicited.gradient(self.beta.mean)
            curvature = curvature + self.beta.grams(elicited.contrasts, elicited.precisions)
        self.gradient = gradient
        self.curvature = curvature
        self.is_concave = predictor.role.is_concave

    @cached_property
    def targets(self) -> Factors:
        """Where a natural-gradient step of size 1 takes each of the two factors."""
        return self._by_site(self._newton_step(self.scales), best_scales(self.tree, self.beta, self.scales))

    def gradients(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Return the ELBO's gradient in each of the two factors' coordinates."""
        prior = self._precision(self.scales)
        by_mean = torch.addcmul(self.gradient, prior, self.beta.mean, value=-1)
        of_beta = by_mean, self.beta.spread_gradient(self.curvature, prior)
        return self._by_site(of_beta, self.scales.gradient(best_scales(self.tree, self.beta, self.scales)))

    def natural_step(self, size: float) -> Factors:
        """Return the two factors after a natural-gradient step."""
        beta = self.beta.toward(self.targets[self.predictor.site], size)
        if self.coupling is not None:
            prior = self._precision(self.scales)
            shift = solve(
                lambda v: torch.lerp(self.beta.times_precision(v), self._times_hessian(v, prior), size),
                beta.times_covariance,
                size * (self.gradient - prior * self.beta.mean),
                self.coupling.rows.processes,
                MINIBATCH_SOLVER_STEPS,
            )
            beta = replace(beta, mean=self.beta.mean + shift)
        return self._by_site(beta, self.scales.toward(self.targets[self.predictor.scale_site], size))

    def settled_targets(self, sweeps: int, of_responses: Factors) -> Factors:
        """Return `targets` after the coefficients and their scales have adjusted to each other `sweeps` times.

        Args:
            of_responses: the targets of the components' sites. A regression's intercept is among them, and may move.
        """
        if self.coupling is not None:
            return self._settled_in_blocks(sweeps)
        beta, scales = self.beta, self.scales
        intercept = {}
        for sweep in range(sweeps if self.tree.n_nodes else 1):
            # MacKay's update wants the best coefficients. A lone sweep makes do with the present ones.
            if sweep or sweeps == 1:
                scales = mackay_update(self.tree, beta, scales)
            beta = self._undamped_newton_step(scales)
            if self.with_intercept is not None:
                site = self.predictor.role.sites[0]
                beta, intercept[site] = self._joint_step(beta, of_responses[site])
        return self._by_site(beta, scales) | intercept

    def _joint_step(self, slopes: Any, intercept: NormalFactor) -> tuple[Coefficients, NormalFactor]:
        """Turn the separate Newton steps of the slopes and the intercept into one, by the Schur complement.

        A class's regressors need not be centred, and separate steps then zigzag.
        """
        assert self.with_intercept is not None
        cross = self.with_intercept
        solved = torch.cholesky_solve(cross.unsqueeze(-1), slopes.root).squeeze(-1)  # the slopes' covariance × X'h
        overlap = torch.linalg.vecdot(cross, slopes.mean - self.beta.mean) * intercept.variance  # of the two steps
        schur_share = (1 - torch.linalg.vecdot(cross, solved) * intercept.variance).clamp(min=LEAST_SCHUR_SHARE)
        move = (intercept.mean - self.intercept.mean - overlap) / schur_share
        moved = replace(slopes, mean=slopes.mean - solved * move.unsqueeze(-1))
        return moved, replace(intercept, mean=self.intercept.mean + move)

    def _settled_in_blocks(self, sweeps: int) -> Factors:
        scales = self.scales
        mean = self.beta.mean
        beta = self._newton_step(scales)
        assert isinstance(beta, BlockFactor)
        # Solve for the means together, let each block adjust to its scales with the others held, and solve again.
        beta = solved = self._solved(beta, scales, mean, self.gradient)
        if not self.tree.n_nodes:
            return self._by_site(beta, scales)
        data_gradient = self._precision(scales) * solved.mean  # at the solution, it balances the prior's
        for _ in range(sweeps):
            scales = mackay_update(self.tree, beta, scales)
            prior = self._precision(scales)
            beta = solved.newton_step(self.curvature, prior, data_gradient - prior * solved.mean)
        gradient = self.gradient - self._times_hessian(beta.mean - mean, torch.zeros_like(mean))
        return self._by_site(self._solved(beta, scales, beta.mean, gradient), scales)

    def _newton_step(self, scales: GammaFactor) -> Coefficients:
        prior = self._precision(scales)
        gradient = torch.addcmul(self.gradient, prior, self.beta.mean, value=-1)
        step = self.beta.newton_step if self.is_concave else self.beta.damped_newton_step
        return step(self.curvature, prior, gradient)

    def _undamped_newton_step(self, scales: GammaFactor) -> Coefficients:
        """Take a step that a line search guards. Its precision follows the scales however far they have moved."""
        if self.predictor.in_blocks:
            return self._newton_step(scales)
        prior = self._precision(scales)
        curvature = self.curvature
        if not self.is_concave:  # the data may then cancel only part of the prior's precision
            root = prior.sqrt()
            unit = root.unsqueeze(-1) * root.unsqueeze(-2)
            curvature = positive_part((curvature / unit).nan_to_num(0.0, 0.0, 0.0), KEPT_PRECISION - 1) * unit
        return self.beta.newton_step(curvature, prior, torch.addcmul(self.gradient, prior, self.beta.mean, value=-1))

    def _solved(self, beta: BlockFactor, scales: GammaFactor, origin: Tensor, gradient: Tensor) -> BlockFactor:
        """Return `beta` with the means of a whole Newton step from `origin`, where the data have this gradient."""
        assert self.coupling is not None
        prior = self._precision(scales)
        processes = self.coupling.rows.processes
        shift = solve(
            lambda v: self._times_hessian(v, prior), beta.times_covariance, gradient - prior * origin, processes
        )
        return replace(beta, mean=origin + shift)

    def _times_hessian(self, vectors: Tensor, prior: Tensor) -> Tensor:
        assert self.coupling is not None
        product = self.coupling.times(vectors) + prior * vectors
        elicited = self.predictor.elicited
        return product if elicited is None else product + elicited.times_quadratic(vectors)

    def _precision(self, scales: GammaFactor) -> Tensor:
        return self.tree.column_precision(scales.mean)

    def _by_site(self, beta: Any, scales: Any) -> dict[str, Any]:
        return {self.predictor.site: beta, self.predictor.scale_site: scales}
