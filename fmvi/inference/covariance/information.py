"""Minus the ELBO's Hessian in the global locations, as one operator.

Linear response inverts it, and sandwiches and score tests multiply it with the subjects' scores. It is the data's part,
from `data_information`, plus the priors'.

A *long vector* has an entry for each location but the priors' scales: the family's f, then the coefficients.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.louis import RowDerivatives, data_information, output_spans
from fmvi.inference.objective.shrinkage import tree_information
from fmvi.linalg.dense import block_diagonal
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.products import times_grams
from fmvi.model.exponential_family import moved_to
from fmvi.model.sites import n_locations, positions_of
from fmvi.model.specification import Specification
from fmvi.posteriors.blocks import block_positions

CHUNK_VALUES = 1 << 22  # of the rows, at a time


class Information:
    """The operator at the factors q, which are on the CPU. Making it takes one pass over the rows, on any `device`.

    Args:
        keep_rows: keep each row's scores and curvature. A guide in blocks always does, since it forms no whole matrix.
        lost: as for `data_information`.

    Attributes:
        positions: of each site's entries among the locations.
        size: the length of a long vector.
    """

    def __init__(
        self,
        specification: Specification,
        q: Factors,
        rows: Rows,
        device: torch.device | None = None,
        keep_rows: bool = False,
        lost: float = 1.0,
    ) -> None:
        self.specification = specification
        self.predictors = specification.predictors
        self.q = q
        self.rows = rows
        self.device = device
        keep_rows = keep_rows or specification.in_blocks
        self.data = data_information(specification, moved_to(q, device or "cpu"), rows, keep_rows, lost)
        self.n_family = len(self.data.family)
        self.size = sum(self.data.between.shape)
        self.positions = positions_of({site: factor.mean.shape for site, factor in q.items()})

    @property
    def by_row(self) -> RowDerivatives:
        """Each row's scores and curvature."""
        assert self.data.by_row is not None
        return self.data.by_row

    def vector(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return a long vector from some predictors' values for their coefficients. The rest is 0."""
        vector = self.data.family.new_zeros(self.size)
        for name, own in values.items():
            vector[self.positions[self.predictors[name].site]] = own
        return vector

    @cached_property
    def coefficients(self) -> Tensor:
        """The long vector of the coefficients' means."""
        return self.vector({name: self.q[each.site].mean for name, each in self.predictors.items()})

    @cached_property
    def precision(self) -> Tensor:
        """The long vector of the precision that their priors' trees give them."""
        return self.precision_under(self.q)

    def precision_under(self, q: Factors) -> Tensor:
        """Return that precision at other learned scales."""
        predictors = self.predictors.items()
        return self.vector({name: each.tree.column_precision(q[each.scale_site].mean) for name, each in predictors})

    def fixed_prior(self, positions: Tensor) -> Tensor:
        """Return the information in all priors but the trees, and in any edit, (…, K, K), at positions (…, K)."""
        loadings, weights = self._stated
        return self._family_prior[positions].diag_embed() + loadings[positions] * weights @ loadings[positions].mT

    def data_matrix(self, positions: Tensor, grams: Tensor | None = None) -> Tensor:
        """Return the data's information, (K, K), in the family's locations and then some coefficients.

        Args:
            grams: its part among those coefficients, which a guide in blocks has not formed.
        """
        family, between, coefficients, _ = self.data
        kept = positions[self.n_family :] - self.n_family
        if grams is None:
            assert coefficients is not None
            grams = coefficients[kept][:, kept]
        return torch.cat([torch.cat([family, between[:, kept]], dim=1), torch.cat([between[:, kept].T, grams], dim=1)])

    def matrix(self) -> Tensor:
        """Return the whole operator, with the priors' scales after the other locations. It must not be in blocks."""
        everything = torch.arange(self.size, device="cpu")
        matrix = self.data_matrix(everything) + self.fixed_prior(everything)
        matrix = torch.nn.functional.pad(matrix, (0, n_locations(self.q) - self.size) * 2)
        for predictor in self.predictors.values():
            sites = predictor.site, predictor.scale_site
            index = torch.from_numpy(np.append(*(self.positions[site] for site in sites)))
            matrix[index[:, None], index] += tree_information(predictor.tree, *(self.q[site] for site in sites))
        return matrix

    def data_times(self, vectors: Tensor) -> Tensor:
        """Return the product of the data's information with long vectors, (S, size), from the rows' own curvature."""
        family, between, _, _ = self.data
        predictors = self.specification.row_predictors.values()
        products = times_grams(
            [each.role.columns(self.rows) for each in predictors],
            self.by_row.information,
            [vectors[:, self.positions[each.site]] for each in predictors],
        )
        product = self.total([torch.cat([each.flatten(1) for each in products], dim=1)])
        first, rest = vectors.split(between.shape, dim=1)
        return torch.cat([first @ family + rest @ between.T, product + first @ between], dim=1)

    def times(self, vectors: Tensor) -> Tensor:
        """Return the operator's product with long vectors, while the priors' scales are held."""
        loadings, weights = self._stated
        of_stated = vectors @ loadings * weights @ loadings.T
        return self.data_times(vectors) + vectors * (self.precision + self._family_prior) + of_stated

    @cached_property
    def diagonal_blocks(self) -> list[tuple[Tensor, Tensor]]:
        """Its runs of diagonal blocks, (count, K, K), each after their positions, (count, K).

        The family's block is first. The others follow the guide's, each with all of its predictor's outputs.
        """
        runs = [(torch.arange(self.n_family, device="cpu")[None], self.data.family[None])]
        for name, outputs in output_spans(self.specification).items():
            predictor = self.predictors[name]
            if not predictor.count:
                continue
            beta = self.q[predictor.site]
            x = predictor.role.columns(self.rows)
            weights = self.by_row.information[:, outputs, outputs].flatten(1)
            chunks = (beta.grams(x[rows].to(weights), weights[rows].T) for rows in self.chunks(dense_part(x).shape[1]))
            grams = self.total(chunks).reshape(predictor.count, predictor.count, -1)
            for places, run in zip(block_positions(self.q, [predictor.site]), beta.blocks.matrices(grams), strict=True):
                runs.append((places, run.permute(2, 0, 3, 1, 4).reshape(*places.shape, -1)))
        return [(places, run + self.fixed_prior(places) + self.precision[places].diag_embed()) for places, run in runs]

    def chunks(self, width: int) -> list[slice]:
        """Return spans of this process's rows, for work that takes `width` values a row."""
        size = max(CHUNK_VALUES // max(width, 1), 512)
        return [slice(start, start + size) for start in range(0, len(self.rows), size)]

    def total(self, parts: Iterable[Tensor]) -> Tensor:
        """Add up some sums over this process's rows, and then over the processes."""
        return self.rows.processes.add_up([sum(parts)])[0]

    @cached_property
    def _family_prior(self) -> Tensor:
        """The long vector of the information in the priors of the family's sites, which is diagonal."""
        priors = self.specification.priors.items()
        diagonal = torch.cat([self.q[site].prior_information(prior).diagonal() for site, prior in priors])
        return torch.nn.functional.pad(diagonal, (0, self.size - len(diagonal)))

    @cached_property
    def _stated(self) -> tuple[Tensor, Tensor]:
        """A and w, for which A diag(w) A' is the information in the elicited priors and in any edited program."""
        loadings = self._elicited()
        weights = loadings.new_ones(loadings.shape[1])
        if self.specification.edit is None:
            return loadings, weights
        positions, information = self.specification.edit.information(self.q)
        values, vectors = torch.linalg.eigh(information)
        placed = vectors.new_zeros((self.size, len(values))).index_copy(0, positions, vectors)
        return torch.cat([loadings, placed], dim=1), torch.cat([weights, values])

    def _elicited(self) -> Tensor:
        """Return A, (size, combinations), for which AA' is the information in the elicited priors."""
        columns = self.data.family.new_zeros((self.size, 0))
        for predictor in self.predictors.values():
            if predictor.elicited is not None:
                blocks = predictor.elicited.contrasts.T * predictor.elicited.precisions.sqrt()[:, None]
                loadings = block_diagonal(blocks)
                placed = loadings.new_zeros((self.size, loadings.shape[1]))
                placed[self.positions[predictor.site].ravel()] = loadings
                columns = torch.cat([columns, placed], dim=1)
        return columns
