"""The model fitted again with only some of one predictor's covariates, which is where the others are tested."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.design.unobserved import unobserved
from fmvi.guides.factorisation import point_estimate, predictor_factors, repeated, selected
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.expansion import Covariate, Expansion
from fmvi.inference.objective.elbo import Objective
from fmvi.inference.optimisation import ascent
from fmvi.inference.optimisation.race import fits_at_once
from fmvi.inference.optimisation.restarts import with_spreads
from fmvi.inference.optimisation.run import Run
from fmvi.linalg.dense import flatten
from fmvi.linalg.indexed import dense_part
from fmvi.model.exponential_family import moved_to
from fmvi.model.predictor import LinearPredictor
from fmvi.model.priors.tree import TreeBuilder

LEFT_OUT = 1e12  # a prior precision
FREE_EFFECT = 1.0  # that a covariate which is allowed for may have, however far the fit has shrunk it
# A score with the rest projected out is off by about (nats left to gain) / √n sds. This is the tolerance in those.
TOLERANCE = 0.003
MAX_STEPS = 100
# Without its covariates a mixture is often barely identified, and its observed information is then mostly noise. This
# many times 1 / √n of what is lost with the classes is put back, and the gate's intercept gets this prior sd.
NOISE, INTERCEPT_SD = 5.0, 1.0
LARGE_SAMPLE = 10_000  # subjects, with whom that would be under 5%
UNSEEN = 1e-9  # the weight of a subject who is left out, which keeps its place among the units


class NullFit(NamedTuple):
    """The expansion about a fit that has only the `kept` covariates of a predictor.

    Attributes:
        expansion: what covariates are projected out by. It is `averaged`, so that the projection does not follow y.
        observed: the one with each row's own information, which gives its leverage.
        slope: the long vector of the ELBO's gradient there, which is small.
        n_used: how many subjects it counts.
    """

    kept: frozenset[Covariate]
    expansion: Expansion
    observed: Expansion
    slope: Tensor
    n_used: float

    def for_newton(self) -> "NullFit":
        """Return it with the whole observed information, which a step from it to another null needs."""
        own = self.observed
        if self.n_used <= LARGE_SAMPLE and own.specification.family.n_classes > 1:
            own = Expansion(own.designs, own.specification, own.q, own.rows, own.device)
        return self._replace(expansion=own)


class NullFits:
    """Makes the null fits of one predictor, each once, from the expansion about the whole fit.

    The predictor's prior is held, and is loose. So no scale that was learned from y hides a rival explanation.
    """

    def __init__(self, whole: Expansion, predictor: str) -> None:
        self.whole, self.name, self.predictor = whole, predictor, whole.predictors[predictor]
        self.covariates = [each for each in whole.covariates if each.predictor == predictor]
        self._plain = replace(whole.specification, edit=None)  # what a user's program believes is no evidence
        self._made: dict[frozenset[Covariate], NullFit] = {}

    def precision(self, free: Collection[Covariate]) -> Tensor:
        """Return the predictor's prior precision, (outputs, columns), with all but some covariates left out."""
        precision = self._loose.clone()
        for each in self.covariates:
            if each not in free:
                precision[:, each.span] = LEFT_OUT / self.predictor.unit**2
        return precision

    def loosened(self, rivals: Collection[Covariate]) -> Tensor:
        """Return the long vector of the whole fit's precision, with some covariates and the random effects loose."""
        precision = self.whole.precision.clone()
        for each in self.covariates:
            if each.is_random or each in rivals:
                precision[self.whole.places(each)] = self._loose[:, each.span].flatten()
        return precision

    def with_only(self, kept: Collection[Covariate]) -> NullFit:
        """Return the fit that has these covariates."""
        self.make([kept])
        return self._made[frozenset(kept)]

    def make(self, wanted: Iterable[Collection[Covariate]]) -> None:
        """Make the fits that have each of these sets of covariates, as many at once as pays."""
        missing = [kept for kept in dict.fromkeys(map(frozenset, wanted)) if kept not in self._made]
        specification = self.whole.specification
        at_once = 1 if specification.in_blocks or specification.coarse else fits_at_once(self.whole.q)
        for first in range(0, len(missing), at_once):
            batch = missing[first : first + at_once]
            self._made.update(zip(batch, self._fits(batch), strict=True))

    @cached_property
    def _loose(self) -> Tensor:
        own, whole = self.predictor, self.whole
        precision = whole.precision[whole.positions[own.site]].clone()
        is_stated = torch.zeros_like(precision, dtype=torch.bool) if own.elicited is None else own.elicited.anchor > 0
        if not own.role.first_column:
            precision[:, 0] = precision[:, 0].clamp(min=INTERCEPT_SD**-2)
        for each in self.covariates:
            learned = precision[:, each.span]
            if each.is_random:  # its variance is raised by a standard error, as a tested covariate may have taken some
                precision[:, each.span] = learned / (1 + (2 / each.width) ** 0.5)
            else:
                loose = learned.clamp(max=each.width / (FREE_EFFECT * own.unit) ** 2)
                precision[:, each.span] = torch.where(is_stated[:, each.span], learned, loose)
        return precision

    def _fits(self, batch: list[frozenset[Covariate]]) -> Iterator[NullFit]:
        """Fit side by side. The fits differ in the columns that their priors leave out, and in their rows' weights."""
        whole, site = self.whole, self.predictor.site
        precisions = [self.precision(kept) for kept in batch]
        samples = [self.complete_rows(kept) for kept in batch]
        columns = self._columns_to_fit(torch.stack(precisions).amin(0))
        if len(batch) == 1:
            q, slopes = self._optimised(precisions[0], samples[0][0], columns)
            ends = [(q, slopes)]
        else:
            weights = torch.stack([rows.frequencies for rows, _ in samples])
            q, slopes = self._optimised(torch.stack(precisions), whole.rows.replace(weights=None), columns, weights)
            ends = [(selected(q, k), {name: slope[k] for name, slope in slopes.items()}) for k in range(len(batch))]

        for kept, precision, (rows, n_used), (q, slopes) in zip(batch, precisions, samples, ends, strict=True):
            if columns is not None:
                like, fitted = whole.q[site], q[site]
                q[site] = wide = like.independent(torch.zeros_like(like.mean), precision)
                wide.mean[:, columns] = fitted.mean
                wide.root[:, columns[:, None], columns] = fitted.root
                slopes[site] = torch.zeros_like(wide.mean).index_copy(1, columns, slopes[site])
            specification = self._plain.with_predictors(_with_precision(self.predictor, precision))
            lost = 1.0 if n_used > LARGE_SAMPLE else 1 - NOISE / max(n_used**0.5, NOISE)
            expansion = Expansion(whole.designs, specification, q, rows, whole.device, lost)
            slope = flatten(slopes.values())[: len(expansion.precision)]
            yield NullFit(kept, expansion.averaged(), expansion, slope, n_used)

    def _is_free(self, precision: Tensor) -> Tensor:
        return precision * self.predictor.unit**2 < LEFT_OUT / 2

    def _columns_to_fit(self, precision: Tensor) -> Tensor | None:
        """Return the columns that are not left out, if they can be fitted apart and are few enough to gain by it."""
        own, columns = self.predictor, self._is_free(precision)[0].nonzero()[:, 0]
        is_plain = not (own.in_blocks or own.role.is_by_visit) and own.elicited is None
        return columns if is_plain and 0 < len(columns) <= own.width / 2 else None

    def _optimised(
        self, precision: Tensor, rows: Rows, columns: Tensor | None, weights: Tensor | None = None
    ) -> tuple[Factors, dict[str, Tensor]]:
        """Go from the whole fit to the optimum under another precision, with all the predictor's columns or some.

        Return the factors there, and the gradient in their locations. All may have a leading axis of fits.
        """
        whole, own, gate = self.whole, self.predictor, self.whole.specification.gate
        like = whole.q[own.site]
        fitted = slice(None) if columns is None else columns
        mean = like.mean * self._is_free(precision)
        if columns is not None:
            rows = own.role.with_columns(rows, dense_part(own.role.columns(rows))[:, columns])
            own = own.narrowed(len(columns))
        own = _with_precision(own, precision[..., fitted])
        objective = Objective(self._plain.with_predictors(own), rows, weights=weights)
        q = repeated(whole.q | predictor_factors(self.predictor.narrowed(1)), precision.shape[:-2])
        q |= {own.site: point_estimate(like, mean[..., fitted], own.unit)}

        device = whole.device or "cpu"
        if whole.specification.coarse and not whole.specification.in_blocks:
            # The gate's variances then hardly matter, and the whole fit's curvature serves every step.
            learned = whole.precision[whole.positions[gate.site]]
            curvature = whole.q[gate.site].precision - learned.diag_embed()
            if own.site == gate.site:
                pull = (curvature @ (like.mean - mean)[..., None])[..., 0] + learned * like.mean - precision * mean
                curvature = curvature[:, fitted][:, :, fitted]
                q[own.site] = q[own.site].newton_step(curvature, precision[:, fitted], pull[:, fitted])
            else:
                q = with_spreads(objective, q, [own])
            objective = replace(objective, first_order=True, curvature=curvature.to(device))
        else:
            q = with_spreads(objective, q, [own])

        settings = ascent.Settings(TOLERANCE * whole.n_subjects**0.5)
        run = Run(
            objective, ascent.init(objective(moved_to(q, device)), settings), settings, whole.specification.coarse
        )
        for _ in range(MAX_STEPS):
            if run.stopped:
                break
            run.step()
        slopes = {site: by_location.cpu() for site, (by_location, _) in run.best.gradients().items()}
        return moved_to(run.best.q, "cpu"), slopes

    def complete_rows(self, kept: Collection[Covariate]) -> tuple[Rows, float]:
        """Leave out those who lack a covariate that is allowed for. What follows it would stand in for it there."""
        rows, role, design = self.whole.rows, self.predictor.role, self.whole.designs[self.name]
        is_lacking = np.zeros(len(rows), dtype=bool)
        for each in kept:
            if not each.is_random and (own := unobserved(design, each.name, role.columns(rows))) is not None:
                subjects = torch.arange(len(rows), device="cpu")[role.subjects(rows)].numpy()
                is_lacking[subjects[own & (role.weights(rows).numpy() > 0)]] = True
        n_used = rows.processes.total(float(rows.repeats.numpy() @ ~is_lacking))
        if not rows.processes.total(int(is_lacking.sum())):
            return rows, n_used
        return rows.replace(weights=rows.frequencies * torch.from_numpy(np.where(is_lacking, UNSEEN, 1.0))), n_used


def _with_precision(predictor: LinearPredictor, precision: Tensor) -> LinearPredictor:
    return replace(predictor, tree=replace(TreeBuilder(predictor.width).finish(), precision=precision))
