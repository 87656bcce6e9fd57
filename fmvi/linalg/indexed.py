"""A design matrix whose wide terms keep a level for each row, in place of a column for each level."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor


class Dummies(NamedTuple):
    """The w columns of one indexed term. A row has `on` in its level's column, and `off` in the others, both (w,).

    The level w, a reference category, is `off` in every column. The level w + 1, a missing value, is 0 in every column.
    """

    on: Tensor
    off: Tensor

    def times(self, levels: Tensor, vectors: Tensor) -> Tensor:
        """Return x'v, (…, n), for rows with these levels and vectors (…, w)."""
        reference = (vectors @ self.off.to(vectors))[..., None]
        table = [reference + vectors * (self.on - self.off).to(vectors), reference, torch.zeros_like(reference)]
        return torch.cat(table, dim=-1).gather(-1, levels.expand(*vectors.shape[:-1], -1))

    def sums(self, levels: Tensor, weights: Tensor) -> Tensor:
        """Return X'w in float64, (…, w), for weights (…, n)."""
        totals = weights.new_zeros((*weights.shape[:-1], len(self.on) + 2), dtype=torch.float64)
        totals = totals.scatter_add_(-1, levels.expand_as(weights), weights.double())
        on, off = self.on.to(totals), self.off.to(totals)
        return totals[..., :-2] * (on - off) + totals[..., :-1].sum(-1, keepdim=True) * off


class IndexedMatrix:
    """Dense columns, (n, D), and then those of T indexed terms, of which only each row's `levels`, (n, T), are stored.

    Rows are selected and moved as a tensor's are, and `fmvi.linalg.products` multiplies either.
    """

    def __init__(self, dense: Tensor, levels: Tensor, terms: Sequence[Dummies]) -> None:
        self.dense, self.levels, self.terms = dense, levels, terms
        self.shape = len(dense), dense.shape[1] + sum(len(term.on) for term in terms)
        self.dtype, self.device, self.nbytes = dense.dtype, dense.device, dense.nbytes + levels.nbytes
        self.new_ones, self.new_zeros = dense.new_ones, dense.new_zeros

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: slice | Tensor) -> "IndexedMatrix":
        return self._map(lambda part: part[rows])

    def index_select(self, dim: int, rows: Tensor) -> "IndexedMatrix":
        """Return some rows."""
        assert dim == 0
        return self._map(lambda part: part.index_select(0, rows))

    def clone(self) -> "IndexedMatrix":
        """Return a copy."""
        return self._map(torch.clone)

    def contiguous(self) -> "IndexedMatrix":
        """Return the matrix with its rows next to each other in memory."""
        return self._map(Tensor.contiguous)

    def pin_memory(self) -> "IndexedMatrix":
        """Return a copy in pinned memory."""
        return self._map(Tensor.pin_memory)

    def numel(self) -> int:
        """Return the number of values that are stored."""
        return self.dense.numel() + self.levels.numel()

    def to(self, *target: Any, **options: Any) -> "IndexedMatrix":
        """Return the matrix in another dtype, or on another device."""
        dense = self.dense.to(*target, **options)
        return IndexedMatrix(dense, self.levels.to(dense.device), self.terms)

    def double(self) -> "IndexedMatrix":
        """Return the matrix in float64."""
        return self.to(torch.float64)

    def square(self) -> "IndexedMatrix":
        """Return the squares of the entries."""
        return IndexedMatrix(self.dense.square(), self.levels, [Dummies(on**2, off**2) for on, off in self.terms])

    def level_products(self, vectors: Tensor) -> Tensor:
        """Return the indexed terms' part of x'v, (…, n), for vectors (…, P)."""
        pieces = vectors[..., self.dense.shape[1] :].split([len(term.on) for term in self.terms], dim=-1)
        return reduce(torch.add, map(Dummies.times, self.terms, self.levels.T, pieces))

    def level_sums(self, weights: Tensor) -> Tensor:
        """Return the indexed terms' part of X'w in float64, (…, P − D), for weights (…, n)."""
        return torch.cat([term.sums(own, weights) for term, own in zip(self.terms, self.levels.T, strict=True)], dim=-1)

    def _map(self, change: Callable[[Tensor], Tensor]) -> "IndexedMatrix":
        return IndexedMatrix(change(self.dense), change(self.levels), self.terms)


Matrix: TypeAlias = Tensor | IndexedMatrix


def dense_part(x: Matrix) -> Tensor:
    """Return the columns that are stored as they are, (n, D)."""
    return x.dense if isinstance(x, IndexedMatrix) else x


def columns_between(x: Matrix, start: int, stop: int) -> Matrix:
    """Return neighbouring columns, which take in all of the indexed ones or none."""
    dense = dense_part(x)[:, start:stop]
    if isinstance(x, IndexedMatrix) and stop > x.dense.shape[1]:
        return IndexedMatrix(dense, x.levels, x.terms)
    return dense


def with_dense_columns(x: Matrix, span: slice, columns: Tensor) -> Matrix:
    """Return the matrix with some of its dense columns replaced."""
    dense = torch.cat([dense_part(x)[:, : span.start], columns.to(x.dtype), dense_part(x)[:, span.stop :]], dim=1)
    return IndexedMatrix(dense, x.levels, x.terms) if isinstance(x, IndexedMatrix) else dense


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """Return the rows of several matrices, end to end."""
    dense, indexed = torch.cat([*map(dense_part, parts)]), [x for x in parts if isinstance(x, IndexedMatrix)]
    return IndexedMatrix(dense, torch.cat([x.levels for x in indexed]), indexed[0].terms) if indexed else dense
