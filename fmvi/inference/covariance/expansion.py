"""The information operator by covariates, and dense panels of it. Sandwiches and score tests work on those."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.workers import in_parallel
from fmvi.design.design import Design
from fmvi.design.groups import Index, Units
from fmvi.design.rows import Rows
from fmvi.design.spreads import covariate_columns
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.information import Information
from fmvi.inference.covariance.levels import Levels
from fmvi.inference.covariance.louis import output_spans
from fmvi.linalg.dense import double, positive_part
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.products import paired_grams, weighted_sums
from fmvi.model.predictor import LinearPredictor
from fmvi.model.specification import Specification

CORE_COEFFICIENTS = 2000  # a panel's Cholesky factor then takes a fraction of a second
PANEL_COLUMNS = 256  # the fewest that a later panel adds, so that a small core does not make many passes
DETERMINED = 0.5  # coefficients' worth that the data settle, below which a covariate is left out of the core

Result = TypeVar("Result")


class Covariate(NamedTuple):
    """One covariate in one predictor, whose site has its coefficients in the columns from `start` to `stop`."""

    predictor: str
    name: str
    start: int
    stop: int
    is_random: bool
    is_indexed: bool

    @property
    def span(self) -> slice:
        """Those columns."""
        return slice(self.start, self.stop)

    @property
    def width(self) -> int:
        """Their number."""
        return self.stop - self.start


class Expansion(Information):
    """The log likelihood to second order about a fit, with each row's part, and the columns of each covariate."""

    _average: Tensor | None = None  # every subject's information in the outputs, if it is `averaged`

    def __init__(
        self,
        designs: Mapping[str, Design],
        specification: Specification,
        q: Factors,
        rows: Rows,
        device: torch.device | None = None,
        lost: float = 1.0,
    ) -> None:
        super().__init__(specification, q, rows, device, keep_rows=True, lost=lost)
        self.designs = designs
        self.n_subjects = rows.n_subjects
        self.covariates: list[Covariate] = []
        for predictor, own in self.predictors.items():
            design = designs[predictor]
            indexed = {term.name for term in design.indexed}
            if own.count:
                for name, columns in covariate_columns(design).items():
                    span = own.role.in_site(columns)
                    kinds = name in design.random_effects, name in indexed
                    self.covariates.append(Covariate(predictor, name, span.start, span.stop, *kinds))

    def places(self, covariate: Covariate) -> np.ndarray:
        """Return where a covariate's coefficients are in a long vector, output by output."""
        return self.positions[self.predictors[covariate.predictor].site][:, covariate.span].ravel()

    @cached_property
    def units(self) -> Units:
        """The groups, or the subjects."""
        return Units(self.rows)

    @cached_property
    def determined(self) -> dict[Covariate, float]:
        """How many of each covariate's coefficients are settled by the data, and not by the prior."""
        variances = self.vector({name: self.q[each.site].variance for name, each in self.predictors.items()})
        shares = (1 - self.precision * variances).clamp(min=0)
        return {covariate: float(shares[self.places(covariate)].sum()) for covariate in self.covariates}

    def panels(
        self, precision: Tensor, wanted: Mapping[Covariate, float], among: Collection[Covariate] | None = None
    ) -> Iterator["Panel"]:
        """Yield panels that answer for each dense covariate, or those `among` some. Only blocks take more than one.

        Then each has a core: the intercepts, the random effects, any predictor that is not in blocks, and the
        covariates that weigh most in `wanted`. The first answers for the core. The others add a few more each.
        """
        return (self.panel(*both, precision) for both in self._panel_covariates(wanted, among))

    def over_panels(
        self,
        work: Callable[["Panel"], Result],
        precision: Tensor,
        wanted: Mapping[Covariate, float],
        among: Collection[Covariate],
    ) -> list[Result]:
        """Return some work's result on each of the `panels` that answers for one `among` some. Threads share them."""
        tasks = [both for both in self._panel_covariates(wanted, among) if any(each in among for each in both[1])]
        of_task = torch.no_grad()(lambda both: work(self.panel(both[0], both[1], precision)))
        return in_parallel(of_task, tasks, alone=self.rows.processes.size > 1)  # processes must keep in step

    def _panel_covariates(
        self, wanted: Mapping[Covariate, float], among: Collection[Covariate] | None
    ) -> Iterator[tuple[list[Covariate], list[Covariate]]]:
        """Yield each panel's covariates, and those of them that it answers for."""
        dense = [each for each in self.covariates if not each.is_indexed]
        core = [each for each in dense if each.is_random or not self.predictors[each.predictor].in_blocks]
        room = CORE_COEFFICIENTS
        for each in sorted(dense, key=lambda each: -wanted.get(each, 0.0)):
            if each not in core and wanted.get(each, 0.0) >= DETERMINED and len(self.places(each)) <= room:
                core.append(each)
                room -= len(self.places(each))
        yield core, core
        others = [each for each in dense if each not in core and (among is None or each in among)]
        numbers = np.cumsum([each.width for each in others]) // max(sum(each.width for each in core), PANEL_COLUMNS)
        for number in np.unique(numbers):
            own = [*itertools.compress(others, numbers == number)]
            yield core + own, own

    def averaged(self) -> "Expansion":
        """Return the expansion in which every subject has the same information in the outputs: their average.

        A row's own depends on its y, and in a mixture is often negative.
        """
        weights = self.rows.frequencies
        average = positive_part(self.total([self.by_row.information.sum(0).double()]) / self.n_subjects)
        with_family = torch.cat([self.data.family, self.data.between], dim=1)
        between = []
        for predictor in self.specification.row_predictors.values():
            intercepts = predictor.role.coefficients(self.positions)[:, 0]
            means = self._column_sums(predictor, weights[None]) / self.n_subjects
            between.append((with_family[:, intercepts, None] * means).flatten(1))
        other = copy(self)
        by_row = self.by_row._replace(information=(weights[:, None, None] * average).to(self.by_row.scores))
        other.data = self.data._replace(between=torch.cat(between, dim=1), coefficients=None, by_row=by_row)
        other._average = average
        return other

    def gradient(self, predictor: str) -> Tensor:
        """Return the long vector of the data's and the elicited gradient in one predictor's coefficients."""
        own = self.predictors[predictor]
        if own.role.is_by_visit:
            sums = self.total([self.by_row.family.sum(0).double()[self.positions[own.site]]])
        else:
            sums = self._column_sums(own, self.by_row.scores[:, output_spans(self.specification)[predictor]].T)
        if own.elicited is not None:
            sums = sums + own.elicited.gradient(self.q[own.site].mean)
        if self.specification.edit is not None:
            sums = sums + self.specification.edit.gradient(self.q, own.site)
        return self.vector({predictor: sums})

    def panel(self, covariates: Sequence[Covariate], own: Sequence[Covariate], precision: Tensor) -> "Panel":
        """Return the panel of the intercepts and some dense covariates. Indexed ones follow, under this `precision`."""
        columns = {}
        positions = [np.arange(self.n_family)]
        for name, predictor in self.specification.row_predictors.items():
            chosen = [np.arange(each.start, each.stop) for each in covariates if each.predictor == name]
            columns[name] = np.sort(np.concatenate([np.arange(1 - predictor.role.first_column), *chosen]))
            positions.append(self.positions[predictor.site][:, columns[name]].ravel())
        kept = torch.from_numpy(np.concatenate(positions))
        places = {each: torch.searchsorted(kept, torch.from_numpy(self.places(each))) for each in covariates}
        data = self.data_matrix(kept, self._grams(columns) if self.data.coefficients is None else None)
        panel = Panel(self, kept, columns, places, own, data, self.fixed_prior(kept))
        return panel.with_levels(precision) if any(each.is_indexed for each in self.covariates) else panel

    def columns(self, columns: Mapping[str, np.ndarray], rows: Index) -> list[Tensor]:
        """Return some rows of some dense columns of each predictor."""
        parts = []
        for name, own in columns.items():
            x = dense_part(self.predictors[name].role.columns(self.rows))
            x = x[rows] if isinstance(rows, slice) else x.index_select(0, rows)
            parts.append(_some_columns(x, own).to(self.by_row.scores))
        return parts

    def _grams(self, columns: Mapping[str, np.ndarray]) -> Tensor:
        """Return the data's information among the coefficients of some columns."""
        counts = [self.predictors[name].count for name in columns]
        widths = [len(own) for own in columns.values()]

        def summed(n_outputs: list[int], weights: Tensor) -> Tensor:
            chunks = self.chunks(sum(widths))
            return self.total(
                paired_grams(self.columns(columns, rows), n_outputs, weights[..., rows]) for rows in chunks
            )

        if self._average is None:
            return summed(counts, self.by_row.information.permute(1, 2, 0))
        # One matrix then serves all the pairs of a predictor's outputs.
        grams = summed([1] * len(counts), self.rows.frequencies.expand(len(counts), len(counts), -1))
        by_predictor = np.split(np.arange(sum(widths)), np.cumsum(widths))
        column = np.concatenate([*map(np.tile, by_predictor, counts)])
        output = np.arange(sum(counts)).repeat(np.repeat(widths, counts))
        return grams[column][:, column] * self._average[output][:, output]

    def _column_sums(self, predictor: LinearPredictor, weights: Tensor) -> Tensor:
        """Return X'w, (k, P), for a predictor's columns and some weights, (k, n)."""
        x = predictor.role.columns(self.rows)
        chunks = self.chunks(dense_part(x).shape[1])
        weights = weights.to(self.by_row.scores)
        return self.total(weighted_sums(x[rows].to(weights), weights[:, rows]) for rows in chunks)


