"""What every tool is given, and how its answers are scored. It needs only NumPy and SciPy."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

SLOPE_SD, INTERCEPT_SD = 2.5, 10.0


class Estimate(NamedTuple):
    """`components` are two means and an sd, or two rates. `beta` is (L − 1, P)."""

    components: np.ndarray
    beta: np.ndarray


class Work(NamedTuple):
    """Shuffled design rows and their responses, the common start, and the mean log-likelihood at the posterior mode."""

    name: str
    family: str
    x: np.ndarray
    y: np.ndarray
    start: Estimate
    optimum: float

    @property
    def prior_sd(self) -> np.ndarray:
        """Of the gate's coefficients, (P,)."""
        return np.append(INTERCEPT_SD, np.full(self.x.shape[1] - 1, SLOPE_SD)).astype(np.float32)

    def log_joint(self, estimate: Estimate) -> np.ndarray:
        """Return log p(class) f(y), (L, n)."""
        components, y = np.asarray(estimate.components, dtype=float)[:, None], self.y
        eta = np.vstack([np.zeros(len(y)), estimate.beta.astype(self.x.dtype) @ self.x.T])
        if self.family == "normal":
            density = -0.5 * ((y - components[:2]) / components[2]) ** 2 - np.log(components[2] * np.sqrt(2 * np.pi))
        else:
            counts = np.arange(y.max() + 1)
            poisson = counts * np.log(components) - components - special.gammaln(counts + 1)
            density = np.vstack([np.where(counts == 0, 0.0, -np.inf), poisson])[:, y.astype(int)]
        return eta - log_sum(eta) + density

    def gap(self, estimate: Estimate) -> float:
        """Return how far the mean log-likelihood is below the optimum, in nats a subject."""
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(self.optimum - log_sum(self.log_joint(estimate)).mean(), nan=np.inf))

    def start_responsibilities(self) -> np.ndarray:
        """Return the start as EM takes it, (n, L)."""
        return special.softmax(self.log_joint(self.start), axis=0).T

    def save(self, path: Path) -> None:
        """Write it for the tools' processes."""
        np.savez(path, self.name, self.family, self.x, self.y, *self.start, self.optimum)

    @classmethod
    def load(cls, path: Path) -> "Work":
        """Invert `save`."""
        name, family, x, y, components, beta, optimum = np.load(path).values()
        return cls(str(name), str(family), x, y, Estimate(components, beta), float(optimum))


def log_sum(terms: np.ndarray) -> np.ndarray:
    """Return log Σ exp over the first axis."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))
