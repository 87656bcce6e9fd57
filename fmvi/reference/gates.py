"""What the reference engines need of a link."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from fmvi.linalg.quadrature import Rule
from fmvi.reference.softmax import normalise, with_reference

LARGEST_LOG_ODDS = 600.0  # whose exponential is safe
COMPILED_GATES = 3

GateDerivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Gate(ABC):
    """For Gibbs, linear predictors are (chains, L − 1, n), and responsibilities or members are (chains, L, n)."""

    is_softmax = False

    @abstractmethod
    def expect(self, a: np.ndarray, sd: np.ndarray, rule: Rule) -> tuple[np.ndarray, GateDerivatives]:
        """Return E log p, (L, n), for η ~ N(a, sd²), (L − 1, n), and the map from r to the derivatives g and h."""

    @abstractmethod
    def posterior(self, eta: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the responsibilities, and each chain's log-likelihood."""

    @abstractmethod
    def augment(
        self, eta: np.ndarray, members: np.ndarray, gate: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw ω and κ, (chains, n), given which one gate's likelihood is exp(κη − ωη²/2)."""


class SoftmaxGate(Gate):
    """The logit link, with Pólya-Gamma variables (Polson, Scott and Windle, 2013)."""

    is_softmax = True

    def expect(self, a: np.ndarray, sd: np.ndarray, rule: Rule) -> tuple[np.ndarray, GateDerivatives]:
        # Most of a sweep's time goes here. The rules for many gates, whose nodes weigh alike, repay loading Numba.
        if len(a) >= COMPILED_GATES and not np.ptp(rule.weights):
            from fmvi.reference.compiled import softmax_moments

            log_normaliser, mean_p, by_sd = softmax_moments(*map(np.ascontiguousarray, (a, sd, rule.nodes)))
        else:
            log_normaliser, mean_p, by_sd = _softmax_moments(a, sd, rule)
        return with_reference(a, 0) - log_normaliser, lambda r: (r[1:] - mean_p, by_sd / sd)

    def posterior(self, eta: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = with_reference(eta, 1)
        r, log_joint = normalise(eta + log_density, 1)
        return r, (log_joint - normalise(eta, 1)[1]).sum(axis=1)

    def augment(
        self, eta: np.ndarray, members: np.ndarray, gate: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        # Against the rest, a class is a logistic regression with an offset.
        offset = normalise(with_reference(np.delete(eta, gate, axis=1), 1), 1)[1]
        omega = polya_gamma(eta[:, gate] - offset, rng)
        return omega, members[:, gate + 1] - 0.5 + omega * offset


class ProbitGate(Gate):
    """The probit stick, with truncated normal variables (Albert and Chib, 1993)."""

    def expect(self, a: np.ndarray, sd: np.ndarray, rule: Rule) -> tuple[np.ndarray, GateDerivatives]:
        z, weights = rule.nodes.ravel() if len(a) else np.zeros(len(rule.weights)), rule.weights
        eta = a[:, None] + z[:, None] * sd[:, None]

        def derivatives(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            slopes = _beyond(r)[:, None] * _mills(eta) - r[:-1, None] * _mills(-eta)
            return weights @ slopes, -(weights * z) @ slopes / sd

        return _log_stick(weights @ special.log_ndtr(eta), weights @ special.log_ndtr(-eta)), derivatives

    def posterior(self, eta: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, log_joint = normalise(_log_stick(special.log_ndtr(eta), special.log_ndtr(-eta)) + log_density, 1)
        return r, log_joint.sum(axis=1)

    def augment(
        self, eta: np.ndarray, members: np.ndarray, gate: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        # +1 for subjects that pass this gate, −1 for those that it stops, and 0 for those that never reach it.
        sign, mean = members[:, gate + 1 :].sum(axis=1) - members[:, gate], eta[:, gate]
        noise = -special.ndtri_exp(special.log_ndtr(sign * mean) - rng.exponential(size=mean.shape))
        return np.abs(sign), np.abs(sign) * mean + sign * noise


def polya_gamma(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw PG(1, z)."""
    from fmvi.reference.polya_gamma import draws

    return draws(np.ravel(z).astype(float, copy=False), rng).reshape(np.shape(z))


def _softmax_moments(a: np.ndarray, sd: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means of log(1 + Σ eᵑ), of p and of z p. The one large array, (L − 1, Q, n), is changed in place."""
    z, weights = rule
    p = z[:, :, None] * sd[:, None]
    p += a[:, None]
    top = 0.0
    if np.max(a + sd * z.max(initial=0.0), initial=0.0) > LARGEST_LOG_ODDS:
        top = p.max(axis=0, initial=0.0)
        p -= top
    total = np.exp(p, out=p).sum(axis=0) + np.exp(-top)
    p *= 1 / total
    mean_p, by_sd = (np.stack([np.broadcast_to(weights, z.shape), weights * z], axis=1) @ p).swapaxes(0, 1)
    return weights @ (top + np.log(total)), mean_p, by_sd


def _mills(eta: np.ndarray) -> np.ndarray:
    """Return φ(η) / Φ(η)."""
    return np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))


def _beyond(r: np.ndarray) -> np.ndarray:
    """Return the probability of passing each gate. Classes are on the last axis but one."""
    return r[..., :0:-1, :].cumsum(axis=-2)[..., ::-1, :]


def _log_stick(log_pass: np.ndarray, log_stop: np.ndarray) -> np.ndarray:
    log_p = with_reference(log_pass.cumsum(axis=-2), -2)
    log_p[..., :-1, :] += log_stop
    return log_p
