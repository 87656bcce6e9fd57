"""Normal components with a regression: y ~ N(μ_l + z'γ_l, σ²), where log σ is normal and γ_l has a `Tree` prior."""

import numpy as np

from fmvi.design.rows import Rows
from fmvi.linalg.indexed import dense_part
from fmvi.model.roles import Means
from fmvi.model.sites import SLOPE, scale_site_of
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.reference.components import Components
from fmvi.reference.least_squares import NormalEquations
from fmvi.reference.tree import Tree

NODES = scale_site_of(SLOPE)


class RegressionComponents(Components):
    """Given σ, each class is a least-squares problem that is weighted by the responsibilities."""

    def __init__(self, specification: Specification, rows: Rows) -> None:
        super().__init__(specification, rows)
        predictor = specification.predictors[Means.name]
        self.tree = Tree(predictor)
        (self.centre, self.tau2), (self.log_sd, self.log_sd_variance) = self.priors["mu"], self.priors["sigma"]
        self.z = dense_part(predictor.role.columns(rows)).double().numpy()
        self.columns = np.column_stack([np.ones(len(self.z)), self.z])  # of μ, and then of the slopes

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
