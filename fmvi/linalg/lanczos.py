"""Powers of a symmetric matrix that is known only by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

MOST_STEPS = 150
TOLERANCE = 3e-3  # far below the Monte Carlo error of the draws that it makes


def times_power(times: Callable[[Tensor], Tensor], vectors: Tensor, powers: Tensor) -> Tensor | None:
    """Return Aᵖ v for each vector, (S, D), and its power, (S,), or None if A proves not to be positive definite.

    It also gives up if the results have not settled within `MOST_STEPS` products.
    """
    lengths = vectors.norm(dim=1, keepdim=True)
    current, previous = vectors / lengths, torch.zeros_like(vectors)
    basis, diagonal, beside = [], [], [lengths.new_zeros(len(vectors))]
    weights = vectors.new_zeros((len(vectors), 0))
    for _ in range(MOST_STEPS):
        basis.append(current.float())
        image = times(current) - beside[-1][:, None] * previous
        diagonal.append((image * current).sum(1))
        image -= diagonal[-1][:, None] * current
        small = torch.stack(diagonal, 1).diag_embed() + torch.stack(beside, 1)[:, 1:].diag_embed(-1)
        if not small.isfinite().all():
            return None
        values, axes = torch.linalg.eigh(small)
        if values.min() <= 0:
            return None
        earlier, weights = weights, (axes @ (values ** powers[:, None] * axes[:, 0])[..., None])[..., 0]
        change = (weights - torch.nn.functional.pad(earlier, (0, 1))).norm(dim=1) / weights.norm(dim=1)
        if change.max() < TOLERANCE:
            return lengths * sum(weight[:, None] * vector for weight, vector in zip(weights.T, basis, strict=True))
        beside.append(image.norm(dim=1).clamp(min=1e-30))
        # A vector whose space is exhausted goes on in any direction, which then gets no weight.
        image = torch.where(beside[-1][:, None] > 1e-30, image, current.roll(1, 1) * 1e-30)
        current, previous = image / beside[-1][:, None], current
    return None
