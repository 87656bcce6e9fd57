"""Test whether covariates matter, by variance-component score tests (Lin, 1997) at a null fit.

A covariate's score U is the gradient in its coefficients, with all that is allowed for projected out. The statistic is
a weighted ‖U‖², and `flips` gives its null distribution.
"""

import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from fmvi.design.groups import Index, group_sizes
from fmvi.inference.covariance.expansion import Covariate, Expansion, Panel
from fmvi.inference.covariance.louis import output_spans
from fmvi.inference.covariance.sandwich import SMALL_LEVERAGE, unit_scores, without_leverage
from fmvi.inference.evidence.flips import N_FLIPS, Flips, Statistic
from fmvi.inference.evidence.null_fits import LEFT_OUT, NullFit
from fmvi.linalg.dense import double, positive_part
from fmvi.linalg.indexed import IndexedMatrix

# A curve is tested on its leading 2, 4 and 8 modes of variation and on all of them, and the tests are pooled with these
# shares. In six simulated kinds of signal, that came within a few points of the power of whichever test was best.
SHARES = {2: 0.35, 4: 0.3, 8: 0.15, np.inf: 0.2}
FAINTEST_MODE = 1e-9  # a mode with less of the largest one's variance counts for less

Used = TypeVar("Used")


class Kernel(NamedTuple):
    """A covariate's modes, (w, w) or None for its own columns, each test's weights on them, (tests, w), and shares."""

    modes: np.ndarray | None
    weights: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, spread: np.ndarray, comparisons: np.ndarray, octaves: np.ndarray) -> "Kernel":
        """Return the kernel of a covariate.

        Args:
            spread: the covariance of its columns, or for a random effect their variances.
            comparisons: the map from the linear predictors to ones that treat all classes alike.
            octaves: of its first columns. Each weighs the same, so the few smooth shapes lead the many rough ones.
        """
        classes = np.linalg.inv(comparisons)
        if spread.ndim == 1 or len(spread) == 1:
            mixing = None if len(classes) == 1 else np.kron(classes, np.eye(len(spread)))
            return cls(mixing, np.ones((1, len(classes) * len(spread))), np.ones(1))
        decay = np.pad(np.bincount(octaves)[octaves] ** -0.5, (0, len(spread) - len(octaves)), constant_values=1.0)
        variances, modes = np.linalg.eigh(spread * np.outer(decay, decay))
        shares = variances.clip(min=0) / max(variances.max(), 1e-300)
        rank = np.arange(len(spread))[::-1]
        weights = np.array([(rank < count) * (shares > 1e-12) / (shares + FAINTEST_MODE) for count in SHARES])
        return cls(np.kron(classes, decay[:, None] * modes), np.tile(weights, len(classes)), np.r_[*SHARES.values()])


class Score(NamedTuple):
    """One covariate's score in its w coefficients, with the rest of the model projected out.

    Attributes:
        value, information: U, (w,), and its variance if the model is true, (w, w).
        projection: (K, w) the map from the scores of all a panel's locations to U.
        from_priors: (w, w) the part of its variance that comes from the others' being shrunk.
    """

    value: Tensor
    information: Tensor
    projection: Tensor
    from_priors: Tensor


