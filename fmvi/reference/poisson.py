"""Poissons with λ_l ~ Gamma(a_l, b_l), perhaps after a point mass at zero."""

import numpy as np
from scipy import special

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors, GammaFactor
from fmvi.linalg.dense import double
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.reference.components import Components, draw_in_order, gamma_kl


class PoissonComponents(Components):
    """q(λ_l) = Gamma(A_l, B_l)."""

    def __init__(self, specification: Specification, rows: Rows) -> None:
        super().__init__(specification, rows)
        self.a, self.b = self.priors["rate"]
        self.first = specification.family.point_masses
        self.exposure = np.ones(len(rows)) if rows.exposure is None else rows.exposure.numpy()
        self.level = (self.y * np.log(self.exposure) - special.gammaln(self.y + 1))[..., None, :]
        self.point_mass = np.where(self.y == 0, 0.0, -np.inf)[..., None, :]

    def update(self, r: np.ndarray, q: np.ndarray | None, bold: bool = False) -> np.ndarray:
        r = r[self.first :]
        return np.log(np.concatenate([self.a + r @ self.y, self.b + r @ self.exposure]))

    def expected_log_density(self, q: np.ndarray) -> np.ndarray:
        shape, rate = np.exp(q).reshape(2, -1)
        return self._log_density(special.digamma(shape) - np.log(rate), shape / rate)

    def kl(self, q: np.ndarray) -> float:
        shape, rate = np.exp(q).reshape(2, -1)
        return gamma_kl(shape, rate, self.a, self.b)

    def to_factors(self, q: np.ndarray) -> Factors:
        return {"rate": GammaFactor(*map(double, np.exp(q).reshape(2, -1)))}

    def from_factors(self, q: Factors) -> np.ndarray:
        return np.log(np.concatenate([q["rate"].shape.numpy(), q["rate"].rate.numpy()]))

    def log_density(self, draws: Draws) -> np.ndarray:
        return self._log_density(np.log(draws["rate"]), draws["rate"])

    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        members = members[:, self.first :]
        a, b = (self.a + np.sum(members * self.y[..., None, :], axis=2)).T, (self.b + members @ self.exposure).T
        if not self.ordered:
            return {"rate": (rng.gamma(a) / b).T.clip(min=1e-300)}
        lower = (lambda k, x: special.gammainc(a[k], b[k] * x), lambda k, p: special.gammaincinv(a[k], p) / b[k])
        upper = (lambda k, x: special.gammaincc(a[k], b[k] * x), lambda k, p: special.gammainccinv(a[k], p) / b[k])
        return {"rate": draw_in_order(draws["rate"], 0.0, lower, upper, rng)}

    def _log_density(self, log_rate: np.ndarray, rate: np.ndarray) -> np.ndarray:
        poisson = self.y[..., None, :] * log_rate[..., None] - rate[..., None] * self.exposure + self.level
        return np.concatenate(
            [np.broadcast_to(self.point_mass, poisson[..., :1, :].shape)] * self.first + [poisson], -2
        )
