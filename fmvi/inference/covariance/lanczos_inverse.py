"""Invert the information of a guide in blocks, from its products alone.

The prior's scales are eliminated exactly. What is left, in the family's sites and the coefficients, is whitened by its
diagonal blocks. Lanczos's method then gives draws from its inverse, and that inverse's columns for the sites that are
not in blocks. A block's covariance is its exact one given the rest, plus the spread of its mean given each draw.
"""

import numpy as np
import torch
from torch import Tensor

from fmvi.inference.covariance.information import Information
from fmvi.inference.covariance.scale_response import ScaleResponse
from fmvi.linalg.dense import cholesky, double, identity_like
from fmvi.linalg.lanczos import times_power
from fmvi.posteriors.blocks import N_DRAWS, BlockPosterior, with_variances_of

LANCZOS_VALUES = 1 << 19  # of the vectors, at a time: the method keeps a copy for each of its steps


def lanczos_inverse(information: Information, with_scales: bool) -> BlockPosterior | None:
    """Return the posterior whose covariance is the inverse, or None if the operator is not positive definite."""
    scales = ScaleResponse(information) if with_scales else None
    if scales and not scales.is_sound:
        return None
    places = [positions for positions, _ in information.diagonal_blocks]
    units = []  # U, for which UU' is the inverse of a diagonal block
    for positions, blocks in information.diagonal_blocks:
        root, failed = torch.linalg.cholesky_ex(blocks - scales.diagonal_blocks(positions) if scales else blocks)
        if failed.any():
            return None
        units.append(torch.linalg.solve_triangular(root.mT, identity_like(root), upper=True))

    def by_blocks(matrices: list[Tensor], vectors: Tensor) -> Tensor:
        product = vectors.new_empty(vectors.T.shape)
        for positions, run in zip(places, matrices, strict=True):
            product[positions] = run @ vectors.T[positions]
        return product.T.contiguous()

    def whitened(vectors: Tensor) -> Tensor:
        vectors = by_blocks(units, vectors)
        product = information.times(vectors) - (scales.times(vectors) if scales else 0.0)
        return by_blocks([unit.mT for unit in units], product)

    # The first k locations are not in blocks.
    specification = information.specification
    n_whole = 1 + sum(not each.in_blocks for each in specification.row_predictors.values() if each.count)
    head = torch.block_diag(*(unit[0] for unit in units[:n_whole]))
    k = len(head)
    at_a_time = max(LANCZOS_VALUES // information.size, 8)
    vectors = double(np.eye(k + N_DRAWS, information.size))
    vectors[k:].normal_(generator=torch.Generator().manual_seed(0))
    powers = double([-1.0] * k + [-0.5] * N_DRAWS)
    for some, their_powers in zip(vectors.split(at_a_time), powers.split(at_a_time), strict=True):
        image = times_power(whitened, some, their_powers)
        if image is None:
            return None
        some.copy_(image)
    covariance = head @ vectors[:k, :k] @ head.T
    covariance = (covariance + covariance.T) / 2
    if torch.linalg.cholesky_ex(covariance).info:
        return None

    spreads = [unit @ unit.mT for unit in units]
    for draws in vectors[k:].split(at_a_time):
        means = by_blocks(units, draws - whitened(draws)).T
        for positions, spread in zip(places, spreads, strict=True):
            spread += means[positions] @ means[positions].mT / N_DRAWS
        draws.copy_(by_blocks(units, draws))
    roots = [cholesky(spread) for spread in spreads[n_whole:]]
    offsets = with_variances_of(roots, information.q, vectors[k:])
    return BlockPosterior(specification.family, specification.link, information.q, covariance, roots, offsets)
