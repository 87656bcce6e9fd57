"""A mean field as one unconstrained vector: every site's location, and then every site's spread."""

from collections.abc import Iterable

import torch
from torch import Tensor

from fmvi.guides.factors import Factors


class Coordinates:
    """Turns factors into vectors, (…, D), and back. Any leading axis of fits is kept.

    Args:
        like: factors of the form that it serves, with `n_axes` leading axes of fits.

    Attributes:
        is_log: (D,), 1 for the location of a positive site, which is a logarithm, and otherwise 0.
    """

    def __init__(self, like: Factors, n_axes: int) -> None:
        self._like = like
        locations, spreads = zip(*(factor.tensors().values() for factor in like.values()), strict=True)
        self._shapes = [tensor.shape[n_axes:] for tensor in locations + spreads]
        self._sizes = [shape.numel() for shape in self._shapes]
        flags = [bool(factor.log_power) for factor in like.values()] + [False] * len(like)
        parts = [locations[0].new_full((size,), flag) for size, flag in zip(self._sizes, flags, strict=True)]
        self.is_log = torch.cat(parts)

    def join(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
        """Return the vector of each site's location and spread, or of the gradients in those."""
        locations, spreads = zip(*pairs, strict=True)
        fits = locations[0].shape[: locations[0].ndim - len(self._shapes[0])]
        parts = zip(locations + spreads, self._sizes, strict=True)
        return torch.cat([tensor.reshape(*fits, size) for tensor, size in parts], dim=-1)

    def of(self, q: Factors) -> Tensor:
        """Return the position of some factors."""
        return self.join(q[site].coordinates() for site in self._like)

    def factors(self, position: Tensor) -> Factors:
        """Return the factors at a position."""
        fits = position.shape[:-1]
        pieces = position.split_with_sizes(self._sizes, dim=-1)
        tensors = [piece.view(fits + shape) for piece, shape in zip(pieces, self._shapes, strict=True)]
        spreads = tensors[len(self._like) :]
        return {
            site: like.from_coordinates(location, spread)
            for (site, like), location, spread in zip(self._like.items(), tensors, spreads, strict=False)
        }
