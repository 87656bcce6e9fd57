"""The data's information in the global locations, from one pass over the rows.

With each q(class) at its best, that is the complete-data information less the variance of the complete-data score
(Louis, 1982). The locations are the family's f, and then each predictor's coefficients, C in all. A row depends on
those only through the predictors' m outputs. The slopes of a predictor by visit count among the family's f.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fmvi._utils.workers import over_chunks
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import expected_gate, expected_log_density, independent_covariance
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components import updates_for
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.products import full_precision, paired_grams, weighted_sums
from fmvi.model.sites import components, n_locations, spans, spans_of_sizes
from fmvi.model.specification import Specification

CHUNK_ROWS = 32768
SHARED_ROWS = 16384  # in a chunk on the CPU, where threads take turns at several
CHUNK_VALUES = 1 << 21  # so that a chunk's work stays near the cache
LARGEST_SCORE = 1e30  # only a class that a subject cannot be in gives more


class RowDerivatives(NamedTuple):
    """Each row's weighted scores in the family's locations, (n, f), and the outputs, (n, m), and its W, (n, m, m)."""

    family: Tensor
    scores: Tensor
    information: Tensor


class DataInformation(NamedTuple):
    """What one pass over the rows gives.

    Attributes:
        family: (f, f) the information in the family's locations.
        between: (f, C) that between them and the coefficients.
        coefficients: (C, C) that in the coefficients. It is not formed if any predictor is in blocks.
    """

    family: Tensor
    between: Tensor
    coefficients: Tensor | None
    by_row: RowDerivatives | None


class ChunkInformation(NamedTuple):
    """A chunk's part of `DataInformation`'s `family` and `between`, and then the fields of its `RowDerivatives`."""

    family: Tensor
    between: Tensor
    family_scores: Tensor
    output_scores: Tensor
    curvature: Tensor


def output_spans(specification: Specification) -> dict[str, slice]:
    """Return each predictor's places among the m outputs."""
    return spans_of_sizes({name: predictor.count for name, predictor in specification.row_predictors.items()})


@torch.no_grad()
@full_precision()
def data_information(
    specification: Specification, q: Factors, rows: Rows, keep_rows: bool = False, lost: float = 1.0
) -> DataInformation:
    """Take one pass over the rows of all processes, on the device of q. The sums come back to the CPU.

    Args:
        lost: the share of the score's variance that is taken off. With 0, the classes count as known.
    """
    specification = specification.to(q["beta"].mean.device)
    predictors = specification.row_predictors.values()
    counts = [each.count for each in predictors]
    dtype = q["beta"].product_dtype(rows.x)

    @torch.no_grad()
    def of_chunk(chunk: Rows) -> tuple[list[Tensor], list[Tensor]]:
        chunk = chunk.replace(x=chunk.x.to(dtype).contiguous())
        family, between, *by_row = chunk_information(specification, q, chunk, lost)
        grams = double(0.0)
        if not specification.in_blocks:
            xs = [dense_part(each.role.columns(chunk)) for each in predictors]
            grams = paired_grams(xs, counts, by_row[-1].permute(1, 2, 0))
        return [family, between, grams], [part.cpu() for part in by_row if keep_rows]

    is_cpu = specification.device.type == "cpu"
    widest = max(n_locations(_head(specification, q)), sum(counts), len(specification.rule.weights))
    values_a_row = specification.family.n_classes * max(widest, specification.family.cost(rows))
    n_columns = sum(dense_part(each.role.columns(rows)).shape[1] for each in predictors)
    size = min(SHARED_ROWS if is_cpu else CHUNK_ROWS, CHUNK_VALUES // values_a_row, 2 * CHUNK_VALUES // n_columns)
    chunks = rows.chunks_on(specification.device, max(size, 64))
    sums = [double(0.0)] * 3
    kept = []
    for parts, of_rows in over_chunks(of_chunk, chunks, is_cpu):
        sums = [*map(torch.add, sums, parts)]
        kept.append(of_rows)
    family, between, grams = (total.cpu() for total in rows.processes.add_up(sums))
    by_row = RowDerivatives(*map(torch.cat, zip(*kept, strict=True))) if keep_rows else None
    return DataInformation(family, between, None if specification.in_blocks else grams, by_row)


def chunk_information(specification: Specification, q: Factors, rows: Rows, lost: float = 1.0) -> ChunkInformation:
    """Return some rows' scores and information.

    Under delayed entry, the log likelihood is the subjects' own less what it was at their entry, and so is all this.
    """
    found = _louis(specification, q, rows, lost)
    at_entry = specification.family.at_entry(rows)
    if at_entry is None:
        return found
    return ChunkInformation(*map(torch.sub, found, _louis(specification, q, at_entry, 1.0)))


def _louis(specification: Specification, q: Factors, rows: Rows, lost: float) -> ChunkInformation:
    # With many rows the gate's variances hardly change the curvature, and cost half of the pass.
    gate = expected_gate(specification, q, rows.x, at_mean=specification.coarse)
    r = (gate.log_probabilities + expected_log_density(specification, q, rows)).softmax(0)
    by_class, family, with_means = updates_for(specification).curvature(q, rows.weighted(r), rows)
    gate_by_class, complete = gate.curvature(r.to(rows.x.dtype))
    output_scores = gate.derivatives(r.to(rows.x.dtype))[0]

    # Scores in units of each location's sd stay within float32's range, whatever the units of y. The means' do not.
    sd = independent_covariance(_head(specification, q)).diagonal().sqrt()[:, None, None]
    if with_means is None:
        r = r.to(rows.x.dtype)
    by_class = (by_class * sd).to(r).clamp(-LARGEST_SCORE, LARGEST_SCORE)
    mean_scores = (r * by_class).sum(1, keepdim=True)
    family_scores = (mean_scores / sd)[:, 0]
    # How far each class's score lies from the subject's mean, in the family's locations and in the outputs.
    deviations = by_class - mean_scores
    of_outputs = gate_by_class - (r * gate_by_class).sum(1, keepdim=True)
    complete = rows.weighted(complete.to(r))
    means = spans(q)[specification.family.ordered_site]
    if with_means is not None:  # the components' means are the first outputs, and each moves with its own location
        of_outputs = torch.cat([deviations[means] / sd[means], of_outputs])
        output_scores = torch.cat([family_scores[means], output_scores])
        complete = torch.nn.functional.pad(complete, (0, 0, *(with_means.shape[1], 0) * 2))
        complete[means, means] = with_means[means]

    counted = rows.weighted(r) * lost
    weighted = counted * deviations
    between = -(weighted[:, None] * of_outputs).sum(2)
    if with_means is not None:
        between[:, means] += with_means * sd
    sums = []
    for name, outputs in output_spans(specification).items():
        x = specification.predictors[name].role.columns(rows)
        sums.append(weighted_sums(x, between[:, outputs].to(x.dtype)) / sd)
    return ChunkInformation(
        family - weighted.flatten(1) @ deviations.flatten(1).T / (sd[:, 0] * sd[:, 0, 0]),
        torch.cat([each.flatten(1) for each in sums], dim=1),
        rows.weighted(family_scores).T,
        rows.weighted(output_scores).T,
        (complete - ((counted * of_outputs)[:, None] * of_outputs).sum(2)).permute(2, 0, 1),
    )


def _head(specification: Specification, q: Factors) -> Factors:
    """Return the factors of the first f locations."""
    later = [predictor.site for predictor in specification.row_predictors.values()]
    return {site: factor for site, factor in components(q).items() if site not in later}
