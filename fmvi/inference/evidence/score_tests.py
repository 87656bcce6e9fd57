"""Test whether a covariate matters, by a variance-component score test (Lin, 1997).

The score U is the gradient in the covariate's coefficients, in the model without it. One Newton step from the fit
stands in for that model. The statistic is a weighted ‖U‖², and its null distribution is that of flipping the signs of
whole units' scores, so it needs neither independent subjects nor a true model.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fmvi.design.groups import Index
from fmvi.inference.covariance.expansion import Panel
from fmvi.linalg.dense import double

# A curve is tested on its leading 2, 4 and 8 modes of variation and on all of them, and the tests are pooled with these
# shares. In six simulated kinds of signal, that came within a few points of the power of whichever test was best.
SHARES = {2: 0.35, 4: 0.3, 8: 0.15, np.inf: 0.2}
FAINTEST_MODE = 1e-7  # a mode with less of the largest one's variance counts for less
SMALLEST_P = 1e-300

Kernels = dict[str, tuple[Tensor | None, Tensor]]


class Score(NamedTuple):
    """One covariate's score in its w coefficients, with the rest of the model projected out.

    Attributes:
        value, information: U, (w,), and its variance if the model is true, (w, w).
        projection: (K, w) the map from the scores of all a panel's locations to U.
        from_priors: (w, w) the part of its variance that comes from the others' being shrunk.
        estimate: (w,) the coefficients, if it is in the model.
    """

    value: Tensor
    information: Tensor
    projection: Tensor
    from_priors: Tensor
    estimate: Tensor

    @classmethod
    def of(cls, panel: Panel, covariance: Tensor, precision: Tensor, linear: Tensor, own: Tensor) -> "Score":
        """Return that of some positions, where the log likelihood's gradient at zero is `linear`, (K,)."""
        projection, others = panel.projection(covariance, own), (precision + panel.slopes).index_fill(0, own, 0.0)
        from_priors = projection.T @ (panel.fixed @ projection + others[:, None] * projection)
        information = projection.T @ panel.data @ projection + from_priors
        return cls(linear @ projection, information, projection, from_priors, covariance[own] @ linear)


class LinearisedModel:
    """The model on a panel's columns, solved in the quadratic expansion.

    Args:
        precision: (L − 1, P) of the prior. A huge one leaves a column out.
        others: (L − 1, P) the coefficients at which the columns outside the panel are held.
    """

    def __init__(self, panel: Panel, precision: Tensor, others: Tensor) -> None:
        expansion, self.panel, self.precision = panel.expansion, panel, panel.vector(precision)
        by_row, elicited = expansion.by_row, expansion.specification.gate.elicited
        origin = others.index_fill(1, panel.columns, 0.0)
        removed = expansion.q["beta"].mean - origin
        eta = torch.cat([x.to(by_row.gate) @ removed.T.to(by_row.gate) for x in expansion.rows.x.split(4096)])
        self._residuals = by_row.gate + (by_row.information * eta[:, None]).sum(2)  # the rows' scores at the origin
        gradient = expansion.gradient(self._residuals) + (0.0 if elicited is None else elicited.gradient(origin))
        linear = panel.vector(gradient)
        linear[: panel.n_components] = expansion.data.between @ removed.flatten()
        # A prior mean that was elicited for a coefficient is no evidence for it.
        self._stated = panel.vector(0 * origin if elicited is None else elicited.anchor * elicited.location)
        self._linear, self.covariance = linear, panel.covariance(self.precision)
        self._estimate = self.covariance @ linear
        self.scores = {name: self._score(name) for name in panel.own if len(panel.places[name])}

    def p_values(self, kernels: Kernels, inflation: dict[str, float]) -> dict[str, float]:
        """Return each covariate's p-value, not adjusted for their number.

        Args:
            kernels: each covariate's `kernels_of`.
            inflation: what any covariate's squared scores are multiplied by, since other terms were fitted to them.
        """
        panel, units = self.panel, self.panel.expansion.units
        if not self.scores:
            return {}
        moments = {name: FlipMoments(*kernels[name]) for name in self.scores}
        projection = torch.cat([score.projection for score in self.scores.values()], dim=1)
        widths = [len(score.value) for score in self.scores.values()]
        for block in units.blocks(len(projection) * panel.expansion.specification.n_gates):
            totals = block.totals(partial(self._null_scores, projection, widths))
            for name, scores in zip(moments, totals.split(widths, dim=1), strict=True):
                moments[name].add(scores * inflation.get(name, 1.0) ** 0.5, block.counts)
        for own in moments.values():
            own.sums = units.add_up(own.sums)
        return {name: moments[name].p_value(score) for name, score in self.scores.items()}

    def without(self, name: str) -> Tensor:
        """Return the gate's coefficients, (L − 1, P), in the model without one covariate."""
        score, beta = self.scores[name], self.panel.expansion.q["beta"].mean
        solved = (self._estimate - score.projection @ score.estimate)[self.panel.n_components :]
        return beta.index_copy(1, self.panel.columns, solved.view(len(beta), -1))

    def _score(self, name: str) -> Score:
        own = self.panel.places[name]
        score = Score.of(self.panel, self.covariance, self.precision, self._linear, own)
        return score._replace(value=score.value - self._stated[own])

    def _null_scores(self, projection: Tensor, widths: list[int], rows: Index, _: Index) -> Tensor:
        """Return each row's part of every covariate's U, in the model without that covariate, (B, Σ w)."""
        by_row, k, x = self.panel.expansion.by_row, self.panel.n_components, self.panel.x(rows)
        information, shape = by_row.information[rows], (self._residuals.shape[1], x.shape[1])
        fitted = x @ self._estimate[k:].view(shape).T.to(x)
        residuals = self._residuals[rows] - (information * fitted[:, None]).sum(2)
        parts = []
        projected = (x @ projection[k:].to(x).unflatten(0, shape)).transpose(0, 1)  # (B, L − 1, Σ w)
        for columns, score in zip(projected.split(widths, dim=2), self.scores.values(), strict=True):
            without = residuals + (information * (columns @ score.estimate.to(x))[:, None]).sum(2)
            parts.append((columns * without[..., None]).sum(1))
        return torch.cat(parts, dim=1) + (by_row.components[rows] @ projection[:k]).to(x)