def _some_columns(x: Tensor, columns: np.ndarray) -> Tensor:
    """Copy them by runs of neighbours, which is several times as fast as one by one."""
    if len(columns) == x.shape[1]:
        return x
    runs = np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
    return torch.cat([x[:, :0], *(x[:, run[0] : run[-1] + 1] for run in runs if len(run))], dim=1)


class Panel(NamedTuple):
    """An expansion in K locations: the family's, and the coefficients of some dense columns. Other dense ones are held.

    Attributes:
        positions: (K,) where they are in a long vector.
        columns: each predictor's columns.
        places: each of its covariates' positions among the K, output by output.
        own: the covariates that it answers for.
        data: (K, K) the information in the data.
        fixed: (K, K) the information in the other priors: the family's, the elicited ones, and those of indexed terms.
        levels, follow: the indexed terms' W coefficients, and how far each falls as each location rises, (K, W).
    """

    expansion: Expansion
    positions: Tensor
    columns: dict[str, np.ndarray]
    places: dict[Covariate, Tensor]
    own: Sequence[Covariate]
    data: Tensor
    fixed: Tensor
    levels: Levels | None = None
    follow: Tensor = double(0.0)

    @property
    def own_places(self) -> Tensor:
        """Which of its locations it answers for. The core answers for the family and the intercepts too."""
        if len(self.own) == len(self.places):
            return torch.arange(len(self.positions), device="cpu")
        return torch.cat([self.places[each] for each in self.own])

    def long_vector(self, move: Tensor) -> Tensor:
        """Return a move of its locations, (K,), as a long vector in which any indexed terms follow."""
        vector = move.new_zeros(self.expansion.size).index_copy(0, self.positions, move)
        if self.levels is not None:
            vector[self.levels.positions] = -move @ self.follow
        return vector

    def with_levels(self, precision: Tensor) -> "Panel":
        """Return the panel in which the indexed terms' coefficients stay at their best as its locations move."""
        levels = Levels(self.expansion, precision)
        units = torch.nn.functional.one_hot(self.positions, len(precision)).double()
        cross = self.expansion.data_times(units)[:, levels.positions]
        follow = levels.solve(cross)
        data = self.data + follow @ (levels.times(follow) - 2 * cross).T
        fixed = self.fixed + (follow * levels.precision) @ follow.T
        return self._replace(data=(data + data.T) / 2, fixed=fixed, levels=levels, follow=follow)

    def outputs(self, rows: Index, moves: Tensor) -> Tensor:
        """Return how S moves of the locations, (K, S), change some rows' outputs, (B, m, S)."""
        pairs = zip(self.expansion.columns(self.columns, rows), self._by_predictor(moves.T), strict=True)
        change = torch.cat([x @ own.permute(1, 2, 0).to(x) for x, own in pairs]).transpose(0, 1)
        return change if self.levels is None else change - self.levels.outputs(rows, moves.T @ self.follow).to(change)

    def own_outputs(self, rows: Index, moves: Tensor) -> Tensor:
        """Return how a move for each row, (B, K), changes that row's outputs, (B, m)."""
        pairs = zip(self.expansion.columns(self.columns, rows), self._by_predictor(moves), strict=True)
        change = torch.cat([(own.to(x) * x[:, None]).sum(2) for x, own in pairs], dim=1)
        if self.levels is None:
            return change
        return change - (self.levels.outputs(rows, self.follow) * moves[:, None]).sum(2).to(change)

    def pulled_back(self, rows: Index, of_family: Tensor, of_outputs: Tensor) -> Tensor:
        """Return some rows' gradients in the locations, (B, K), from those in the family's, (B, f), and the outputs."""
        by_predictor = of_outputs.split([self.expansion.predictors[name].count for name in self.columns], dim=1)
        pairs = zip(by_predictor, self.expansion.columns(self.columns, rows), strict=True)
        gradients = torch.cat([of_family, *((own[:, :, None] * x[:, None]).flatten(1) for own, x in pairs)], dim=1)
        if self.levels is None:
            return gradients
        return gradients - (self.levels.outputs(rows, self.follow) * of_outputs[..., None]).sum(1)

    def projection(self, covariance: Tensor, own: Tensor) -> Tensor:
        """Return the map from all K scores to the w at some positions, less what the rest explain, (K, w)."""
        sd = covariance.diagonal()[own].sqrt()
        scaled = covariance[own] / sd[:, None]
        return (torch.linalg.solve(scaled[:, own] / sd, scaled) / sd[:, None]).T

    def covariance(self, precision: Tensor) -> Tensor:
        """Return the inverse of the whole information, with this precision on the coefficients, (K,).

        A mixture's likelihood can curve upward. Where the prior does not make up for that, it is taken as flat.
        """
        prior = self.fixed + precision.diag()
        root, failed = torch.linalg.cholesky_ex(self.data + prior)
        if failed:
            unit = (self.data.diagonal().abs() + self.fixed.diagonal()).sqrt().clamp(min=1e-3)
            flattened = positive_part(self.data / torch.outer(unit, unit), least=1e-9) * torch.outer(unit, unit)
            root = torch.linalg.cholesky(flattened + prior)
        return torch.cholesky_inverse(root)

    def _by_predictor(self, vectors: Tensor) -> list[Tensor]:
        """Split (S, K) into each predictor's (S, outputs, columns)."""
        shapes = [(self.expansion.predictors[name].count, len(own)) for name, own in self.columns.items()]
        pieces = vectors[:, self.expansion.n_family :].split([count * width for count, width in shapes], dim=1)
        return [piece.unflatten(1, shape) for piece, shape in zip(pieces, shapes, strict=True)]
