"""Normal components with a regression: y ~ N(μ_l + z'γ_l, σ²), where log σ is normal and γ_l has a `Tree` prior."""

from typing import NamedTuple

import numpy as np

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors, LogNormalFactor, NormalFactor
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import dense_part
from fmvi.model.roles import Means
from fmvi.model.sites import SLOPE, scale_site_of
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.reference.coefficients import Coefficients
from fmvi.reference.components import Components, normal_kl
from fmvi.reference.least_squares import NormalEquations
from fmvi.reference.tree import Tree

NODES = scale_site_of(SLOPE)
FIRST_SWEEPS = 3
NEWTON_STEPS = 60


class Regression(NamedTuple):
    """q(μ_l) = N(m_l, s2_l) and q(log σ) = N(b, w), where b and w have one entry if σ is shared."""

    m: np.ndarray
    s2: np.ndarray
    b: np.ndarray
    w: np.ndarray
    slopes: Coefficients

    @property
    def precision(self) -> np.ndarray:
        """E σ⁻²."""
        return np.exp(2 * (self.w - self.b))


class RegressionComponents(Components):
    """Given σ, each class is a least-squares problem that is weighted by the responsibilities."""

    def __init__(self, specification: Specification, rows: Rows) -> None:
        super().__init__(specification, rows)
        predictor = specification.predictors[Means.name]
        self.tree = Tree(predictor)
        (self.centre, self.tau2), (self.log_sd, self.log_sd_variance) = self.priors["mu"], self.priors["sigma"]
        self.z, self.unit = dense_part(predictor.role.columns(rows)).double().numpy(), predictor.unit
        self.columns = np.column_stack([np.ones(len(self.z)), self.z])  # of μ, and then of the slopes
        self._flat = Coefficients.at_prior(self.tree)

    def update(self, r: np.ndarray, q: np.ndarray | None, bold: bool = False) -> np.ndarray:
        gram, linear = self._normal_equations(r)
        if q is not None:
            return self._pack(self._sweep(self._unpack(q), r, gram, linear, bold))
        # The first σ is that of y about its classes' means, with no slopes.
        count = r.sum(axis=1)
        m = self.centre + linear[:, 0] / count.clip(min=1e-9)
        squares = np.vecdot(r, (self.y - m[:, None]) ** 2) + 1e-6 * self.unit**2
        state = Regression(m, self.tau2, *self._best_log_sd(count, squares), self._flat)
        for _ in range(FIRST_SWEEPS):
            state = self._sweep(state, r, gram, linear, bold=False)
        return self._pack(state)

    def expected_log_density(self, q: np.ndarray) -> np.ndarray:
        state = self._unpack(q)
        return -0.5 * (np.log(2 * np.pi) + 2 * state.b[:, None] + state.precision[:, None] * self._squares(state))

    def kl(self, q: np.ndarray) -> float:
        m, s2, b, w, slopes = self._unpack(q)
        of_normals = normal_kl(m, s2, self.centre, self.tau2) + normal_kl(b, w, self.log_sd, self.log_sd_variance)
        return of_normals + slopes.kl(self.tree)

    def to_factors(self, q: np.ndarray) -> Factors:
        m, s2, b, w, slopes = self._unpack(q)
        sigma = LogNormalFactor(*(double(each.reshape(self.log_sd.shape)) for each in (b, w)))
        return {"mu": NormalFactor(double(m), double(s2)), "sigma": sigma} | slopes.to_factors(self.tree)

    def from_factors(self, q: Factors) -> np.ndarray:
        m, s2, b, w = (value.numpy().ravel() for site in self.priors for value in q[site].tensors().values())
        return self._pack(Regression(m, s2, b, w, Coefficients.from_factors(q, self.tree)))

    def log_density(self, draws: Draws) -> np.ndarray:
        sigma = draws["sigma"].reshape(len(draws["mu"]), -1, 1)
        return -np.log(np.sqrt(2 * np.pi) * sigma) - (self._residuals(draws["mu"], draws[SLOPE]) / sigma) ** 2 / 2

    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        sigma = draws["sigma"].reshape(len(members), -1)
        gram, linear = self._normal_equations(members)
        equations = NormalEquations(
            gram / sigma[..., None, None] ** 2, linear / sigma[..., None] ** 2, self.centre, self.tau2
        )
        mu, slopes, nodes = equations.draw(self.tree, draws["mu"], draws[NODES], self.ordered, rng)
        squares = np.vecdot(members, self._residuals(mu, slopes) ** 2)
        sigma = np.exp(self._draw_log_sd(np.log(sigma), self._pool(members.sum(axis=2)), self._pool(squares), rng))
        nodes = self.tree.draw(slopes, nodes, rng)
        return {"mu": mu, "sigma": sigma.reshape(draws["sigma"].shape), SLOPE: slopes, NODES: nodes}

    def _sweep(self, state: Regression, r: np.ndarray, gram: np.ndarray, linear: np.ndarray, bold: bool) -> Regression:
        """Update the prior's nodes, then each class's μ and slopes together, then σ."""
        precision = state.precision
        equations = NormalEquations(
            gram * precision[:, None, None], linear * precision[:, None], self.centre, self.tau2
        )
        m, s2, slopes = equations.best(self.tree, state.slopes, bold)
        moved = state._replace(m=m, s2=s2, slopes=slopes)
        b, w = self._best_log_sd(r.sum(axis=1), np.vecdot(r, self._squares(moved)))
        return moved._replace(b=b, w=w)

    def _best_log_sd(self, count: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best b and w. With a = squares × E σ⁻², b = b₀ + w₀ (a − count) and 1 / w = 2a + 1 / w₀."""
        count, log_squares = self._pool(count), np.log(self._pool(squares).clip(min=1e-300))
        log_a, b0, w0 = np.log(count + 1), self.log_sd, self.log_sd_variance
        for _ in range(NEWTON_STEPS):
            a = np.exp(log_a)
            w = 1 / (2 * a + 1 / w0)
            step = (log_a - log_squares + 2 * (b0 + w0 * (a - count) - w)) / (1 + 2 * w0 * a + 4 * a * w**2)
            log_a = log_a - step.clip(min=-3.0)
            if np.abs(step).max() < 1e-10:
                break
        return (log_squares - log_a) / 2 + w, w

    def _draw_log_sd(
        self, log_sd: np.ndarray, count: np.ndarray, squares: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Take two Metropolis steps. One proposes from the likelihood, and one, for a small class, from the prior."""

        def log_prior(value: np.ndarray) -> np.ndarray:
            return -((value - self.log_sd) ** 2) / (2 * self.log_sd_variance)

        def log_likelihood(value: np.ndarray) -> np.ndarray:
            return -count * value - squares * np.exp(-2 * value) / 2

        has_members = count > 0
        gammas = rng.standard_gamma(np.where(has_members, count / 2, 1.0))
        from_likelihood = np.where(has_members, np.log(squares.clip(min=1e-300) / (2 * gammas)) / 2, log_sd)
        from_prior = rng.normal(self.log_sd, np.sqrt(self.log_sd_variance), log_sd.shape)
        for proposal, log_weight in ((from_likelihood, log_prior), (from_prior, log_likelihood)):
            is_accepted = rng.exponential(size=log_sd.shape) > log_weight(log_sd) - log_weight(proposal)
            log_sd = np.where(is_accepted, proposal, log_sd)
        return log_sd

    def _normal_equations(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each class's weighted sums of squares and products, for μ less its prior mean, and the slopes."""
        residuals = self.y[..., None, :] - self.centre[:, None]
        return (self.columns.T * r[..., None, :]) @ self.columns, (r * residuals) @ self.columns

    def _residuals(self, mu: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return self.y[..., None, :] - mu[..., None] - slopes @ self.z.T

    def _squares(self, state: Regression) -> np.ndarray:
        """Return each subject's expected squared residual in each class, (L, n)."""
        return self._residuals(state.m, state.slopes.m) ** 2 + state.s2[:, None] + state.slopes.variances_of(self.z)

    def _pack(self, state: Regression) -> np.ndarray:
        m, s2, b, w, slopes = state
        return np.concatenate([(m - self.centre) / self.unit, np.log(s2), b, np.log(w), slopes.pack(self.unit)])

    def _unpack(self, q: np.ndarray) -> Regression:
        k, d = len(self.centre), self.log_sd.size
        m, log_s2, b, log_w, slopes = (
            q[:k],
            q[k : 2 * k],
            q[2 * k : 2 * k + d],
            q[2 * k + d : 2 * (k + d)],
            q[2 * (k + d) :],
        )
        return Regression(
            self.centre + self.unit * m, np.exp(log_s2), b, np.exp(log_w), self._flat.unpack(slopes, self.unit)
        )
