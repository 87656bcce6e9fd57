"""The factors of one response's components in coordinate ascent: a location, a spread and a regression for each."""

import math
from typing import NamedTuple

import numpy as np

from fmvi.kernels import coefficients
from fmvi.kernels.coefficients import Coefficients, Prior, Quadratic
from fmvi.kernels.compiler import jitable, kernel, with_methods
from fmvi.kernels.dense import add_to, assign, dot, times
from fmvi.kernels.densities import NORMAL, POISSON, TAPED
from fmvi.kernels.elementary import LOG_TWO_PI, digamma, lgamma
from fmvi.kernels.fused import Form, Gaussians, Sample, Sums, row_sums

KEPT_PRECISION = 0.25  # a damped step keeps at least this share, since a log density need not be concave
LONGEST_LOG_MOVE = 2.0  # a Newton step in a logarithm can overshoot wildly
NEWTON_STEPS = 60


class Own(NamedTuple):
    """`values`, (4, K), has the two parameters of each location's factor, and then those of its spread's."""

    values: np.ndarray
    slopes: Coefficients


@with_methods
class Components(NamedTuple):
    """A factor is of its prior's kind: a gamma's shape and rate, or the mean and variance of a value or of its log.

    Attributes:
        kind: of the density. `NORMAL` and `POISSON` have exact updates, and `TAPED` takes natural-gradient steps.
        priors: (4, K) laid out as the factors are. A shared spread is repeated.
        is_gamma: for the locations and for the spreads.
        n_spreads: 0, 1 or K.
        unit, is_logarithm: the size of an ordinary change in a location, and whether it is the log of a mean.
    """

    kind: int
    priors: np.ndarray
    is_gamma: tuple[bool, bool]
    n_spreads: int
    unit: float
    is_logarithm: bool
    slopes: Prior

    def pack(self, q: Own) -> np.ndarray:
        """Return an unconstrained vector with no units."""
        count, slopes = q.values.shape[1], coefficients.pack(q.slopes, self.unit)
        vector = np.empty(4 * count + len(slopes))
        for row in range(4):
            for k in range(count):
                value, unit = q.values[row, k], 1.0 if row else self.unit
                is_positive = row % 2 == 1 or self.is_gamma[row // 2]
                vector[row * count + k] = np.log(value) if is_positive else (value - self.priors[row, k]) / unit
        assign(vector[4 * count :], slopes)
        return vector

    def unpack(self, vector: np.ndarray) -> Own:
        """Invert `pack`."""
        count, values = self.priors.shape[1], np.empty(self.priors.shape)
        for row in range(4):
            for k in range(count):
                value, unit = (
                    vector[row * count + (k if row < 2 or self.n_spreads > 1 else 0)],
                    1.0 if row else self.unit,
                )
                is_positive = row % 2 == 1 or self.is_gamma[row // 2]
                values[row, k] = np.exp(value) if is_positive else self.priors[row, k] + unit * value
        return Own(values, coefficients.unpack(self.slopes, vector[4 * count :], self.unit))

    def row_sums(self, q: Own, sample: Sample, form: Form, gate: Gaussians) -> Sums:
        """Take a pass over the rows."""
        return row_sums(sample, form, gate, _moments(self, q.values), Gaussians(q.slopes.mean, q.slopes.inverse_root))

    def kl(self, q: Own) -> float:
        """Return the KL divergence from the prior."""
        total = coefficients.kl(self.slopes, q.slopes)
        for site in range(2):
            for k in range(self.n_spreads if site else q.values.shape[1]):
                (a, b), (a0, b0) = _pair(q.values, site, k), _pair(self.priors, site, k)
                if self.is_gamma[site]:
                    total += (a - a0) * digamma(a) - lgamma(a) + lgamma(a0) + a0 * np.log(b / b0) + a * (b0 / b - 1)
                else:
                    total += ((b + (a - a0) ** 2) / b0 - 1 + np.log(b0 / b)) / 2
        return total

    def improved(self, q: Own, sums: Sums, step: float, is_bold: bool) -> Own:
        """Update the locations together with the slopes, and then the spreads. Exact updates ignore the `step`."""
        values, by, priors = q.values.copy(), sums.by_moments, self.priors
        count, step = values.shape[1], step if self.kind == TAPED else 1.0
        if self.kind == POISSON:
            for k in range(count):
                values[0, k], values[1, k] = priors[0, k] + by[0, k], priors[1, k] - by[1, k]
            return Own(values, q.slopes)
        own = np.empty((count, 2))
        for k in range(count):
            own[k, 0] = step * (by[0, k] - (values[0, k] - priors[0, k]) / priors[1, k])
            own[k, 1] = _precision(self, values[1, k], 1 / priors[1, k] - 2 * by[1, k], step)
        data = Quadratic(sums.slope_gradient, sums.slope_curvature, sums.slope_cross, own)
        slopes, shifts = coefficients.improved(self.slopes, q.slopes, data, step, is_bold)
        for k in range(count):
            values[0, k] += _limited(shifts[k]) if self.is_logarithm else shifts[k]
            values[1, k] = 1 / own[k, 1]
        pulls = _squares(self, q, sums, shifts, Own(values, slopes)) if self.kind == NORMAL else by[3]
        for k in range(count if self.n_spreads else 0):
            some = slice(k, k + 1) if self.n_spreads > 1 else slice(0, count)
            values[2, k], values[3, k] = _spread(self, values, k, by[2, some].sum(), pulls[some].sum(), step)
        return Own(values, slopes)


@kernel
def packed(components: Components, q: Own) -> np.ndarray:
    """Call `pack` from Python."""
    return components.pack(q)


@jitable
def _pair(values: np.ndarray, site: int, k: int) -> tuple[float, float]:
    return values[2 * site, k], values[2 * site + 1, k]


@jitable
def _moments(components: Components, values: np.ndarray) -> np.ndarray:
    """Return what `densities` takes."""
    moments = values.copy()
    for k in range(values.shape[1]):
        a, v, b, w = values[0, k], values[1, k], values[2, k], values[3, k]
        if components.kind == POISSON:
            moments[0, k], moments[1, k] = digamma(a) - np.log(v), a / v
        elif components.kind == NORMAL and components.is_gamma[1]:
            moments[2, k], moments[3, k] = (digamma(b) - np.log(w) - LOG_TWO_PI) / 2, b / w
        elif components.kind == NORMAL:
            moments[2, k], moments[3, k] = -b - LOG_TWO_PI / 2, np.exp(2 * (w - b))
    return moments


@jitable
def _precision(components: Components, variance: float, target: float, step: float) -> float:
    target = max(target, KEPT_PRECISION / variance) if components.kind == TAPED else target
    return (1 - step) / variance + step * target


@jitable
def _limited(move: float) -> float:
    return math.copysign(LONGEST_LOG_MOVE, move) if abs(move) > LONGEST_LOG_MOVE else move


@jitable
def _squares(components: Components, old: Own, sums: Sums, shifts: np.ndarray, new: Own) -> np.ndarray:
    """Return each normal component's Σ r E (y − its mean)² under the new factors, from the sums at the old ones."""
    squares, precisions, by = np.empty(len(shifts)), _moments(components, old.values)[3], sums.by_moments
    for k in range(len(shifts)):
        change, curvature, head = new.slopes.mean[k].copy(), sums.slope_curvature[k], -2 * by[1, k]
        add_to(change, -1.0, old.slopes.mean[k])
        gain = 2 * dot(change, sums.slope_gradient[k]) - dot(change, times(curvature, change))
        gain += shifts[k] * (2 * by[0, k] - 2 * dot(change, sums.slope_cross[k]) - head * shifts[k])
        spread = head * new.values[1, k] + coefficients.trace(new.slopes, k, curvature)
        squares[k] = max(-2 * by[3, k] - gain / precisions[k], 0.0) + spread / precisions[k]
    return squares


@jitable
def _spread(
    components: Components, values: np.ndarray, k: int, first: float, second: float, step: float
) -> tuple[float, float]:
    """Return a spread's new factor, from a normal's count and squares, or else from the derivatives in b and w."""
    b, w, b0, w0 = values[2, k], values[3, k], components.priors[2, k], components.priors[3, k]
    if components.kind == TAPED:
        precision = _precision(components, w, 1 / w0 - 2 * second, step)
        return b + _limited(step * (first - (b - b0) / w0) / precision), 1 / precision
    if components.is_gamma[1]:
        return b0 + first / 2, w0 + second / 2
    # With a = squares × E σ⁻², the best has b = b₀ + w₀ (a − count) and 1 / w = 2a + 1 / w₀.
    log_a, log_squares = np.log(first + 1), np.log(max(second, 1e-300))
    for _ in range(NEWTON_STEPS):
        a = np.exp(log_a)
        w = 1 / (2 * a + 1 / w0)
        change = (log_a - log_squares + 2 * (b0 + w0 * (a - first) - w)) / (1 + 2 * w0 * a + 4 * a * w**2)
        log_a -= max(change, -3.0)
        if abs(change) < 1e-10:
            break
    return (log_squares - log_a) / 2 + w, w