def kernels_of(spread: np.ndarray, comparisons: np.ndarray, octaves: np.ndarray) -> tuple[Tensor | None, Tensor]:
    """Return a covariate's modes, (w, w) or None for its own columns, and each test's weights on them, (tests, w).

    Args:
        spread: the covariance of its columns, or for a random effect their variances.
        comparisons: the map from the linear predictors to ones that treat all classes alike.
        octaves: of its first columns. Each octave weighs the same, so the few smooth shapes lead the many rough ones.
    """
    classes = np.linalg.inv(comparisons)
    if spread.ndim == 1 or len(spread) == 1:
        mixing = None if len(classes) == 1 else double(np.kron(classes, np.eye(len(spread))))
        return mixing, double(np.ones((1, len(classes) * len(spread))))
    decay = np.pad(np.bincount(octaves)[octaves] ** -0.5, (0, len(spread) - len(octaves)), constant_values=1.0)
    variances, modes = np.linalg.eigh(spread * np.outer(decay, decay))
    shares, rank = variances.clip(min=0) / max(variances.max(), 1e-300), np.arange(len(spread))[::-1]
    weights = np.array([(rank < count) * (shares > 1e-12) / (shares + FAINTEST_MODE) for count in SHARES])
    return double(np.kron(classes, decay[:, None] * modes)), double(np.tile(weights, len(classes)))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Return p-values adjusted so that the chance of any false find is at most the level (Holm, 1979)."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)).clip(max=1.0)
    return adjusted[np.argsort(order)]


class FlipMoments:
    """The sums over units that give three cumulants of ‖Σ ± s‖², for each test's weights."""

    def __init__(self, modes: Tensor | None, weights: Tensor) -> None:
        self.modes, self.weights = modes, weights
        self.sums: list[Tensor] = []

    def add(self, scores: Tensor, counts: Tensor | None) -> None:
        """Take in some units' scores, (units, w)."""
        scores = scores if self.modes is None else scores @ self.modes
        squares = self.weights @ scores.square().T  # (tests, units)
        counted, repeats = (scores, 1.0) if counts is None else (scores * counts[:, None], counts)
        powers = torch.stack([(repeats * squares**power).sum(1) for power in (2, 3)])
        new = [counted.T @ scores, (squares[:, None] * counted.T) @ scores, powers]
        self.sums = [old + more for old, more in zip(self.sums, new, strict=True)] if self.sums else new

    def p_value(self, score: Score) -> float:
        """Return the pooled p-value."""
        value, from_priors = score.value, score.from_priors
        if self.modes is not None:
            value, from_priors = value @ self.modes, self.modes.T @ from_priors @ self.modes
        (variance, weighted, powers), tails = self.sums, []
        for weights, by_squares, (fourth, sixth) in zip(self.weights, weighted, powers.T, strict=True):
            metric = torch.outer(weights, weights).sqrt()
            j = (variance + from_priors) * metric
            second, third = j.square().sum(), (j @ j * j).sum()
            # Flips leave each unit's own square as it is. Where a few units dominate, that is only partly trusted.
            trust = float((0.5 * second / fourth).nan_to_num(1.0).clamp(max=1.0))
            third = third - trust * (3 * (by_squares * metric * j).sum() - 2 * sixth)
            cumulants = float(j.trace()), 2 * float(second - trust * fourth), 8 * float(third)
            tails.append(_tail(float(weights @ value.square()), *cumulants))
        return tails[0] if len(tails) == 1 else _pooled(np.array(tails))


def _tail(value: float, mean: float, variance: float, third: float) -> float:
    """Return the upper tail of the shifted gamma distribution that has these cumulants."""
    if not variance > 0:
        return 1.0
    skewness = max(third / variance**1.5, 0.05)
    shape = 4 / skewness**2
    return max(float(special.gammaincc(shape, max(shape + (value - mean) * (shape / variance) ** 0.5, 0))), SMALLEST_P)


def _pooled(p_values: np.ndarray) -> float:
    """Pool tests that depend on each other, by the Cauchy combination (Liu and Xie, 2020)."""
    return float(np.arctan2(1.0, np.dot([*SHARES.values()], 1 / np.tan(np.pi * p_values.clip(max=0.99)))) / np.pi)
