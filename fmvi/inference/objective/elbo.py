"""The ELBO and its natural gradient in closed form, from sums over subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import expected_gate, selected
from fmvi.guides.factors import Factor, Factors
from fmvi.inference.objective.components import updates_for
from fmvi.inference.objective.components.base import Totals
from fmvi.inference.objective.entry import entry_term
from fmvi.inference.objective.predictors import Coupling, Derivatives, PredictorUpdate, predictor_kl
from fmvi.linalg.indexed import dense_part
from fmvi.linalg.products import full_precision, weighted_sums
from fmvi.model.links.base import ExpectedGate
from fmvi.model.specification import Specification

CHUNK_ROWS = 32768
CHUNK_NODE_VALUES = 1 << 19  # rows × quadrature nodes × classes: a chunk's work stays in the cache
CHUNK_DESIGN_VALUES = 1 << 22
CHUNK_FAMILY_VALUES = 1 << 20
CURVATURE_ROWS, CURVATURE_ROWS_A_COLUMN = 4096, 64
DEVICE_CHUNKS = 16  # a GPU takes this many at once


@dataclass(frozen=True)
class Elbo:
    """The ELBO at the factors q, with each q(class) at its best, and the steps that raise it.

    q may be several fits `side_by_side`, unless it is in blocks. Then all that is here has their leading axis, and
    `elbo[k]` is one fit's.

    Attributes:
        sums: over the subjects, and scaled up to the whole sample. "class_sizes" is Σ r, (L,). "parts" is Σ r E log f,
            Σ r E log p and −Σ r log r. "response" is what the family's updates need, and each predictor has a
            "gradient" and a "curvature" under its site's name.
        rows: what was summed over.
        couplings: for each predictor in blocks, by name, what ties the blocks' means together.
    """

    specification: Specification
    q: Factors
    sums: dict[str, Tensor]
    rows: Rows
    couplings: dict[str, Coupling]

    @classmethod
    @full_precision()
    def at(
        cls,
        specification: Specification,
        q: Factors,
        rows: Rows,
        dtype: torch.dtype | None = None,
        first_order: bool = False,
        curvature: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> "Elbo":
        """Evaluate on the whole sample, or estimate from a minibatch. Under DDP, all processes' rows are summed.

        Args:
            dtype: of the matrix products. Choosing it reads a value from the device.
            first_order: take the gate's variances to first order only, which saves half of the products.
            curvature: a gate's curvature to use in place of the rows' own, which saves the other half.
            weights: (…, n) what each fit multiplies the rows' own weights by. A fold leaves some out with 0.
        """
        q, specification = _same_in_all_processes(q, rows.processes), specification.to(q["beta"].mean.device)
        dtype, predictors = dtype or q["beta"].product_dtype(rows.x), specification.predictors
        stride = _curvature_stride(specification, rows, first_order) if curvature is None else 0
        sums, curvatures = _sums(specification, q, rows, dtype, first_order, stride, weights)
        sums = dict(zip(sums, rows.processes.add_up([*_scaled(sums, rows.n_total / len(rows)).values()]), strict=True))
        if curvature is not None:
            sums["beta curvature"] = curvature
        if first_order:
            sums["parts"][..., 1] -= q["beta"].trace_with(sums["beta curvature"]) / 2
        couplings = {
            name: Coupling(rows, predictors[name].role.columns(rows), torch.cat(kept, dim=1))
            for name, kept in curvatures.items()
        }
        elbo = cls(specification, q, sums, rows, couplings)
        return elbo if specification.edit is None else specification.edit.added_to(elbo)

    def __getitem__(self, fits: Any) -> "Elbo":
        sums = {name: value[fits] for name, value in self.sums.items()}
        return replace(self, specification=self.specification.of_fits(fits), q=selected(self.q, fits), sums=sums)

    def where(self, mask: Tensor, other: "Elbo") -> "Elbo":
        """Return this ELBO for the fits in a mask, (fits,), and the other for the rest."""

        def chosen(ours: Tensor, theirs: Tensor) -> Tensor:
            return torch.where(mask.view(-1, *[1] * (ours.ndim - 1)), ours, theirs)

        def merged(ours: Factor, theirs: Factor) -> Factor:
            tensors = iter(theirs.tensors().values())
            return ours.map(lambda tensor: chosen(tensor, next(tensors)))

        q = {site: merged(factor, other.q[site]) for site, factor in self.q.items()}
        return replace(self, q=q, sums={name: chosen(value, other.sums[name]) for name, value in self.sums.items()})

    @property
    def shape(self) -> torch.Size:
        """That of the leading axis, which one fit lacks."""
        return self.sums["parts"].shape[:-1]

    @property
    def is_exact(self) -> bool:
        """Whether it was evaluated on the whole sample, and not on a minibatch."""
        return len(self.rows) == self.rows.n_total

    @cached_property
    def parts(self) -> dict[str, Tensor]:
        """The terms that add up to the ELBO, in nats."""
        (response, gate, entropy), q, specification = self.sums["parts"].unbind(-1), self.q, self.specification
        *of_slopes, of_gate = [predictor_kl(predictor, q) for predictor in specification.predictors.values()]
        return {
            "response": response,
            "gate": gate,
            "class_entropy": entropy,
            "minus_kl_components": -sum(of_slopes, updates_for(specification).kl(q)),
            "minus_kl_gate": -of_gate,
        }

    @cached_property
    def total(self) -> Tensor:
        """The ELBO in nats, still on the device."""
        return torch.stack([*self.parts.values()]).sum(0)

    @cached_property
    def values(self) -> np.ndarray:
        """Each fit's ELBO in nats, the same in all processes. It is −∞ if the arithmetic failed."""
        values = self.rows.processes.agree(self.total.detach()).cpu().numpy()
        return np.where(np.isfinite(values), values, -np.inf)

    @property
    def value(self) -> float:
        """That of a single fit."""
        return float(self.values)

    @cached_property
    def class_sizes(self) -> np.ndarray:
        """Σ r, (…, L), the same in all processes."""
        return self.rows.processes.agree(self.sums["class_sizes"].detach()).cpu().numpy()

    @cached_property
    def targets(self) -> Factors:
        """Where a natural-gradient step of size 1 takes each factor."""
        return self._merged(self._family_targets, lambda update: update.targets)

    def gradients(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Return the gradient in each factor's two coordinates."""
        of_family = {site: self.q[site].gradient(target) for site, target in self._family_targets.items()}
        return self._merged(of_family, PredictorUpdate.gradients)

    def natural_step(self, size: float) -> Factors:
        """Return q after a natural-gradient step."""
        moved = {site: self.q[site].toward(target, size) for site, target in self._family_targets.items()}
        return self._merged(moved, lambda update: update.natural_step(size))

    def settled_targets(self, sweeps: int) -> Factors:
        """Return `targets` after each predictor's coefficients and scales have adjusted to each other."""
        return self._merged(self._family_targets, lambda update: update.settled_targets(sweeps))

    def with_spreads_of_larger_sample(self, ratio: float) -> Factors:
        """Return q with its means, and with the spreads that `ratio` times as many such subjects would give."""
        targets = replace(self, sums=_scaled(self.sums, ratio)).targets
        return {
            site: f.from_coordinates(f.coordinates()[0], targets[site].coordinates()[1]) for site, f in self.q.items()
        }

    @cached_property
    def _family_targets(self) -> Factors:
        return updates_for(self.specification).targets(self.q, self.sums["response"])

    @cached_property
    def _updates(self) -> list[PredictorUpdate]:
        return [
            PredictorUpdate(
                predictor,
                self.q,
                self.sums[f"{predictor.site} gradient"],
                self.sums[f"{predictor.site} curvature"],
                self.couplings.get(name),
            )
            for name, predictor in self.specification.predictors.items()
        ]

    def _merged(self, of_family: Factors, of_predictor: Callable[[PredictorUpdate], Factors]) -> Factors:
        return self.q | of_family | {site: f for update in self._updates for site, f in of_predictor(update).items()}


@dataclass(frozen=True)
class Objective:
    """The ELBO of one sample, as a function of the factors. The attributes are the arguments of `Elbo.at`."""

    specification: Specification
    rows: Rows
    dtype: torch.dtype | None = None
    first_order: bool = False
    curvature: Tensor | None = None
    weights: Tensor | None = None

    def __call__(self, q: Factors) -> Elbo:
        return Elbo.at(self.specification, q, self.rows, self.dtype, self.first_order, self.curvature, self.weights)

    def __getitem__(self, fits: Any) -> "Objective":
        weights = None if self.weights is None else self.weights[fits]
        return replace(self, specification=self.specification.of_fits(fits), weights=weights)


def _curvature_stride(specification: Specification, rows: Rows, first_order: bool) -> int:
    """Return k, such that every k-th row gives the gate's curvature.

    A large sample's minibatch has its curvature only to set the length of a step, so some of its rows will do.
    """
    if not first_order or len(rows) == rows.n_total or specification.gate.in_blocks:
        return 1
    enough = max(CURVATURE_ROWS, CURVATURE_ROWS_A_COLUMN * specification.gate.width)
    return max(len(rows) // enough, 1)


def _sums(
    specification: Specification,
    q: Factors,
    rows: Rows,
    dtype: torch.dtype,
    first_order: bool,
    stride: int,
    weights: Tensor | None,
) -> tuple[dict[str, Tensor], dict[str, list[Tensor]]]:
    """Return the sums over this process's rows, and each chunk's h for the predictors that are in blocks."""
    n_outputs = max(q["beta"].mean.shape[:-1].numel(), 1)
    node_values = (1 if first_order else len(specification.rule.weights)) * n_outputs
    most_rows = min(CHUNK_ROWS, CHUNK_DESIGN_VALUES // dense_part(rows.x).shape[1])
    size = max(min(most_rows, CHUNK_NODE_VALUES // node_values), 256)
    size = min(size, max(CHUNK_FAMILY_VALUES // (specification.family.cost(rows) * n_outputs), 64))
    curvatures: dict[str, list[Tensor]] = {name: [] for name, own in specification.predictors.items() if own.in_blocks}
    sums: dict[str, Tensor] = {}
    size *= 1 if specification.device.type == "cpu" else DEVICE_CHUNKS
    for number, chunk in enumerate(rows.chunks_on(specification.device, size)):
        chunk = chunk.replace(x=chunk.x.to(dtype))
        if weights is not None:
            chunk = chunk.replace(weights=chunk.weighted(weights.split(size, -1)[number].to(specification.device)))
        own, derivatives = _chunk_sums(specification, q, chunk, first_order, stride)
        sums = {name: value + sums[name] for name, value in own.items()} if sums else own
        for name, kept in curvatures.items():
            kept.append(derivatives[name][1])
    return sums, curvatures


def _chunk_sums(
    specification: Specification, q: Factors, rows: Rows, first_order: bool, stride: int
) -> tuple[dict[str, Tensor], dict[str, Derivatives]]:
    """Return the sums over some rows. Every `stride`-th gives the gate's curvature, and with 0 none does."""
    gate = expected_gate(specification, q, rows.x, at_mean=first_order)
    log_density, statistics = updates_for(specification).evaluate(q, rows)
    # A finite stand-in for log 0 makes 0 × log 0 vanish.
    log_density = rows.restricted(log_density).clamp(min=-1e300)  # (L, …, n)
    log_gate = gate.log_probabilities.double().view_as(log_density)
    log_r = (log_gate + log_density).log_softmax(0)
    r = log_r.exp()
    derivatives: dict[str, Any] = {
        specification.gate.role.name: gate_derivatives(gate, r, rows, first_order and stride > 0)
    }
    r = rows.weighted(r)
    parts = [_inner(r, log_density), _inner(r, log_gate), -_inner(r, log_r)]
    sums = {"class_sizes": r.sum(-1).movedim(0, -1), "parts": torch.stack(parts, dim=-1)}
    sums["response"], of_slopes = statistics(r)
    derivatives |= of_slopes
    at_entry = specification.family.at_entry(rows)
    if at_entry is not None:
        entry = entry_term(specification, q, at_entry, first_order)
        sums["parts"] = sums["parts"] + torch.nn.functional.pad(entry.total[..., None], (0, 2))
        sums["response"] = sums["response"] + entry.of_responses[0]
        for name, added in {specification.gate.role.name: entry.of_gate, **entry.of_responses[1]}.items():
            pair = tuple(map(torch.add, derivatives[name], added))
            derivatives[name] = Totals(*pair) if isinstance(added, Totals) else pair
    for name in [name for name, own in derivatives.items() if isinstance(own, Totals)]:
        site = specification.predictors[name].site
        sums[f"{site} gradient"], sums[f"{site} curvature"] = derivatives.pop(name)
    for name, (g, h) in derivatives.items():
        predictor = specification.predictors[name]
        x = predictor.role.columns(rows)
        if predictor.in_blocks and not predictor.role.is_concave:  # conjugate gradients need a concave surface
            derivatives[name] = g, h.clamp(min=0)
        sums[f"{predictor.site} gradient"] = weighted_sums(x, g)
        if predictor is not specification.gate:
            sums[f"{predictor.site} curvature"] = q[predictor.site].grams(x, h)
        elif stride:
            some = slice(None, None, stride)
            grams = q[predictor.site].grams(x[some], h[..., some])
            sums[f"{predictor.site} curvature"] = grams if stride == 1 else grams * (len(x) / len(x[some]))
    return sums, derivatives


def gate_derivatives(gate: ExpectedGate, r: Tensor, rows: Rows, at_mean: bool) -> Derivatives:
    """Return the gate's weighted g and h, (…, L − 1, n), for responsibilities (L, …, n)."""
    flat = r.flatten(1).to(gate.log_probabilities.dtype)
    g, h = gate.derivatives(flat)
    if at_mean:
        h = gate.curvature(flat)[1].diagonal().T
    g, h = (rows.weighted(each.view(len(g), *r.shape[1:])).movedim(0, -2).to(rows.x.dtype) for each in (g, h))
    return g, h


def _inner(r: Tensor, values: Tensor) -> Tensor:
    """Return each fit's sum of products over the classes and the rows."""
    return r.flatten() @ values.flatten() if r.ndim == 2 else (r * values).sum((0, -1))


def _scaled(sums: dict[str, Tensor], factor: float) -> dict[str, Tensor]:
    return sums if factor == 1 else {name: value * factor for name, value in sums.items()}


def _same_in_all_processes(q: Factors, processes: ProcessGroup) -> Factors:
    if processes is SINGLE_PROCESS:
        return q
    tensors = iter(processes.synchronise([tensor for factor in q.values() for tensor in factor.tensors().values()]))
    return {site: factor.map(lambda _: next(tensors)) for site, factor in q.items()}
