"""The data's information in the global locations, from one pass over the rows.

With each q(class) at its best, that is the complete-data information less the variance of the complete-data score
(Louis, 1982). The locations are the family's f, and then each predictor's coefficients, C in all. A row depends on
those only through the predictors' m outputs. The slopes of a predictor by visit count among the family's f.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fmvi._utils.workers import in_parallel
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
SHARED_ROWS, CHUNKS_AT_ONCE = 16384, 8  # that threads take turns at, on the CPU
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


def output_spans(specification: Specification) -> dict[str, slice]:
    """Return each predictor's places among the m outputs."""
    return spans_of_sizes({name: predictor.count for name, predictor in specification.row_predictors.items()})


def _head(specification: Specification, q: Factors) -> Factors:
    """Return the factors of the first f locations."""
    later = [predictor.site for predictor in specification.row_predictors.values()]
    return {site: factor for site, factor in components(q).items() if site not in later}


@torch.no_grad()
@full_precision()
def data_information(
    specification: Specification, q: Factors, rows: Rows, keep_rows: bool = False, lost: float = 1.0
) -> DataInformation:
    """Take one pass over the rows of all processes, on the device of q. The sums come back to the CPU.

    Args:
        lost: the share of the score's variance that is taken off. With 0, the classes count as known.
    """
    beta = q[specification.gate.site]
    specification, predictors = specification.to(beta.mean.device), specification.row_predictors.values()
    counts, n_family = [each.count for each in predictors], n_locations(_head(specification, q))
    values_a_row = (specification.n_gates + 1) * max(
        n_family, sum(counts), len(specification.rule.weights), specification.family.cost(rows)
    )
    width = sum(dense_part(each.role.columns(rows)).shape[1] for each in predictors)
    size = max(min(CHUNK_ROWS, CHUNK_VALUES // values_a_row, 2 * CHUNK_VALUES // width), 64)
    dtype, size = beta.product_dtype(rows.x), min(size, SHARED_ROWS) if specification.device.type == "cpu" else size

    @torch.no_grad()
    def of_chunk(chunk: Rows) -> tuple[list[Tensor], list[Tensor]]:
        chunk = chunk.replace(x=chunk.x.to(dtype).contiguous())
        own, between, observed, scores = chunk_information(specification, q, chunk, lost)
        xs = [dense_part(each.role.columns(chunk)) for each in predictors]
        grams = double(0.0) if specification.in_blocks else paired_grams(xs, counts, observed)
        return [own, between, grams], [
            part.cpu() for part in (*scores(), observed.permute(2, 0, 1))
        ] if keep_rows else []

    sums, kept, chunks = [double(0.0)] * 3, [], rows.chunks_on(specification.device, size)
    at_once = CHUNKS_AT_ONCE if specification.device.type == "cpu" else 1
    while some := [*itertools.islice(chunks, at_once)]:
        for parts, of_rows in in_parallel(of_chunk, some, fewest=2):
            sums = [total + part for total, part in zip(sums, parts, strict=True)]
            kept += [of_rows] * keep_rows
    own, between, grams = (total.cpu() for total in rows.processes.add_up(sums))
    by_row = RowDerivatives(*map(torch.cat, zip(*kept, strict=True))) if kept else None
    return DataInformation(own, between, None if specification.in_blocks else grams, by_row)


def chunk_information(
    specification: Specification, q: Factors, rows: Rows, lost: float = 1.0
) -> tuple[Tensor, Tensor, Tensor, Callable[[], tuple[Tensor, Tensor]]]:
    """Return a chunk's `family` and `between`, its rows' W, (m, m, n), and what gives their two kinds of scores.

    Under delayed entry, the log likelihood is the subjects' own less what it was at their entry, and so is all this.
    """
    *parts, scores = _louis(specification, q, rows, lost)
    at_entry = specification.family.at_entry(rows)
    if at_entry is None:
        return *parts, scores  # type: ignore[return-value]
    *parts_then, scores_then = _louis(specification, q, at_entry, 1.0)
    return *map(torch.sub, parts, parts_then), lambda: tuple(map(torch.sub, scores(), scores_then()))  # type: ignore[return-value]


def _louis(
    specification: Specification, q: Factors, rows: Rows, lost: float
) -> tuple[Tensor, Tensor, Tensor, Callable[[], tuple[Tensor, Tensor]]]:
    dtype, family = rows.x.dtype, specification.family
    # With many rows the gate's variances hardly change the curvature, and cost half of the pass.
    gate = expected_gate(specification, q, rows.x, at_mean=specification.coarse)
    r = (gate.log_probabilities + expected_log_density(specification, q, rows)).softmax(0)
    of_family = updates_for(specification).curvature(q, rows.weighted(r), rows)
    gate_scores, complete = gate.curvature(r.to(dtype))
    # Scores in units of each location's sd stay within float32's range, whatever the units of y. The means' do not.
    sd = independent_covariance(_head(specification, q)).diagonal().sqrt()
    r = r.to(dtype) if of_family.with_means is None else r
    raw = (of_family.scores * sd[:, None, None]).to(r.dtype).clamp(-LARGEST_SCORE, LARGEST_SCORE)
    scores, in_outputs = (s - (r * s).sum(1, keepdim=True) for s in (raw, gate_scores))
    complete, own = rows.weighted(complete.to(r.dtype)), spans(q)[family.ordered_site]
    if of_family.with_means is not None:  # a component's mean moves with its own location
        in_outputs = torch.cat([scores[own] / sd[own, None, None], in_outputs])
        complete = torch.nn.functional.pad(complete, (0, 0, family.n_components, 0, family.n_components, 0))
        complete[own, own] = of_family.with_means[own]
    counted = rows.weighted(r) * lost
    weighted = counted * scores
    between = -(weighted[:, None] * in_outputs).sum(2)
    if of_family.with_means is not None:
        between[:, own] += of_family.with_means * sd[:, None, None]
    xs = {name: predictor.role.columns(rows) for name, predictor in specification.row_predictors.items()}
    sums = [
        weighted_sums(xs[name], between[:, at].to(xs[name].dtype)) for name, at in output_spans(specification).items()
    ]

    def row_scores() -> tuple[Tensor, Tensor]:
        first = rows.weighted((r * raw).sum(1)).T / sd
        of_gate = rows.weighted(gate.derivatives(r.to(dtype))[0]).T
        return first, of_gate if of_family.with_means is None else torch.cat([first[:, own], of_gate], dim=1)

    return (
        of_family.information - (weighted.flatten(1) @ scores.flatten(1).T) / torch.outer(sd, sd),
        torch.cat([each.flatten(1) for each in sums], dim=1) / sd[:, None],
        complete - ((counted * in_outputs)[:, None] * in_outputs).sum(2),
        row_scores,
    )
