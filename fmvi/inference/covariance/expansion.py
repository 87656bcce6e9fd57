"""The log likelihood to second order about a fit, with each row's part. Sandwiches and score tests start from it.

Matrices are over the k locations of the components, and then each class's coefficients of some of the gate's columns.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmvi.design.design import Design
from fmvi.design.groups import Index, Units
from fmvi.design.rows import Rows
from fmvi.design.spreads import covariate_columns
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.factorisation import point_estimate
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.linear_response import data_information, family_information, gate_information, pair_grams
from fmvi.linalg.dense import block_diagonal, positive_part
from fmvi.model.sites import SLOPE, spans
from fmvi.model.specification import Specification

CORE_COEFFICIENTS = 2000
PANEL_COLUMNS = 256
DETERMINED = 0.5  # coefficients' worth that the data settle, below which a covariate is left out of the core
CHUNK_VALUES = 1 << 22


class Expansion:
    """The derivatives of the whole sample's log likelihood at the factors q.

    Attributes:
        covariates: each covariate's columns.
        precision: (L − 1, P) of the prior on the gate's coefficients, at its learned scales.
    """

    def __init__(self, design: Design, specification: Specification, q: Factors, rows: Rows) -> None:
        self.design, self.specification, self.q, self.rows = design, specification, q, rows
        self.in_blocks, self.covariates = isinstance(q["beta"], BlockFactor), covariate_columns(design)
        self.data = data_information(specification, q, rows, None if self.in_blocks else pair_grams, keep_rows=True)
        assert self.data.by_row is not None
        self.by_row, self.n_subjects = self.data.by_row, rows.n_subjects
        self.precision = specification.gate.tree.column_precision(q["shrinkage"].mean).expand_as(q["beta"].mean)

    @cached_property
    def units(self) -> Units:
        """The groups, or the subjects."""
        return Units(self.rows)

    @cached_property
    def whole(self) -> "Panel":
        """The panel of all the columns."""
        return self.panel([*self.covariates], [*self.covariates])

    @cached_property
    def determined(self) -> dict[str, float]:
        """How many of each covariate's coefficients are settled by the data, and not by the prior."""
        shares = (1 - self.precision * self.q["beta"].variance).clamp(min=0)
        return {name: float(shares[:, span].sum()) for name, span in self.covariates.items()}

    def panels(self, wanted: Mapping[str, float] | None = None) -> Iterator["Panel"]:
        """Yield panels that answer for each covariate once. There is one, unless the guide is in blocks.

        Then each has a core: the intercept, the random effects, and the covariates that weigh most in `wanted`, which
        by default are those that the fit uses most. The first answers for the core. The others add a few more each.
        """
        if not self.in_blocks:
            yield self.whole
            return
        wanted, widths = self.determined if wanted is None else wanted, self._widths
        core, room = [*self.design.random_effects], CORE_COEFFICIENTS // self.specification.n_gates
        for name in sorted(self.covariates, key=lambda name: -wanted.get(name, 0.0)):
            if name not in core and wanted.get(name, 0.0) >= DETERMINED and widths[name] <= room:
                core, room = [*core, name], room - widths[name]
        yield self.panel(core, core)
        others = [name for name in self.covariates if name not in core]
        size = max(sum(widths[name] for name in core), PANEL_COLUMNS)
        numbers = np.cumsum([widths[name] for name in others]) // size
        for number in np.unique(numbers):
            own = [name for name, its in zip(others, numbers, strict=True) if its == number]
            yield self.panel(core + own, own)

    def about(self, beta: Tensor) -> "Expansion":
        """Return the expansion about other coefficients of the gate, which are taken as known."""
        return Expansion(
            self.design, self.specification, self.q | {"beta": point_estimate(self.q["beta"], beta)}, self.rows
        )

    def gradient(self, scores: Tensor) -> Tensor:
        """Return X's over all processes, (L − 1, P), for the rows' scores in η, (n, L − 1)."""
        size = max(CHUNK_VALUES // self.rows.x.shape[1], 256)
        pairs = zip(scores.split(size), self.rows.x.split(size), strict=True)
        return self.rows.processes.add_up([torch.stack([(s.T @ x.to(s)).double() for s, x in pairs]).sum(0)])[0]

    @cached_property
    def _widths(self) -> dict[str, int]:
        return {name: span.stop - span.start for name, span in self.covariates.items()}

    def panel(self, names: list[str], own: list[str]) -> "Panel":
        """Return the panel of the intercept and the named covariates, which answers for its `own`."""
        specification, n_gates, k = self.specification, self.specification.n_gates, len(self.data.components)
        every = np.arange(self.design.width)
        columns = np.sort(np.concatenate([[0], *(every[self.covariates[name]] for name in names)]))
        among = (np.arange(n_gates)[:, None] * len(every) + columns).ravel()
        places = {
            name: k + np.add.outer(np.arange(n_gates) * len(columns), np.searchsorted(columns, every[span])).ravel()
            for name, span in self.covariates.items()
            if name in names
        }
        between = self.data.between[:, torch.from_numpy(among)]
        gate = gate_information(self._grams(columns) if self.in_blocks else self.data.grams, n_gates)
        data = torch.cat([torch.cat([self.data.components, between], 1), torch.cat([between.T, gate], 1)])

        fixed, of_family = torch.zeros_like(data), family_information(specification, self.q)
        fixed[: len(of_family), : len(of_family)] = of_family
        data, slopes = data - fixed, torch.zeros_like(data[0])
        if specification.regression is not None:
            regression = specification.regression
            precision = regression.tree.column_precision(self.q[regression.scale_site].mean)
            slopes[spans(self.q)[SLOPE]] = precision.expand_as(self.q[SLOPE].mean).flatten()
        if (elicited := specification.gate.elicited) is not None:
            contrasts = elicited.contrasts[:, torch.from_numpy(columns)]
            fixed[k:, k:] = block_diagonal((contrasts.T * elicited.precisions[:, None]) @ contrasts)
        index = {name: torch.from_numpy(positions) for name, positions in places.items()}
        return Panel(self, torch.from_numpy(columns), index, own, data, fixed, slopes)

    def _grams(self, columns: np.ndarray) -> Tensor:
        size = max(CHUNK_VALUES // len(columns), 2048)
        pairs = zip(self.rows.x.split(size), self.by_row.information.split(size), strict=True)
        total = sum(pair_grams(x[:, torch.from_numpy(columns)].to(w), w.permute(1, 2, 0)) for x, w in pairs)
        return self.rows.processes.add_up([total])[0]


class Panel(NamedTuple):
    """An expansion in K locations: the components', and the coefficients of some columns. The others are held.

    Attributes:
        places: each of its covariates' positions among the K, class by class.
        own: the covariates that it answers for.
        data: (K, K) the information in the data.
        fixed: (K, K) the information in the priors that learn no scale: the components', and the elicited ones.
        slopes: (K,) the prior precision of any regression's slopes.
    """

    expansion: Expansion
    columns: Tensor
    places: dict[str, Tensor]
    own: list[str]
    data: Tensor
    fixed: Tensor
    slopes: Tensor

    @property
    def n_components(self) -> int:
        """k."""
        return len(self.expansion.data.components)

    @property
    def positions(self) -> Tensor:
        """Where its locations are among all those of `fmvi.model.sites`."""
        k, shape = self.n_components, self.expansion.precision.shape
        among = torch.from_numpy(np.arange(k + shape.numel()))
        return torch.cat([among[:k], among[k:].view(shape)[:, self.columns].flatten()])

    def vector(self, gate: Tensor) -> Tensor:
        """Return (K,) from a value for each of the gate's coefficients, (L − 1, P). The components get 0."""
        return torch.cat([gate.new_zeros(self.n_components), gate[:, self.columns].flatten()])

    def x(self, rows: Index) -> Tensor:
        """Return its columns of some rows."""
        x = self.expansion.rows.x
        x = x[rows] if isinstance(rows, slice) else x.index_select(0, rows)
        return (x if len(self.columns) == x.shape[1] else x[:, self.columns]).to(self.expansion.by_row.gate)

    def projection(self, covariance: Tensor, own: Tensor) -> Tensor:
        """Return the map from all K scores to the w at some positions, less what the rest explain, (K, w)."""
        sd = covariance.diagonal()[own].sqrt()
        scaled = covariance[own] / sd[:, None]
        return (torch.linalg.solve(scaled[:, own] / sd, scaled) / sd[:, None]).T

    def covariance(self, precision: Tensor) -> Tensor:
        """Return the inverse of the whole information, with this precision on the gate's coefficients, (K,).

        A mixture's likelihood can curve upward. Where the prior does not make up for that, it is taken as flat.
        """
        prior = self.fixed + (precision + self.slopes).diag()
        root, failed = torch.linalg.cholesky_ex(self.data + prior)
        if failed:
            unit = (self.data.diagonal().abs() + self.fixed.diagonal()).sqrt().clamp(min=1e-3)
            flattened = positive_part(self.data / torch.outer(unit, unit), least=1e-9) * torch.outer(unit, unit)
            root = torch.linalg.cholesky(flattened + prior)
        return torch.cholesky_inverse(root)
