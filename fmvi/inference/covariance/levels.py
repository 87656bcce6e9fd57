"""Let the coefficients of indexed terms follow the other locations, so that no matrix has a row for each level."""

import torch
from torch import Tensor

from fmvi.design.groups import Index
from fmvi.inference.covariance.information import Information
from fmvi.linalg.conjugate_gradients import solve
from fmvi.linalg.dense import flatten
from fmvi.linalg.indexed import columns_between, dense_part
from fmvi.linalg.products import row_products, times_grams, weighted_sums

TOLERANCE = 1e-8  # of conjugate gradients. What is built on their solutions is off by about that share.


class Levels:
    """The information in the W coefficients of all the indexed terms, with everything else held.

    Attributes:
        positions: (W,) where they are among the locations.
        precision: (W,) of their prior. It is raised where a level's likelihood curves upward, which counts as flat.
    """

    def __init__(self, information: Information, precision: Tensor) -> None:
        rows = information.rows
        self._processes = rows.processes
        self._weights = information.by_row.information
        self._xs = []
        positions = []
        for predictor in information.specification.row_predictors.values():
            x = predictor.role.columns(rows)
            n_dense = dense_part(x).shape[1]
            self._xs.append(columns_between(x, n_dense, predictor.width))
            positions.append(torch.from_numpy(information.positions[predictor.site][:, n_dense:]))
        self._shapes = [each.shape for each in positions]
        self.positions = flatten(positions)
        own = self._weights.diagonal(dim1=1, dim2=2).T.split([count for count, _ in self._shapes])
        squares = [weighted_sums(x.to(w).square(), w) for x, w in zip(self._xs, own, strict=True)]
        diagonal = rows.processes.add_up([flatten(squares)])[0]
        self.precision = precision[self.positions] - diagonal.clamp(max=0)
        self._diagonal = diagonal + self.precision

    def times(self, vectors: Tensor) -> Tensor:
        """Return the data's information times vectors, (S, W)."""
        products = times_grams(self._xs, self._weights, self._split(vectors))
        return self._processes.add_up([torch.cat([each.flatten(1) for each in products], dim=1)])[0]

    def solve(self, vectors: Tensor) -> Tensor:
        """Return the inverse of the whole information times vectors, (S, W)."""
        lengths = (vectors.square() / self._diagonal).sum(1, keepdim=True).sqrt().clamp(min=1e-300)
        return lengths * solve(
            lambda v: self.times(v) + self.precision * v,
            lambda v: v / self._diagonal,
            vectors / lengths,
            self._processes,
            tolerance=TOLERANCE,
        )

    def outputs(self, rows: Index, vectors: Tensor) -> Tensor:
        """Return what vectors of coefficients, (S, W), add to some rows' outputs, (B, m, S)."""
        pairs = zip(self._xs, self._split(vectors), strict=True)
        return torch.cat([row_products(x[rows].double(), own) for x, own in pairs], dim=1).permute(2, 1, 0)

    def _split(self, vectors: Tensor) -> list[Tensor]:
        pieces = vectors.split([shape.numel() for shape in self._shapes], dim=1)
        return [piece.unflatten(1, shape) for piece, shape in zip(pieces, self._shapes, strict=True)]
