"""Test whether a covariate matters, by a variance-component score test (Lin, 1997).

The score U is the gradient in the covariate's coefficients, in the model without it. One Newton step from the fit
stands in for that model. The statistic is a weighted ‖U‖², and its null distribution is that of flipping the signs of
whole units' scores, so it needs neither independent subjects nor a true model.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor

from fmvi._utils.process_group import SINGLE_PROCESS
from fmvi.design.groups import Index, Units, group_sizes
from fmvi.design.rows import Rows
from fmvi.inference.covariance.expansion import Covariate, Panel
from fmvi.inference.covariance.information import output_spans
from fmvi.linalg.dense import double

# A curve is tested on its leading 2, 4 and 8 modes of variation and on all of them, and the tests are pooled with these
# shares. In six simulated kinds of signal, that came within a few points of the power of whichever test was best.
SHARES = {2: 0.35, 4: 0.3, 8: 0.15, np.inf: 0.2}
FAINTEST_MODE = 1e-7  # a mode with less of the largest one's variance counts for less
SMALLEST_P = 1e-300  # so that the Cauchy combination stays finite

Square: TypeAlias = np.ndarray | sparse.csr_array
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


class LinearisedModel:
    """The model on a panel's columns, solved in the quadratic expansion, for tests of one predictor's covariates.

    The unknowns are that predictor's coefficients, and for every other location its step from the expansion's point.

    Args:
        precision: the long vector of the prior's. A huge one leaves a column out.
    """

    def __init__(self, panel: Panel, precision: Tensor, predictor: str) -> None:
        expansion, self.panel, self.precision = panel.expansion, panel, precision[panel.positions]
        self.predictor, self._own = (
            expansion.predictors[predictor],
            output_spans(expansion.specification).get(predictor, slice(0)),
        )
        point, gradient = (
            expansion.vector({predictor: expansion.q[self.predictor.site].mean}),
            expansion.gradient(predictor),
        )
        self._point = point[panel.positions]
        self._linear = gradient[panel.positions] + (panel.data + panel.fixed) @ self._point  # the gradient at zero
        if panel.levels is not None:
            slope = (gradient - precision * point)[panel.levels.positions]
            self._linear, self._level_step = self._linear - panel.follow @ slope, panel.levels.solve(slope[None])

        # A prior mean that was elicited for a coefficient is no evidence for it.
        elicited = self.predictor.elicited
        self._stated = expansion.vector({predictor: elicited.anchor * elicited.location} if elicited else {})
        self.covariance = panel.covariance(self.precision)
        self._estimate = self.covariance @ self._linear
        self.scores = {each: self._score(each) for each in panel.own if each.predictor == predictor and each.width}

    def p_values(self, kernels: Kernels, inflation: Mapping[Covariate, float]) -> dict[str, float]:
        """Return each covariate's p-value, not adjusted for their number.

        Args:
            kernels: each covariate's `kernels_of`.
            inflation: what any covariate's squared scores are multiplied by, since other terms were fitted to them.
        """
        expansion, units = self.panel.expansion, self.panel.expansion.units
        if not self.scores:
            return {}
        moments = {each: FlipMoments(*kernels[each.name]) for each in self.scores}
        projection = torch.cat([score.projection for score in self.scores.values()], dim=1)
        widths = [len(score.value) for score in self.scores.values()]
        for block in units.blocks(len(projection) * max(expansion.by_row.scores.shape[1], 1)):
            totals = block.totals(partial(self._null_scores, projection, widths))
            for each, scores in zip(moments, totals.split(widths, dim=1), strict=True):
                moments[each].add(scores * inflation.get(each, 1.0) ** 0.5, block.counts)
        for own in moments.values():
            own.sums = units.add_up(own.sums)
        return {each.name: moments[each].p_value(score) for each, score in self.scores.items()}

    def residuals(self, rows: Index) -> Tensor:
        """Return some rows' scores in the predictor's outputs at the solution, (B, outputs)."""
        by_row, levels, own = self.panel.expansion.by_row, self.panel.levels, self._own
        change = self.panel.outputs(rows, (self._estimate - self._point)[:, None])
        change = change if levels is None else change + levels.outputs(rows, self._level_step).to(change)
        return by_row.scores[rows][:, own] - (by_row.information[rows][:, own, own] * change[:, own].mT).sum(2)

    def without(self, covariate: Covariate) -> Tensor:
        """Return a long vector that has the predictor's coefficients in the model without one covariate."""
        score, panel = self.scores[covariate], self.panel
        solved = self._estimate - score.projection @ score.estimate
        vector = panel.expansion.coefficients.index_copy(0, panel.positions, solved)
        if panel.levels is not None:
            vector[panel.levels.positions] += self._level_step[0] - (solved - self._point) @ panel.follow
        return vector

    def _score(self, covariate: Covariate) -> Score:
        panel, own = self.panel, self.panel.places[covariate]
        projection, others = panel.projection(self.covariance, own), self.precision.index_fill(0, own, 0.0)
        from_priors = projection.T @ (panel.fixed @ projection + others[:, None] * projection)
        value = self._linear @ projection - self._stated[panel.positions[own]]
        information = projection.T @ panel.data @ projection + from_priors
        return Score(value, information, projection, from_priors, self.covariance[own] @ self._linear)

    def _null_scores(self, projection: Tensor, widths: list[int], rows: Index, _: Index) -> Tensor:
        """Return each row's part of every covariate's U, (B, Σ w).

        For a concave predictor they are those of the model without that covariate. For any other a row's own curvature
        is too erratic to move its score by, so they are those at the fit.
        """
        by_row, own = self.panel.expansion.by_row, self._own
        projected, scores = self.panel.outputs(rows, projection), by_row.scores[rows].clone()  # (B, m, Σ w) and (B, m)
        total = (by_row.family[rows] @ projection[: self.panel.n_family]).to(scores)
        if self.predictor.role.is_concave:
            information, scores[:, own] = by_row.information[rows][:, own, own], self.residuals(rows)
            parts = (projected[:, own].split(widths, dim=2), total.split(widths, dim=1), self.scores.values())
            for columns, part, score in zip(*parts, strict=True):
                restored = (information * (columns @ score.estimate.to(columns))[:, None]).sum(2)
                part += (columns * restored[..., None]).sum(1)
        return total + (projected * scores[..., None]).sum(1)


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
            j, weighted_j = ((variance + from_priors) * metric).numpy(), (by_squares * metric).numpy()
            tails.append(_flip_tail(float(weights @ value.square()), j, weighted_j, float(fourth), float(sixth)))
        return tails[0] if len(tails) == 1 else _pooled(np.array(tails))


