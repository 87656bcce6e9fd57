"""What the reference engines need of one block of a record: a normal outcome, counts, or the categorical outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from fmvi.design.rows import Rows
from fmvi.design.visits import ANSWERS
from fmvi.linalg.quadrature import gauss_hermite
from fmvi.model.outcomes.base import LATER_ODDS, LOCATION, Outcome
from fmvi.model.outcomes.levels import ODDS_NODES
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws

Normals = tuple[np.ndarray, np.ndarray]  # means and variances of unconstrained values
Mixed = dict[str, Any]  # by site, its `Normals` as (K or 1, m), or a regression's `Coefficients`
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

HALVINGS = 12


class RecordPart(ABC):
    """Responsibilities are those of its K components. Draws are unconstrained, and (chains, K or 1, m)."""

    def __init__(self, outcome: Outcome, specification: Specification, rows: Rows) -> None:
        self.sites, self.point_masses, family = outcome.sites, outcome.point_masses, specification.family
        self.priors = {site: laid_out(prior) for site, prior in family.priors.items() if site in self.sites.values()}
        self.units = dict.fromkeys(self.sites.values(), 1.0)
        self.is_ordered = specification.ordered and self.sites[LOCATION] == family.ordered_site

    @abstractmethod
    def start(self, r: np.ndarray) -> Mixed:
        """Return factors that fit some responsibilities roughly."""

    @abstractmethod
    def update(self, r: np.ndarray, q: Mixed, bold: bool) -> Mixed:
        """Return better factors."""

    @abstractmethod
    def expected_log_density(self, q: Mixed) -> np.ndarray:
        """Return (L, n)."""

    @abstractmethod
    def log_density(self, draws: Draws) -> np.ndarray:
        """Return (chains, L, n)."""

    @abstractmethod
    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        """Return new values of its sites."""


class Counted(RecordPart):
    """Each entry θ adds a·θ − b·ψ(θ), for counts a and b of each subject. A conjugate prior's draw is the proposal."""

    a: np.ndarray  # (n, m), and likewise b
    b: np.ndarray

    @abstractmethod
    def expected(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return E ψ, its derivative in the mean, and twice that in the variance."""

    @abstractmethod
    def psi(self, theta: np.ndarray) -> np.ndarray:
        """Return ψ."""

    @abstractmethod
    def conjugate(self, a: np.ndarray, b: np.ndarray, rng: np.random.Generator | None) -> Normals:
        """Return the mode of exp(a·θ − b·ψ(θ)), or with a generator a draw from it, and its variance."""

    @abstractmethod
    def pseudo_counts(self) -> tuple[float, float]:
        """Return an a and a b that keep that density proper."""

    def start(self, r: np.ndarray) -> Mixed:
        a, b = self.pseudo_counts()
        return self._split(*self.conjugate(r @ self.a + a, r @ self.b + b, None))

    def update(self, r: np.ndarray, q: Mixed, bold: bool) -> Mixed:
        a, b = r @ self.a, r @ self.b

        def objective(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            value, slope, bend = self.expected(mean, variance)
            return a * mean - b * value, a - b * slope, b * bend

        return self._split(*improved(objective, self._joined(q), self._joined(self.priors)))

    def expected_log_density(self, q: Mixed) -> np.ndarray:
        mean, variance = self._joined(q)
        return self._by_subject(mean, self.expected(mean, variance)[0])

    def log_density(self, draws: Draws) -> np.ndarray:
        theta = np.concatenate([draws[site] for site in self._own], axis=-1)
        return self._by_subject(theta, self.psi(theta))

    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        old, (centre, variance) = (
            np.concatenate([draws[site] for site in self._own], axis=-1),
            self._joined(self.priors),
        )
        a, b = self.pseudo_counts()
        new = self.conjugate(members @ self.a + a, members @ self.b + b, rng)[0]
        weights = [b * self.psi(theta) - a * theta - (theta - centre) ** 2 / (2 * variance) for theta in (old, new)]
        new = np.where(rng.exponential(size=old.shape) > weights[0] - weights[1], new, old)
        if self.is_ordered:
            new[..., 0] = np.where((np.diff(new[..., 0]) > 0).all(axis=1, keepdims=True), new[..., 0], old[..., 0])
        return dict(zip(self._own, np.split(new, [1], axis=-1), strict=False))

    def _by_subject(self, theta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        return theta @ self.a.T - psi @ self.b.T

    @property
    def _own(self) -> list[str]:
        return [self.sites[use] for use in (LOCATION, LATER_ODDS) if use in self.sites]

    def _joined(self, q: Mixed) -> Normals:
        return side_by_side([q[site] for site in self._own])

    def _split(self, mean: np.ndarray, variance: np.ndarray) -> Mixed:
        return dict(zip(self._own, [(mean[:, :1], variance[:, :1]), (mean[:, 1:], variance[:, 1:])], strict=False))


class Answers(Counted):
    """The log odds of passing each level of each categorical outcome."""

    def __init__(self, outcome: Outcome, specification: Specification, rows: Rows) -> None:
        super().__init__(outcome, specification, rows)
        chosen, passed = rows.extras[ANSWERS].double().numpy().transpose(1, 0, 2)
        self.a, self.b = np.ascontiguousarray(passed), chosen + passed
        (self._nodes,), self._weights = gauss_hermite(1, ODDS_NODES)

    def psi(self, theta: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, theta)

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = mean[..., None] + np.sqrt(variance)[..., None] * self._nodes
        p = special.expit(points)
        return (
            self.psi(points) @ self._weights,
            p @ self._weights,
            p @ (self._weights * self._nodes) / np.sqrt(variance),
        )

    def conjugate(self, a: np.ndarray, b: np.ndarray, rng: np.random.Generator | None) -> Normals:
        passed, chosen = (a, b - a) if rng is None else (rng.standard_gamma(a), rng.standard_gamma(b - a))
        return np.log(passed) - np.log(chosen), 1 / a + 1 / (b - a)

    def pseudo_counts(self) -> tuple[float, float]:
        return 0.5, 1.0


class Counts(Counted):
    """The log rate of a Poisson outcome, perhaps after a point mass."""

    def __init__(self, outcome: Outcome, specification: Specification, rows: Rows) -> None:
        super().__init__(outcome, specification, rows)
        visits = outcome.visits(rows)
        y, seen = visits.rows.response.numpy(), visits.is_seen.numpy()
        exposure = np.ones(y.shape) if visits.rows.exposure is None else visits.rows.exposure.numpy()
        self.a, self.b = (np.sum(values, axis=1, keepdims=True, where=seen) for values in (y, exposure))
        self._level = np.sum(y * np.log(exposure) - special.gammaln(y + 1), axis=1, where=seen)

    def psi(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta)

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (rate := np.exp(mean + variance / 2)), rate, rate

    def conjugate(self, a: np.ndarray, b: np.ndarray, rng: np.random.Generator | None) -> Normals:
        return np.log((a if rng is None else rng.standard_gamma(a)) / b), 1 / a

    def pseudo_counts(self) -> tuple[float, float]:
        return 0.5, 0.1 / float(np.exp(self.priors[self.sites[LOCATION]][0].max()))

    def _by_subject(self, theta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        logs = super()._by_subject(theta, psi) + self._level
        return np.insert(logs, 0, np.where(self.a[:, 0] > 0, -np.inf, 0.0), axis=-2) if self.point_masses else logs


def laid_out(distribution: Any) -> Normals:
    """Return a normal or log-normal distribution's moments, each (K or 1, m)."""
    shape = (*distribution.mean.shape, 1)[0], -1
    return distribution.mean.numpy().reshape(shape), distribution.variance.numpy().reshape(shape)


def side_by_side(sites: Sequence[Normals]) -> Normals:
    """Return several sites' entries as one."""
    return np.hstack([mean for mean, _ in sites]), np.hstack([variance for _, variance in sites])


def improved(objective: Objective, q: Normals, prior: Normals) -> Normals:
    """Take a Newton step in independent normal factors, and halve it until their part of the ELBO does not fall.

    Args:
        objective: gives the data's part, entry by entry or in all, its gradient, and −2 times that in the variances.
    """

    def height(mean: np.ndarray, variance: np.ndarray, value: np.ndarray) -> np.ndarray:
        minus_kl = (np.log(variance) - ((mean - prior[0]) ** 2 + variance) / prior[1]) / 2
        return value + (minus_kl if np.ndim(value) else minus_kl.sum())

    (mean, variance), (value, gradient, curvature) = q, objective(*q)
    target, lowest = np.maximum(curvature + 1 / prior[1], 0.25 / variance), height(mean, variance, value)
    gradient, step = gradient + (prior[0] - mean) / prior[1], np.ones(np.shape(value))
    for _ in range(HALVINGS):
        new_variance = 1 / ((1 - step) / variance + step * target)
        new_mean = mean + step * new_variance * gradient
        with np.errstate(all="ignore"):
            fell = ~(
                height(new_mean, new_variance, objective(new_mean, new_variance)[0]) >= lowest - 1e-13 * np.abs(lowest)
            )
        if not fell.any():
            break
        step = np.where(fell, step / 2, step)
    return np.where(fell, mean, new_mean), np.where(fell, variance, new_variance)
