"""How far a curve lies from the training curves: within their principal subspace, and from it.

The limits come from training curves that were held out of the subspace. Their largest distances are extended by a
Pareto tail, which is heavier than that of most curves, so that few ordinary ones pass it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

FEWEST_CURVES = 12
N_FOLDS = 3
EXPLAINED, MOST_AXES, CURVES_AN_AXIS = 0.999, 20, 5
TAIL_SHARE, FEWEST_IN_TAIL = 0.1, 5
FALSE_ALARMS = 1e-4  # the share of ordinary curves beyond a limit, were their tail as heavy as Pareto's
MARGIN = 1.5  # times the largest distance in training
FAINT = 0.02  # of the curves' sd. Less than that may come from another grid, or from rounding.


@dataclass(frozen=True)
class Subspace:
    """Where the training curves lie.

    Attributes:
        root: (T,) the square roots of the weights that average over the domain.
        axes: (T, k) orthonormal, for curves that are multiplied by `root`.
        sds: (k,) along those.
        limits: (2,) of the two distances.
    """

    mean: np.ndarray
    root: np.ndarray
    axes: np.ndarray
    sds: np.ndarray
    limits: np.ndarray

    @classmethod
    def learn(cls, values: np.ndarray, weights: np.ndarray) -> Self | None:
        """Return that of whole curves, (n, T), unless too few of them differ."""
        values = values[np.sort(np.unique((values * np.cos(np.arange(len(weights)))).sum(1), return_index=True)[1])]
        if (n := len(values)) < FEWEST_CURVES:
            return None
        whole = cls._principal(values, np.sqrt(weights), min(MOST_AXES, n // CURVES_AN_AXIS))
        # Folds are runs of rows, since neighbours may be alike.
        folds = [
            cls._principal(np.delete(values, fold, axis=0), whole.root, len(whole.sds)).distances(values[fold])
            for fold in np.array_split(np.arange(n), N_FOLDS)
        ]
        count = max(round(TAIL_SHARE * n), FEWEST_IN_TAIL)
        tail = np.sort(np.concatenate(folds), axis=0)[-count - 1 :].clip(min=[1.0, 1e-3 * np.linalg.norm(whole.sds)])
        limits = tail[0] * (count / n / FALSE_ALARMS) ** np.log(tail[1:] / tail[0]).mean(axis=0)
        return replace(
            whole, limits=np.maximum(limits, MARGIN * tail[-1]).clip(min=[0, FAINT * np.linalg.norm(whole.sds)])
        )

    def distances(self, values: np.ndarray) -> np.ndarray:
        """Return Mahalanobis's distance within the subspace and the root mean square one from it, (n, 2)."""
        deviations = (values - self.mean) * self.root
        scores = deviations @ self.axes
        rest = np.vecdot(deviations, deviations) - np.vecdot(scores, scores)
        return np.column_stack([np.linalg.norm(scores / self.sds, axis=1), np.sqrt(rest.clip(min=0))])

    @classmethod
    def _principal(cls, values: np.ndarray, root: np.ndarray, most: int) -> Self:
        mean = values.mean(axis=0)
        axes, sds = principal_axes((values - mean) * root, most, EXPLAINED)
        return cls(mean, root, axes, sds, np.full(2, np.inf))


def principal_axes(deviations: np.ndarray, most: int, explained: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` leading axes of centred rows, (columns, k), and the sds along them, (k,)."""
    is_wide = deviations.shape[1] > len(deviations)
    squares, axes = np.linalg.eigh(deviations @ deviations.T if is_wide else deviations.T @ deviations)
    squares, axes = squares[::-1].clip(min=0), axes[:, ::-1]
    is_kept = (squares.cumsum() - squares < explained * squares.sum()) & (squares > 1e-10 * squares[0])
    squares, axes = squares[is_kept][:most], axes[:, is_kept][:, :most]
    axes = deviations.T @ axes / np.sqrt(squares) if is_wide else axes
    return axes * np.sign(np.cos(np.arange(len(axes))) @ axes), np.sqrt(squares / len(deviations))
