"""Normal components: μ_l ~ N(centre_l, τ_l²), and σ² ~ IG(a, b) for all classes or for each."""

import numpy as np
from scipy import special

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors, InverseGammaFactor, NormalFactor
from fmvi.linalg.dense import double
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.reference.components import Components, draw_normals, gamma_kl, normal_kl


class NormalComponents(Components):
    """q(μ_l) = N(m_l, s_l²) and q(σ²) = IG(A, B). Variances lie along a last axis, of length 1 if one is shared."""

    def __init__(self, specification: Specification, rows: Rows) -> None:
        super().__init__(specification, rows)
        self.centre, self.tau2 = self.priors["mu"]
        self.a, self.b = self.priors["variance"]
        self.unit = self.y.std()

    def update(self, r: np.ndarray, q: np.ndarray | None, bold: bool = False) -> np.ndarray:
        precision = 1e6 / self.unit**2 if q is None else np.divide(*self._unpack(q)[2:])
        count = r.sum(axis=1)
        s2 = 1 / (1 / self.tau2 + precision * count)
        m = self.centre + s2 * precision * np.vecdot(r, self._residuals(self.centre))
        squares = np.vecdot(r, self._residuals(m) ** 2) + count * s2
        shape, rate = self.a + self._pool(count) / 2, self.b + self._pool(squares) / 2
        return self._pack(m, s2, shape, rate)

    def expected_log_density(self, q: np.ndarray) -> np.ndarray:
        m, s2, shape, rate = self._unpack(q)
        level = np.log(2 * np.pi * rate) - special.digamma(shape) + shape / rate * s2
        return -0.5 * (level[:, None] + (shape / rate)[:, None] * self._residuals(m) ** 2)

    def kl(self, q: np.ndarray) -> float:
        m, s2, shape, rate = self._unpack(q)
        return normal_kl(m, s2, self.centre, self.tau2) + gamma_kl(shape, rate, self.a, self.b)

    def to_factors(self, q: np.ndarray) -> Factors:
        m, s2, *variance = map(double, self._unpack(q))
        return {"mu": NormalFactor(m, s2), "variance": InverseGammaFactor(*(v.reshape(self.a.shape) for v in variance))}

    def from_factors(self, q: Factors) -> np.ndarray:
        return self._pack(*(value.numpy().ravel() for site in self.priors for value in q[site].tensors().values()))

    def log_density(self, draws: Draws) -> np.ndarray:
        variance = draws["variance"].reshape(len(draws["mu"]), -1, 1)
        return -0.5 * (np.log(2 * np.pi * variance) + self._residuals(draws["mu"]) ** 2 / variance)

    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        variance, count = draws["variance"].reshape(len(members), -1), members.sum(axis=2)
        s2 = 1 / (1 / self.tau2 + count / variance)
        m = self.centre + s2 * np.vecdot(members, self._residuals(self.centre)) / variance
        mu = draw_normals(m, np.sqrt(s2), draws["mu"] if self.ordered else None, rng)
        rate = self.b + self._pool(np.vecdot(members, self._residuals(mu) ** 2)) / 2
        variance = rate / rng.gamma(self.a + self._pool(count) / 2)
        return {"mu": mu, "variance": variance.reshape(draws["variance"].shape)}

    def _pack(self, m: np.ndarray, *positive: np.ndarray) -> np.ndarray:
        return np.concatenate([(m - self.centre) / self.unit, *map(np.log, positive)])

    def _unpack(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        n_classes = len(self.centre)
        positive, middle = np.exp(q[n_classes:]), len(q) // 2
        return (
            self.centre + self.unit * q[:n_classes],
            positive[:n_classes],
            positive[n_classes:middle],
            positive[middle:],
        )

    def _residuals(self, mu: np.ndarray) -> np.ndarray:
        return self.y[..., None, :] - mu[..., None]