def level_p_value(scores: np.ndarray, levels: np.ndarray, n_levels: int, rows: Rows) -> float:
    """Return the p-value of an indexed term, from the rows' scores without it, (n, outputs), in sparse matrices."""
    (n, count), processes = scores.shape, rows.processes
    units, n_units = (np.arange(n), n) if rows.groups is None else (group_sizes(rows)[0].numpy(), Units(rows).count)
    places = units.repeat(count), (levels[:, None] * count + np.arange(count)).ravel()
    s = sparse.csr_array((scores.ravel(), places), shape=(int(n_units), n_levels * count))
    value = float(np.square(processes.total(s.sum(axis=0))).sum())
    if rows.groups is None:
        repeats, total = rows.repeats.numpy(), processes.total
    else:  # a group may span processes, so each takes them all
        s, repeats, total = processes.total(s), np.ones(s.shape[0]), SINGLE_PROCESS.total
    s = sparse.diags_array(repeats**-0.5) @ s
    squares = (s * s).sum(axis=1) / repeats
    weighted = sparse.diags_array(squares) @ s
    # S'S and SS' have the same cumulants, and the smaller is taken.
    j, weighted_j = (
        (s @ s.T, weighted @ s.T) if rows.groups is not None and n_units < n_levels else (s.T @ s, s.T @ weighted)
    )
    return _flip_tail(value, *map(total, (j, weighted_j, repeats @ squares**2, repeats @ squares**3)))


def _flip_tail(value: float, j: Square, weighted_j: Square, fourth: float, sixth: float) -> float:
    """Return P(‖Σ ± s‖² > value), from Σ ss', Σ ‖s‖² ss', Σ ‖s‖⁴ and Σ ‖s‖⁶."""
    second, third = float((j * j).sum()), float((j @ j * j).sum())
    # Flips leave each unit's own square as it is. Where a few units dominate, that is only partly trusted.
    trust = min(0.5 * second / fourth, 1.0) if fourth else 1.0
    third -= trust * (3 * float((weighted_j * j).sum()) - 2 * sixth)
    return _tail(value, float(j.trace()), 2 * (second - trust * fourth), 8 * third)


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
