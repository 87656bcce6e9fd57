"""A point mass at zero, then Poissons with λ_l ~ Gamma(a, b)."""

import numpy as np
from scipy import special

from fmvi.model.factors import Factors, GammaFactor, double
from fmvi.reference.components import Components, Draws, draw_in_order, gamma_kl


class ZimpComponents(Components):
    """q(λ_l) = Gamma(A_l, B_l)."""

    def __init__(self, priors: Factors, y: np.ndarray) -> None:
        super().__init__(priors, y)
        self.a, self.b = self.priors["rate"]
        self.log_factorial = special.gammaln(y + 1)[..., None, :]
        self.point_mass = np.where(y == 0, 0.0, -np.inf)[..., None, :]

    def update(self, r: np.ndarray, q: np.ndarray | None) -> np.ndarray:
        return np.log(np.concatenate([self.a + r[1:] @ self.y, self.b + r[1:].sum(axis=1)]))

    def expected_log_density(self, q: np.ndarray) -> np.ndarray:
        shape, rate = np.exp(q).reshape(2, -1)
        return self._log_density(special.digamma(shape) - np.log(rate), shape / rate)

    def kl(self, q: np.ndarray) -> float:
        shape, rate = np.exp(q).reshape(2, -1)
        return gamma_kl(shape, rate, self.a, self.b)

    def to_factors(self, q: np.ndarray) -> Factors:
        return {"rate": GammaFactor(*map(double, np.exp(q).reshape(2, -1)))}

    def log_density(self, draws: Draws) -> np.ndarray:
        return self._log_density(np.log(draws["rate"]), draws["rate"])

    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        a = (self.a + np.sum(members[:, 1:] * self.y[..., None, :], axis=2)).T
        b = (self.b + members[:, 1:].sum(axis=2)).T
        lower = (lambda k, x: special.gammainc(a[k], b[k] * x), lambda k, p: special.gammaincinv(a[k], p) / b[k])
        upper = (lambda k, x: special.gammaincc(a[k], b[k] * x), lambda k, p: special.gammainccinv(a[k], p) / b[k])
        return {"rate": draw_in_order(draws["rate"], 0.0, lower, upper, rng)}

    def _log_density(self, log_rate: np.ndarray, rate: np.ndarray) -> np.ndarray:
        poisson = self.y[..., None, :] * log_rate[..., None] - rate[..., None] - self.log_factorial
        return np.concatenate([np.broadcast_to(self.point_mass, poisson[..., :1, :].shape), poisson], axis=-2)
