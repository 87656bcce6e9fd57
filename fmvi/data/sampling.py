"""Samples of rows that are the same whether a subject is weighted or repeated."""

import numpy as np

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no period in the data


def spaced_rows(weights: np.ndarray, most: int) -> np.ndarray:
    """Return up to `most` evenly spaced positions among the rows, each repeated as often as its weight says."""
    total = float(weights.sum())
    if not total:
        return np.zeros(0, dtype=np.intp)
    # Weights that average under 1 are stretched, so that no fewer rows are taken than there are.
    stretch = max(np.count_nonzero(weights != 0) / total, 1.0)
    n = int(total * stretch + 1e-6)
    places = np.floor(np.linspace(0, n - 1, min(n, most))) + 0.5
    if n == total == len(weights) and weights.min() == 1:  # every row counts once
        return places.astype(np.intp)
    return np.searchsorted(weights.cumsum() * stretch, places).clip(max=len(weights) - 1)


def is_whole(weights: np.ndarray) -> bool:
    """Say whether the weights are whole numbers."""
    return bool((weights == np.floor(weights)).all())
