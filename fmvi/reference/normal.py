"""Normal components with one variance: μ_l ~ N(centre, τ²) and σ² ~ IG(a, b)."""

import numpy as np
from scipy import special

from fmvi.model.factors import Factors, InverseGammaFactor, NormalFactor, double
from fmvi.reference.components import Components, Draws, draw_in_order, gamma_kl


class NormalComponents(Components):
    """q(μ_l) = N(m_l, s_l²) and q(σ²) = IG(a + n/2, B)."""

    def __init__(self, priors: Factors, y: np.ndarray) -> None:
        super().__init__(priors, y)
        self.centre, self.tau2 = self.priors["mu"]
        self.a, self.b = self.priors["variance"]
        self.shape = self.a + y.shape[-1] / 2
        self.unit = y.std()

    def update(self, r: np.ndarray, q: np.ndarray | None) -> np.ndarray:
        precision = 1e6 / self.unit**2 if q is None else self.shape / self._unpack(q)[2]
        count, total = r.sum(axis=1), r @ (self.y - self.centre[0])
        s2 = 1 / (1 / self.tau2 + precision * count)
        m = self.centre + s2 * precision * total
        rate = self.b + 0.5 * (np.vdot(r, (self.y - m[:, None]) ** 2) + count @ s2)
        return np.concatenate([(m - self.centre) / self.unit, np.log(s2), [np.log(rate)]])

    def expected_log_density(self, q: np.ndarray) -> np.ndarray:
        m, s2, rate = self._unpack(q)
        log_variance = np.log(rate) - special.digamma(self.shape)
        squares = (self.y - m[:, None]) ** 2 + s2[:, None]
        return -0.5 * (np.log(2 * np.pi) + log_variance + self.shape / rate * squares)

    def kl(self, q: np.ndarray) -> float:
        m, s2, rate = self._unpack(q)
        means = 0.5 * np.sum((s2 + (m - self.centre) ** 2) / self.tau2 - 1 + np.log(self.tau2 / s2))
        return float(means) + gamma_kl(self.shape, rate, self.a, self.b)

    def to_factors(self, q: np.ndarray) -> Factors:
        m, s2, rate = map(double, self._unpack(q))
        return {"mu": NormalFactor(m, s2), "variance": InverseGammaFactor(double(self.shape), rate)}

    def log_density(self, draws: Draws) -> np.ndarray:
        variance = draws["variance"][:, None, None]
        return -0.5 * (np.log(2 * np.pi * variance) + self._residuals(draws["mu"]) ** 2 / variance)

    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        variance = draws["variance"][:, None]
        s2 = 1 / (1 / self.tau2 + members.sum(axis=2) / variance)
        m = self.centre + s2 * np.sum(members * self._residuals(self.centre), axis=2) / variance
        m, s = m.T, np.sqrt(s2).T
        lower = (lambda k, x: special.ndtr((x - m[k]) / s[k]), lambda k, p: m[k] + s[k] * special.ndtri(p))
        upper = (lambda k, x: special.ndtr((m[k] - x) / s[k]), lambda k, p: m[k] - s[k] * special.ndtri(p))
        mu = draw_in_order(draws["mu"], -np.inf, lower, upper, rng)
        rate = self.b + 0.5 * np.sum(members * self._residuals(mu) ** 2, axis=(1, 2))
        return {"mu": mu, "variance": rate / rng.gamma(self.shape, size=len(rate))}

    def _unpack(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n_classes = len(self.centre)
        return self.centre + self.unit * q[:n_classes], np.exp(q[n_classes:-1]), np.exp(q[-1])

    def _residuals(self, mu: np.ndarray) -> np.ndarray:
        return self.y[..., None, :] - mu[..., None]
