"""Float64 tensors, and a Cholesky factorisation that survives rounding."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

DEVICE_JITTER = 1e-5  # about a hundred times float32's rounding


def double(values: Any) -> Tensor:
    """Return a float64 tensor on the CPU, whatever torch's default dtype and device are."""
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def cholesky(precision: Tensor) -> Tensor:
    """Factorise, raising the diagonal a little where rounding on collinear columns has made that necessary."""
    root, failed = torch.linalg.cholesky_ex(precision)

    def raised(jitter: float) -> tuple[Tensor, Tensor]:
        return torch.linalg.cholesky_ex(precision + jitter * precision.diagonal(dim1=-2, dim2=-1).abs().diag_embed())

    if precision.device.type != "cpu":
        # Asking whether it failed would make the host wait, so one fallback is always computed.
        return torch.where(failed[..., None, None] > 0, raised(DEVICE_JITTER)[0], root)
    jitter = 1e-12
    while failed.any() and jitter < 1e3:
        again, failed_again = raised(jitter)
        root, failed = torch.where(failed[..., None, None] > 0, again, root), failed_again * (failed > 0)
        jitter *= 10
    return root


def positive_part(matrices: Tensor, least: float = 0.0) -> Tensor:
    """Return symmetric matrices with their eigenvalues raised to `least`."""

    def raised(some: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(some)
        return (vectors * values.clamp(min=least).unsqueeze(-2)) @ vectors.mT

    if not matrices.is_cpu or matrices.ndim == 2:
        return raised(matrices)
    # Eigenvectors cost ten times this test, but on a device its answer would have to be waited for.
    is_low = torch.linalg.cholesky_ex(matrices - least * identity_like(matrices)).info > 0
    return matrices.index_put((is_low,), raised(matrices[is_low])) if is_low.any() else matrices


def raised_to(matrix: Tensor, least: Tensor) -> Tensor:
    """Return a symmetric matrix that is no less than either, and equals the larger where they have the same axes."""
    return matrix + positive_part(least - matrix)


def identity_like(matrices: Tensor) -> Tensor:
    """Return the identity matrix with the width, dtype and device of these matrices, or of this vector."""
    return matrices.new_ones(matrices.shape[-1]).diag()


def block_diagonal(blocks: Tensor) -> Tensor:
    """Return the matrix with these blocks, (count, rows, columns), on its diagonal. There may be none."""
    return torch.block_diag(blocks.new_zeros((0, 0)), *blocks)


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """Return the tensors' entries as one vector."""
    return torch.cat([tensor.flatten() for tensor in tensors])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Invert `flatten`."""
    pieces = vector.split([tensor.numel() for tensor in like])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, like, strict=True)]
