"""Gibbs's Metropolis steps in plain normal components and the gate's intercepts, with the classes summed out.

In a small sample that is how a chain passes between having all its classes, and having one empty.
"""

import numpy as np

from fmvi.reference.compiled import compiled
from fmvi.reference.entries import log_conditional
from fmvi.reference.likelihood import Likelihood, exp, log_likelihood
from fmvi.reference.moves import Coefficients, expert_gradient, gate_likelihood, prior_precision

# These were tuned on the EEG's shape. They change how fast the chains mix, and nothing else.
MEAN_STEP = 0.5  # the longest step's sd, in the prior's sds
PRECISION_STEP = 1.0  # in its log
INTERCEPT_STEP = 10.0
STEP_RANGE = 3.0  # the log of the ratio of the longest step to the shortest


@compiled
def roam(
    gate: Coefficients,
    columns: np.ndarray,
    is_softmax: bool,
    theta: np.ndarray,
    priors: np.ndarray,
    y: np.ndarray,
    allowed: np.ndarray,
    is_ordered: bool,
    rng: np.random.Generator,
) -> None:
    """Move one chain's θ and its gate's intercepts in place, one by one and many times over.

    Args:
        theta: the L means, and then the one or L log precisions.
        priors: for each of those, the terms that `log_conditional` takes.
    """
    n_classes = len(allowed)
    likelihood = gate_likelihood(gate.beta, columns, allowed.copy(), is_softmax)
    change = np.zeros(likelihood.eta.shape)  # of the intercepts, for each subject
    current = _log_likelihood(likelihood, change, theta, y, allowed)
    # The steps keep pace with the gate's own work, and matter most where its columns outnumber the subjects.
    width, n = columns.shape
    for _ in range(len(theta) + width + width**2 // n):
        j = int(rng.random() * (len(theta) + n_classes - 1))
        step = rng.standard_normal() * exp(-STEP_RANGE * rng.random())
        if j < len(theta):
            values = theta[j : j + 1]
            step *= MEAN_STEP / np.sqrt(priors[j, 3]) if j < n_classes else PRECISION_STEP
            gain = log_conditional(theta[j] + step, priors[j], False) - log_conditional(theta[j], priors[j], False)
        else:
            k = j - len(theta)
            values = change[k]
            step *= INTERCEPT_STEP
            bend = prior_precision(gate, k, 0) + (gate.tree.quadratic[k, 0, 0] if gate.tree.quadratic.size else 0.0)
            slope = expert_gradient(gate, k, 0) - prior_precision(gate, k, 0) * gate.beta[k, 0] - bend * values[0]
            gain = step * (slope - step * bend / 2)
        before = values[0]
        values.fill(before + step)
        for cls in range(1, n_classes):
            if is_ordered and theta[cls] < theta[cls - 1]:
                gain = -np.inf
        tried = _log_likelihood(likelihood, change, theta, y, allowed)
        if gain + tried - current > -rng.standard_exponential():
            current = tried
        else:
            values.fill(before)
    for k in range(n_classes - 1):
        gate.beta[k, 0] += change[k, 0]


@compiled
def _log_likelihood(
    likelihood: Likelihood, change: np.ndarray, theta: np.ndarray, y: np.ndarray, allowed: np.ndarray
) -> float:
    """Return the log likelihood up to a constant, with `likelihood.density` as room to work in."""
    density = likelihood.density
    n_classes, n = density.shape
    top = np.full(n, -np.inf)
    for cls in range(n_classes):
        log_precision = theta[min(n_classes + cls, len(theta) - 1)]
        precision = exp(log_precision)
        for i in range(n):
            density[cls, i] = allowed[cls, i] + (log_precision - precision * (y[i] - theta[cls]) ** 2) / 2
            top[i] = density[cls, i] if density[cls, i] > top[i] else top[i]
    for cls in range(n_classes):
        for i in range(n):
            density[cls, i] = exp(density[cls, i] - top[i])
    return top.sum() + log_likelihood(likelihood, change, 1.0)