class LinearisedModel:
    """The model on a panel's columns, solved in the quadratic expansion, for the scores of one predictor's covariates.

    The unknowns are that predictor's coefficients, and for every other location its step from the expansion's point.

    Args:
        precision: the long vector of the prior's. A huge one leaves a column out.
        slope: the long vector of the ELBO's gradient in the other locations, if that is not zero.
    """

    def __init__(self, panel: Panel, precision: Tensor, predictor: str, slope: Tensor | None = None) -> None:
        expansion = panel.expansion
        self.panel = panel
        self.precision = precision[panel.positions]
        own = expansion.predictors[predictor]
        self._outputs = output_spans(expansion.specification).get(predictor)
        point = expansion.vector({predictor: expansion.q[own.site].mean})
        gradient = expansion.gradient(predictor)
        if slope is not None:
            gradient = gradient + slope.index_fill(0, torch.from_numpy(expansion.positions[own.site].ravel()), 0.0)
        self._point = point[panel.positions]
        self._gradient = gradient[panel.positions]
        if panel.levels is not None:
            rest = (gradient - precision * point)[panel.levels.positions]
            self._gradient = self._gradient - panel.follow @ rest
            self._level_step = panel.levels.solve(rest[None])

        # A prior mean that was elicited for a coefficient is no evidence for it.
        stated = {predictor: own.elicited.anchor * own.elicited.location} if own.elicited else {}
        self._stated = expansion.vector(stated)[panel.positions]
        self.covariance = panel.covariance(self.precision)

    def score(self, covariate: Covariate) -> Score:
        """Return the score of one of the panel's covariates, where its own coefficients are zero."""
        panel = self.panel
        own = self.panel.places[covariate]
        projection = panel.projection(self.covariance, own)
        others = self.precision.index_fill(0, own, 0.0)
        from_priors = projection.T @ (panel.fixed @ projection + others[:, None] * projection)
        information = projection.T @ panel.data @ projection + from_priors
        value = (self._gradient - others * self._point) @ projection + information @ self._point[own]
        return Score(value - self._stated[own], information, projection, from_priors)

    def residuals(self, rows: Index) -> Tensor:
        """Return some rows' scores in the predictor's outputs at the solution, (B, outputs)."""
        by_row = self.panel.expansion.by_row
        levels = self.panel.levels
        own = self._outputs
        change = self.panel.outputs(rows, self.covariance @ (self._gradient - self.precision * self._point)[:, None])
        change = change if levels is None else change + levels.outputs(rows, self._level_step).to(change)
        return by_row.scores[rows][:, own] - (by_row.information[rows][:, own, own] * change[:, own].mT).sum(2)


class Flipped(NamedTuple):
    """A score as observed and then under each flip, (1 + flips, w), with its variance and its information.

    Attributes:
        effective_units: the effective number of units that its variance comes from, if the fit has the covariate.
    """

    values: np.ndarray
    variance: np.ndarray
    information: np.ndarray
    effective_units: float = 0.0

    def statistic(self, kernel: Kernel) -> Statistic:
        """Return its lengths under a kernel."""
        values = self.values
        variance = self.variance
        modes, weights, shares = kernel
        if modes is not None:
            values = values @ modes
            variance = modes.T @ variance @ modes
        return Statistic(
            np.square(values) @ weights.T, shares, variance * np.sqrt(weights[:, None] * weights[..., None])
        )


def flipped_scores(
    null: NullFit,
    precision: Tensor,
    tested: Collection[Covariate],
    flips: Flips,
    use: Callable[[Covariate, Flipped], Used],
) -> list[Used]:
    """Return what is made of the scores of some dense covariates of one predictor, which are too large to keep.

    One that the fit has is a Newton step from its own null. Its variance is then the jackknife's, or its information.

    Args:
        precision: the long vector of the prior's, which says what is projected out.
    """

    def of_panel(panel: Panel) -> list[Used]:
        own = [each for each in panel.own if each in tested]
        model = LinearisedModel(panel, precision, own[0].predictor, null.slope)
        pooled = _pooled_scores(null.observed, [*panel.places], flips, 1.0 if own[0] in null.kept else 0.5)
        scores = [model.score(each) for each in own]
        widths = [len(score.value) for score in scores]
        units = pooled @ torch.cat([score.projection for score in scores], dim=1)
        # Scores are scaled for float32, whatever the units of y.
        sizes = units.abs().amax(0).clamp(min=1e-300)
        sums = torch.from_numpy(flips.signs @ (units / sizes).float().numpy())
        parts = zip(own, scores, *(part.split(widths, dim=-1) for part in (units, sums, sizes)), strict=True)
        return [use(each, _flipped(null, each, *rest)) for each, *rest in parts]

    return [*itertools.chain(*null.expansion.over_panels(of_panel, precision, _wanted(null, precision), tested))]


