"""The pass over the rows: every sum over subjects that the ELBO and its steps need.

It is a function of the model, the factors and the rows, and never reads from the device. Minibatches, chunks and
processes only add its results up. The factors may have a leading axis of fits, and then so has every sum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fmvi._utils.workers import over_chunks
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import expected_gate
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components import updates_for
from fmvi.inference.objective.entry import entry_term
from fmvi.inference.objective.predictors import Derivatives, Totals, predictor_sums
from fmvi.linalg.indexed import dense_part
from fmvi.model.links.base import ExpectedGate
from fmvi.model.specification import Specification

CHUNK_ROWS = 32768
CHUNK_NODE_VALUES = 1 << 19  # rows × quadrature nodes × classes: a chunk's work stays in the cache
CHUNK_DESIGN_VALUES = 1 << 22
CHUNK_FAMILY_VALUES = 1 << 20
DEVICE_CHUNKS = 16  # a GPU takes this many at once
LOG_ZERO = -1e300  # a finite stand-in, with which 0 × log 0 vanishes


class Sums(NamedTuple):
    """Sums over subjects, with each one's responsibilities r at their best.

    Attributes:
        class_sizes: Σ r, (…, L).
        parts: Σ r E log f, Σ r E log p and −Σ r log r, (…, 3).
        responses: what the updates of the components' sites need.
        predictors: each one's, by its site.
        edit: what an edited program adds, which is no sum over subjects.
    """

    class_sizes: Tensor
    parts: Tensor
    responses: Tensor
    predictors: dict[str, Totals]
    edit: dict[str, Tensor] | None = None

    def map(self, change: Callable[..., Tensor], *others: "Sums") -> "Sums":
        """Return the result of a function on each of its tensors, with the same tensor of any other sums."""
        return _mapped(change, self, *others)

    def tensors(self) -> list[Tensor]:
        """Return all of them, in the order that `map` visits them in."""
        found: list[Any] = []
        _mapped(found.append, self)
        return found


class PassSettings(NamedTuple):
    """How a pass treats the gate.

    Attributes:
        dtype: of its matrix products.
        at_mean: take it at its mean, with no variance.
        stride: every so many rows give its curvature. With 0, none does.
    """

    dtype: torch.dtype
    at_mean: bool
    stride: int


def sum_rows(
    specification: Specification, q: Factors, rows: Rows, settings: PassSettings, weights: Tensor | None
) -> tuple[Sums, dict[str, Tensor]]:
    """Return the sums over this process's rows, and every row's h for each predictor that is in blocks, by name."""
    device = specification.device
    size = _chunk_size(specification, q, rows, settings.at_mean)
    is_grad_enabled = torch.is_grad_enabled()  # each thread has its own

    def of_chunk(numbered: tuple[int, Rows]) -> tuple[Sums, dict[str, Tensor]]:
        number, chunk = numbered
        with torch.set_grad_enabled(is_grad_enabled):
            chunk = chunk.replace(x=chunk.x.to(settings.dtype))
            if weights is not None:
                chunk = chunk.replace(weights=chunk.weighted(weights.split(size, -1)[number].to(device)))
            return chunk_sums(specification, q, chunk, settings)

    total: Sums | None = None
    curvatures = []
    for sums, of_rows in over_chunks(of_chunk, enumerate(rows.chunks_on(device, size)), device.type == "cpu"):
        total = sums if total is None else total.map(torch.add, sums)
        curvatures.append(of_rows)
    assert total is not None  # even an empty sample has one chunk
    return total, _mapped(lambda *parts: torch.cat(parts, dim=1), *curvatures)


def chunk_sums(
    specification: Specification, q: Factors, rows: Rows, settings: PassSettings
) -> tuple[Sums, dict[str, Tensor]]:
    """Return what `sum_rows` does, for one chunk of rows that is on the device."""
    gate = expected_gate(specification, q, rows.x, settings.at_mean)
    log_density, statistics = updates_for(specification).evaluate(q, rows)
    log_density = rows.restricted(log_density).clamp(min=LOG_ZERO)  # (L, …, n)
    log_gate = gate.log_probabilities.double().view_as(log_density)
    log_r = (log_gate + log_density).log_softmax(0)
    r = log_r.exp()
    weighted_r = rows.weighted(r)
    parts = torch.linalg.vecdot(weighted_r, torch.stack([log_density, log_gate, -log_r])).sum(1).movedim(0, -1)

    of_sites, of_slopes = statistics(weighted_r)
    of_gate = gate_derivatives(gate, r, rows, settings.at_mean and settings.stride > 0)
    derivatives = {**of_slopes, specification.gate.role.name: of_gate}
    at_entry = specification.family.at_entry(rows)
    if at_entry is not None:
        entry = entry_term(specification, q, at_entry, settings.at_mean)
        parts, of_sites, derivatives = _mapped(torch.add, (parts, of_sites, derivatives), entry)

    totals, curvatures = {}, {}
    for name, predictor in specification.predictors.items():
        found = derivatives[name]
        if predictor.in_blocks:  # conjugate gradients need a concave surface
            h = found[1]
            curvatures[name] = h if predictor.role.is_concave else h.clamp(min=0)
        if not isinstance(found, Totals):  # those of a predictor by visit come already summed
            stride = settings.stride if predictor is specification.gate else 1
            found = predictor_sums(predictor, q, rows, found, stride)
        totals[predictor.site] = found
    return Sums(weighted_r.sum(-1).movedim(0, -1), parts, of_sites, totals), curvatures


def gate_derivatives(gate: ExpectedGate, r: Tensor, rows: Rows, at_mean: bool) -> Derivatives:
    """Return the gate's weighted g and h, (…, L − 1, n), for responsibilities (L, …, n)."""
    flat = r.flatten(1).to(gate.log_probabilities.dtype)
    g, h = gate.derivatives(flat)
    if at_mean:
        h = gate.curvature(flat)[1].diagonal().T
    g, h = (rows.weighted(part.view(len(g), *r.shape[1:])).movedim(0, -2).to(rows.x.dtype) for part in (g, h))
    return g, h


def _chunk_size(specification: Specification, q: Factors, rows: Rows, at_mean: bool) -> int:
    n_outputs = max(q["beta"].mean.shape[:-1].numel(), 1)
    n_nodes = 1 if at_mean else len(specification.rule.weights)
    by_gate = min(CHUNK_DESIGN_VALUES // dense_part(rows.x).shape[1], CHUNK_NODE_VALUES // (n_nodes * n_outputs))
    by_responses = CHUNK_FAMILY_VALUES // (specification.family.cost(rows) * n_outputs)
    size = min(CHUNK_ROWS, max(by_gate, 256), max(by_responses, 64))
    return size if specification.device.type == "cpu" else size * DEVICE_CHUNKS


def _mapped(change: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply a function to the tensors in nested tuples and dicts that have one form."""
    if isinstance(first, Tensor):
        return change(first, *others)
    if isinstance(first, dict):
        return {key: _mapped(change, value, *(other[key] for other in others)) for key, value in first.items()}
    if first is None:
        return None
    values = [_mapped(change, *parts) for parts in zip(first, *others, strict=True)]
    return tuple(values) if type(first) is tuple else type(first)(*values)
