"""Linear response for a guide in blocks, from Hessian-vector products alone.

The prior's scales are eliminated exactly. What is left, in the components and β, is whitened by its diagonal blocks.
Lanczos's method then gives draws from its inverse, and the components' columns of that. A block's covariance is its
exact one given the rest, plus the spread of its mean given each draw.
"""

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.advice import Diagnostic
from fmvi.design.rows import Rows
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.linear_response import data_information, no_response, scales_held
from fmvi.inference.covariance.scale_response import ScaleResponse
from fmvi.inference.objective.predictors import slope_information
from fmvi.linalg.dense import cholesky, double, identity_like
from fmvi.linalg.lanczos import times_power
from fmvi.linalg.products import times_grams
from fmvi.model.sites import SLOPE, spans
from fmvi.model.specification import Specification
from fmvi.posteriors.blocks import N_DRAWS, BlockPosterior


@torch.no_grad()
def block_response(specification: Specification, q: Factors, rows: Rows) -> tuple[BlockPosterior, Diagnostic | None]:
    """Return the posterior with honest spreads, and what went wrong if anything did."""
    information, tree = Information(specification, q, rows), specification.gate.tree
    scales = [
        ScaleResponse(tree, q["beta"], q["shrinkage"], cls) for cls in range(specification.n_gates * bool(tree.n_nodes))
    ]
    if all(scale.is_sound for scale in scales) and (posterior := _inverted(information, scales)) is not None:
        return posterior, None
    if scales and (posterior := _inverted(information, [])) is not None:
        return posterior, scales_held()
    return BlockPosterior(specification.family, specification.link, q), no_response()


class Information:
    """Minus the ELBO's Hessian in the k components and β. Vectors are (S, k + (L − 1) P)."""

    def __init__(self, specification: Specification, q: Factors, rows: Rows) -> None:
        self.specification, self.q, self._rows = specification, q, rows
        self.beta: BlockFactor = q["beta"]
        self._prior = specification.gate.tree.column_precision(q["shrinkage"].mean)
        data = data_information(
            specification, q, rows, lambda x, w: self.beta.grams(x, w.flatten(0, 1)), keep_rows=True
        )
        assert data.by_row is not None
        self.components, self._between, self._grams = data.components, data.between, data.grams
        self._weights = data.by_row.information
        if specification.regression is not None:
            self.components[spans(q)[SLOPE], spans(q)[SLOPE]] += slope_information(specification.regression, q)

    def times(self, vectors: Tensor, scales: list[ScaleResponse]) -> Tensor:
        """Return its product with vectors, after these scales have responded."""
        first, rest = vectors.split([len(self.components), self.beta.mean.numel()], dim=1)
        gate = rest.unflatten(1, self.beta.mean.shape)
        (product,) = self._rows.processes.add_up([times_grams(self._rows.x, self._weights, gate.contiguous())])
        product += self._prior * gate
        if self.specification.gate.elicited is not None:
            product += self.specification.gate.elicited.times_quadratic(gate)
        for cls, scale in enumerate(scales):
            product[:, cls] -= scale.times(gate[:, cls])
        return torch.cat(
            [first @ self.components + rest @ self._between.T, product.flatten(1) + first @ self._between], 1
        )

    def diagonal_blocks(self, scales: list[ScaleResponse]) -> list[Tensor]:
        """Return each run of β's blocks, with all classes together: (count, (L − 1) width, (L − 1) width)."""
        blocks, n_gates, elicited = self.beta.blocks, len(self._prior), self.specification.gate.elicited
        grams = self._grams.unflatten(0, (n_gates, n_gates)).clone()
        if elicited is not None:
            grams[range(n_gates), range(n_gates)] += self.beta.grams(elicited.contrasts, elicited.precisions)
        runs, start = [], 0
        for run, prior, (count, width) in zip(
            blocks.matrices(grams), blocks.vectors(self._prior), blocks.runs, strict=True
        ):
            for cls in range(n_gates):
                run[cls, cls] += prior[cls].diag_embed() - (
                    scales[cls].diagonal_blocks(start, count, width) if scales else 0
                )
            runs.append(run.permute(2, 0, 3, 1, 4).reshape(count, n_gates * width, n_gates * width))
            start += count * width
        return runs

    def split(self, vectors: Tensor) -> list[Tensor]:
        """Return the components as (1, k, S), and then each run as (count, (L − 1) width, S)."""
        k = len(self.components)
        runs = self.beta.blocks.vectors(vectors[:, k:].unflatten(1, self.beta.mean.shape))
        return [vectors[:, :k].T[None], *(run.permute(2, 1, 3, 0).flatten(1, 2) for run in runs)]

    def join(self, parts: list[Tensor]) -> Tensor:
        """Invert `split`."""
        runs = [part.unflatten(1, (len(self._prior), -1)).permute(3, 1, 0, 2).flatten(2) for part in parts[1:]]
        return torch.cat([parts[0][0].T, torch.cat(runs, dim=2).flatten(1)], dim=1)


def _inverted(information: Information, scales: list[ScaleResponse]) -> BlockPosterior | None:
    factorised = [
        torch.linalg.cholesky_ex(b) for b in (information.components[None], *information.diagonal_blocks(scales))
    ]
    if any(failed.any() for _, failed in factorised):
        return None
    # U, for which UU' is the inverse of a diagonal block
    units = [torch.linalg.solve_triangular(r.mT, identity_like(r), upper=True) for r, _ in factorised]

    def by_blocks(matrices: list[Tensor], vectors: Tensor) -> Tensor:
        return information.join([a @ b for a, b in zip(matrices, information.split(vectors), strict=True)])

    def whitened(vectors: Tensor) -> Tensor:
        return by_blocks([unit.mT for unit in units], information.times(by_blocks(units, vectors), scales))

    k, specification = len(information.components), information.specification
    size = k + information.beta.mean.numel()
    noise = torch.randn((N_DRAWS, size), dtype=torch.float64, device="cpu", generator=torch.Generator().manual_seed(0))
    powers = double([-1.0] * k + [-0.5] * N_DRAWS)
    solved = times_power(whitened, torch.cat([double(np.eye(k, size)), noise]), powers)
    if solved is None:
        return None
    components, draws = units[0][0] @ solved[:k, :k] @ units[0][0].T, solved[k:]
    components = (components + components.T) / 2
    if torch.linalg.cholesky_ex(components)[1]:
        return None
    means = information.split(by_blocks(units, draws - whitened(draws)))
    roots = [cholesky(u @ u.mT + m @ m.mT / N_DRAWS) for u, m in zip(units[1:], means[1:], strict=True)]
    return BlockPosterior(
        specification.family, specification.link, information.q, components, roots, by_blocks(units, draws)
    )
