"""Linear response for a guide in blocks, from Hessian-vector products alone.

The prior's scales are eliminated exactly. What is left, in the family's sites and the coefficients, is whitened by its
diagonal blocks. Lanczos's method then gives draws from its inverse, and that inverse's columns for the sites that are
not in blocks. A block's covariance is its exact one given the rest, plus the spread of its mean given each draw.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.advice import Diagnostic
from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.information import data_information, family_information, output_spans
from fmvi.inference.covariance.linear_response import no_response, scales_held
from fmvi.inference.covariance.scale_response import ScaleResponse
from fmvi.linalg.dense import cholesky, double, identity_like
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.lanczos import times_power
from fmvi.model.predictor import LinearPredictor
from fmvi.model.sites import n_locations, spans, without_scales
from fmvi.model.specification import Specification
from fmvi.posteriors.blocks import N_DRAWS, BlockPosterior, block_positions, with_variances_of

CHUNK_VALUES = 1 << 21  # of the rows, at a time
LANCZOS_VALUES = 1 << 19  # of the vectors, at a time: the method keeps a copy for each of its steps

Scales = dict[str, list[ScaleResponse]]  # by predictor, one for each output


@torch.no_grad()
def block_response(specification: Specification, q: Factors, rows: Rows) -> tuple[BlockPosterior, Diagnostic | None]:
    """Return the posterior with honest spreads, and what went wrong if anything did."""
    information = Information(specification, q, rows)
    scales = {
        name: [ScaleResponse(each.tree, q[each.site], q[each.scale_site], cls) for cls in range(each.count)]
        for name, each in information.predictors.items()
        if each.tree.n_nodes
    }
    is_sound = all(scale.is_sound for own in scales.values() for scale in own)
    if is_sound and (posterior := _inverted(information, scales)) is not None:
        return posterior, None
    if scales and (posterior := _inverted(information, {})) is not None:
        return posterior, scales_held()
    return BlockPosterior(specification.family, specification.link, q), no_response()


class Information:
    """Minus the ELBO's Hessian in the family's f locations and the C coefficients. Vectors are (S, f + C)."""

    def __init__(self, specification: Specification, q: Factors, rows: Rows) -> None:
        self.specification, self.q, self._rows, self._spans = specification, q, rows, spans(q)
        self.predictors = {name: each for name, each in specification.predictors.items() if each.count}
        self._data = data_information(specification, q, rows, keep_rows=True)
        size = n_locations(specification.priors)
        self._of_family = family_information(specification, q)[:size, :size]

    def times(self, vectors: Tensor, scales: Scales) -> Tensor:
        """Return its product with vectors, after these scales have responded."""
        product, f = self._data.times(self.specification, self._rows, vectors), len(self._of_family)
        product[:, :f] += vectors[:, :f] @ self._of_family
        for name, predictor in self.predictors.items():
            own, image = self._coefficients(predictor, vectors), self._coefficients(predictor, product)
            image += self._prior(predictor) * own
            if predictor.elicited is not None:
                image += predictor.elicited.times_quadratic(own)
            for cls, scale in enumerate(scales.get(name, [])):
                image[:, cls] -= scale.times(own[:, cls])
        return product

    def diagonal_blocks(self, scales: Scales) -> list[Tensor]:
        """Return the family's block, (1, f, f), then each run of blocks with all its predictor's outputs together."""
        f = len(self._of_family)
        runs = [(self._data.family[:f, :f] + self._of_family)[None]]
        for name, predictor in self.predictors.items():
            blocks, n_outputs, start = self.q[predictor.site].blocks, predictor.count, 0
            grams, priors = blocks.matrices(self._grams(name)), blocks.vectors(self._prior(predictor))
            for run, prior, (count, width) in zip(grams, priors, blocks.runs, strict=True):
                for cls in range(n_outputs):
                    run[cls, cls] += prior[cls].diag_embed()
                for cls, scale in enumerate(scales.get(name, [])):
                    run[cls, cls] -= scale.diagonal_blocks(start, count, width)
                runs.append(run.permute(2, 0, 3, 1, 4).reshape(count, n_outputs * width, n_outputs * width))
                start += count * width
        return runs

    def split(self, vectors: Tensor) -> list[Tensor]:
        """Return a part for each of the `diagonal_blocks`, (count, size, S)."""
        return [vectors.T[places] for places in self._places]

    def join(self, parts: list[Tensor]) -> Tensor:
        """Invert `split`."""
        vectors = parts[0].new_empty((sum(places.numel() for places in self._places), parts[0].shape[2]))
        for places, part in zip(self._places, parts, strict=True):
            vectors[places] = part
        return vectors.T.contiguous()

    @cached_property
    def _places(self) -> list[Tensor]:
        sites = [predictor.site for predictor in self.predictors.values()]
        return [torch.arange(len(self._of_family), device="cpu")[None], *block_positions(self.q, sites)]

    def _grams(self, name: str) -> Tensor:
        """Return the blocks of the data's and the elicited information, for each pair of a predictor's outputs."""
        assert self._data.by_row is not None
        if (predictor := self.predictors[name]).role.is_by_visit:
            span, shape = self._spans[predictor.site], (predictor.count, predictor.width)
            return self._data.family[span, span].reshape(*shape, *shape).transpose(1, 2).flatten(2).clone()
        own = output_spans(self.specification)[name]
        beta, x, weights = self.q[predictor.site], predictor.role.columns(self._rows), self._data.by_row.information
        size = max(CHUNK_VALUES // max(dense_part(x).shape[1], 1), 256)
        chunks = (
            beta.grams(x[start : start + size].to(w), w[:, own, own].flatten(1).T)
            for start, w in zip(range(0, len(x), size), weights.split(size), strict=True)
        )
        grams = self._rows.processes.add_up([sum(chunks)])[0].reshape(predictor.count, predictor.count, -1)
        if (elicited := predictor.elicited) is not None:
            outputs = range(predictor.count)
            grams[outputs, outputs] += beta.grams(elicited.contrasts, elicited.precisions).flatten(1)
        return grams

    def _coefficients(self, predictor: LinearPredictor, vectors: Tensor) -> Tensor:
        return vectors[:, self._spans[predictor.site]].unflatten(1, (predictor.count, predictor.width))

    def _prior(self, predictor: LinearPredictor) -> Tensor:
        return predictor.tree.column_precision(self.q[predictor.scale_site].mean)


def _inverted(information: Information, scales: Scales) -> BlockPosterior | None:
    factorised = [*map(torch.linalg.cholesky_ex, information.diagonal_blocks(scales))]
    if any(failed.any() for _, failed in factorised):
        return None
    # U, for which UU' is the inverse of a diagonal block
    units = [torch.linalg.solve_triangular(r.mT, identity_like(r), upper=True) for r, _ in factorised]

    def by_blocks(matrices: list[Tensor], vectors: Tensor) -> Tensor:
        return information.join([a @ b for a, b in zip(matrices, information.split(vectors), strict=True)])

    def whitened(vectors: Tensor) -> Tensor:
        return by_blocks([unit.mT for unit in units], information.times(by_blocks(units, vectors), scales))

    q, specification = information.q, information.specification
    n_whole = 1 + sum(not predictor.in_blocks for predictor in information.predictors.values())
    head, size = torch.block_diag(*(unit[0] for unit in units[:n_whole])), n_locations(without_scales(q))
    k, at_a_time = len(head), max(LANCZOS_VALUES // size, 8)
    vectors = torch.empty((k + N_DRAWS, size), dtype=torch.float64, device="cpu")
    vectors[:k], powers = double(np.eye(k, size)), double([-1.0] * k + [-0.5] * N_DRAWS)
    vectors[k:].normal_(generator=torch.Generator().manual_seed(0))
    for some, own in zip(vectors.split(at_a_time), powers.split(at_a_time), strict=True):
        if (image := times_power(whitened, some, own)) is None:
            return None
        some.copy_(image)
    covariance = head @ vectors[:k, :k] @ head.T
    covariance = (covariance + covariance.T) / 2
    if torch.linalg.cholesky_ex(covariance)[1]:
        return None
    spreads = [unit @ unit.mT for unit in units]
    for draws in vectors[k:].split(at_a_time):
        for spread, means in zip(spreads, information.split(by_blocks(units, draws - whitened(draws))), strict=True):
            spread += means @ means.mT / N_DRAWS
        draws.copy_(by_blocks(units, draws))
    roots = [*map(cholesky, spreads[n_whole:])]
    offsets = with_variances_of(roots, q, vectors[k:])
    return BlockPosterior(specification.family, specification.link, q, covariance, roots, offsets)
