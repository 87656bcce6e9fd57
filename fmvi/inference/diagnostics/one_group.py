"""The log likelihood of one group in place of a mixture, by a quick regression on a few columns."""

import numpy as np
from scipy import optimize, special

from fmvi.linalg.collinear import least_squares

SHIFTS = (0.1, 0.3, 1.0, 3.0)  # of a log-normal's origin beyond the data, in distances from their end to their median
LOG_SIZES = (-8.0, 12.0)  # a negative binomial of the largest size is as good as a Poisson


def normal_and_skewed(y: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> tuple[float, float]:
    """Return that of a normal, and of the best of some log-normals, each shifted and perhaps mirrored."""
    root = np.sqrt(weights)[:, None]
    ends = [(1.0, y.min()), (-1.0, y.max())]
    amounts = [sign * (y - end) + shift * sign * (np.median(y) - end) for sign, end in ends for shift in SHIFTS]
    logs = np.log([each for each in [y, *amounts] if each.min() > 0]).reshape(-1, len(y))
    responses = np.vstack([y - y.mean(), logs]).T * root
    columns = columns * root
    variances = np.square(responses - columns @ least_squares(columns, responses)).sum(axis=0) / weights.sum()
    of_logs = -weights.sum() / 2 * np.log(2 * np.pi * np.e * variances.clip(min=1e-300))
    return float(of_logs[0]), float(np.max(of_logs[1:] - logs @ weights, initial=-np.inf))


def negative_binomial(
    y: np.ndarray, weights: np.ndarray, columns: np.ndarray, exposure: np.ndarray, zero_log_odds: np.ndarray | None
) -> float:
    """Return that of a negative binomial, after a point mass if its `zero_log_odds` are given, up to a line."""
    values, places = np.unique(y, return_inverse=True)
    width = columns.shape[1]
    offset = np.log(exposure * (weights @ y + 0.1) / (weights @ exposure))
    for_zero = np.zeros((len(y), 0)) if zero_log_odds is None else np.column_stack([np.ones(len(y)), zero_log_odds])
    columns = columns / np.sqrt(np.mean(columns**2, axis=0)).clip(min=1e-9)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        size = np.exp(parameters[0])
        mean = np.exp((offset + columns @ parameters[1 : 1 + width]).clip(-50, 50))
        log_share = -np.log1p(mean / size)
        from_size = special.digamma(values + size) - special.digamma(size)
        level = special.gammaln(values + size) - special.gammaln(size) - special.gammaln(values + 1)
        log_density = level[places] + size * log_share + y * np.log(mean / (size + mean))
        counted, by_logit = np.ones(len(y)), np.zeros(len(y))  # the chance of not being from the point mass
        if zero_log_odds is not None:
            logit = for_zero @ parameters[1 + width :]
            joint = np.logaddexp(log_density, np.where(y == 0, logit, -np.inf))
            counted = np.exp(log_density - joint)
            log_density = joint + special.log_expit(-logit)
            by_logit = 1 - counted - special.expit(logit)
        by_log_mean = weights * counted * size * (y - mean) / (size + mean)
        by_log_size = size * (weights * counted) @ (from_size[places] + log_share) - by_log_mean.sum()
        gradient = np.concatenate([[by_log_size], by_log_mean @ columns, weights * by_logit @ for_zero])
        return -float(weights @ log_density), -gradient

    start = np.concatenate([np.zeros(1 + width), [0.0, 1.0][: for_zero.shape[1]]])
    bounds = [LOG_SIZES, *[(None, None)] * (len(start) - 1)]
    return -float(optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 30, "ftol": 1e-5}).fun)