def _flipped(null: NullFit, covariate: Covariate, score: Score, units: Tensor, sums: Tensor, unit: Tensor) -> Flipped:
    """Add the priors' noise to the flipped `sums` of the units' scores, which are in this `unit`."""
    rng = np.random.default_rng(int(null.expansion.places(covariate)[0]))
    noise = score.from_priors
    variance = units.T @ units + noise
    effective_units = 0.0
    if covariate in null.kept:  # what the fit has hidden counts as the part of one unit
        hidden = positive_part(score.information - variance)
        variance = variance + hidden
        noise = noise + hidden
        inverse = torch.linalg.pinv(variance, rtol=1e-6, hermitian=True)
        parts = torch.cat([((units @ inverse) * units).sum(1), (inverse * hidden).sum()[None]])
        effective_units = float((parts.sum() ** 2 / parts.square().sum()).nan_to_num())
    scale = float(variance.trace()) ** 0.5 or 1.0
    sizes, axes = torch.linalg.eigh(noise)
    root = (axes * sizes.clamp(min=0).sqrt() / scale)[:, sizes > 1e-9 * scale**2].float().numpy()
    flipped = (sums * (unit / scale).float()).numpy()
    flipped += rng.standard_normal((N_FLIPS, root.shape[1]), np.float32) @ root.T
    values = np.vstack([score.value.numpy() / scale, flipped])
    return Flipped(values, variance.numpy() / scale**2, score.information.numpy(), effective_units)


def level_statistic(null: NullFit, precision: Tensor, covariate: Covariate, flips: Flips) -> Statistic:
    """Return the statistic of an indexed covariate that the null fit lacks. Its scores are a sparse matrix."""
    expansion = null.expansion
    precision = precision.clone()
    rows = null.expansion.rows
    predictor = expansion.predictors[covariate.predictor]
    indexed = expansion.designs[covariate.predictor].indexed
    precision[expansion.places(covariate)] = LEFT_OUT / predictor.unit**2
    model = LinearisedModel(
        next(expansion.panels(precision, _wanted(null, precision), [])), precision, covariate.predictor, null.slope
    )
    residuals = torch.cat([model.residuals(some) for some in expansion.chunks(len(model.precision))]).double().numpy()
    residuals = residuals @ np.linalg.inv(predictor.role.comparisons)
    x = predictor.role.columns(rows)
    place = [term.name for term in indexed].index(covariate.name)
    assert isinstance(x, IndexedMatrix)
    n, count = residuals.shape
    levels = x.levels[:, place].numpy()
    units = np.arange(n) if rows.groups is None else group_sizes(rows)[0].numpy()
    repeats = rows.repeats.numpy() if rows.groups is None else np.ones(int(flips.n_units))
    places = units.repeat(count), (levels[:, None] * count + np.arange(count)).ravel()
    scores = sparse.csr_array((residuals.ravel(), places), shape=(len(repeats), (indexed[place].width + 2) * count))
    observed = np.square(rows.processes.total(scores.sum(axis=0))).sum()
    pooled = rows.processes.total(flips.pooling(0, repeats) @ sparse.diags_array(1 / repeats) @ scores)
    products = (pooled @ pooled.T).toarray()
    flipped = np.vecdot(flips.signs @ products, flips.signs)
    return Statistic(np.append(observed, flipped)[:, None], np.ones(1), products[None])


def holm(p_values: np.ndarray) -> np.ndarray:
    """Return p-values adjusted so that the chance of any false find is at most the level (Holm, 1979)."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)).clip(max=1.0)
    return adjusted[np.argsort(order)]


def _wanted(null: NullFit, precision: Tensor) -> dict[Covariate, float]:
    """Return the weights with which a panel's core has all that is projected out."""
    expansion = null.expansion
    wanted = dict(null.expansion.determined)
    for each in expansion.covariates:
        if each.width and precision[expansion.places(each)[0]] < expansion.precision[expansion.places(each)[0]]:
            wanted[each] = np.inf
    return wanted | dict.fromkeys(null.kept, np.inf)


def _pooled_scores(fitted: Expansion, covariates: list[Covariate], flips: Flips, power: float) -> Tensor:
    """Return the pooled units' scores, (size, K), `without_leverage`, since the fit leans towards each unit."""
    units = fitted.units
    first = 0
    panel = fitted.panel(covariates, [], fitted.precision)
    covariance = panel.covariance(fitted.precision[panel.positions])
    has_leverage = units.largest_share * float((covariance * panel.data).sum()) > SMALL_LEVERAGE
    pooled = np.zeros((flips.size, len(covariance)))
    for block, scores in unit_scores(panel, units):
        if has_leverage:  # where a unit's likelihood curves upward, its score stays as it is
            change = without_leverage(panel, block, scores, covariance, power) - scores
            scores = scores + change * (((scores @ covariance) * change).sum(1, keepdim=True) > 0)
        counts = np.ones(block.size) if block.counts is None else block.counts.numpy()
        pooled += flips.pooling(first, counts) @ scores.numpy()
        first += block.size
    return units.add_up([double(pooled)])[0]
