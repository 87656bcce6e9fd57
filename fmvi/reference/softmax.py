"""The softmax, with the classes on a given axis."""

import numpy as np


def normalise(log_weights: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the softmax and the log of its normaliser. SciPy's two functions cost five times as much here."""
    top = log_weights.max(axis=axis, keepdims=True)
    weights = np.exp(log_weights - top)
    total = weights.sum(axis=axis, keepdims=True)
    return weights / total, (top + np.log(total)).squeeze(axis)


def with_reference(eta: np.ndarray, axis: int) -> np.ndarray:
    """Put class 0's linear predictor, which is zero, before the others."""
    shape = list(eta.shape)
    shape[axis] = 1
    return np.concatenate([np.zeros(shape), eta], axis=axis)
