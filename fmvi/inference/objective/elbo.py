"""The ELBO and its natural gradient in closed form, from sums over subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import selected, where_factors, where_fits
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components import updates_for
from fmvi.inference.objective.predictors import Coupling, PredictorUpdate, predictor_kl
from fmvi.inference.objective.sums import PassSettings, Sums, sum_rows
from fmvi.linalg.products import full_precision
from fmvi.model.specification import Specification

# The fewest rows of a minibatch that give the gate's curvature: in all, and for each column.
CURVATURE_ROWS, CURVATURE_ROWS_A_COLUMN = 4096, 64


@dataclass(frozen=True)
class Elbo:
    """The ELBO at the factors q, with each q(class) at its best, and the steps that raise it.

    q may be several fits `side_by_side`, unless it is in blocks. Then all that is here has their leading axis, and
    `elbo[k]` is one fit's.

    Attributes:
        sums: over the subjects, and scaled up to the whole sample.
        rows: what was summed over.
        couplings: for each predictor in blocks, by name, what ties the blocks' means together.
    """

    specification: Specification
    q: Factors
    sums: Sums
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
        q = _same_in_all_processes(q, rows.processes)
        specification = specification.to(q["beta"].mean.device)
        stride = _curvature_stride(specification, rows, first_order) if curvature is None else 0
        settings = PassSettings(dtype or q["beta"].product_dtype(rows.x), first_order, stride)
        sums, by_row = sum_rows(specification, q, rows, settings, weights)
        if len(rows) != rows.n_total:
            sums = sums.map(lambda value: value * (rows.n_total / len(rows)))
        if rows.processes.size > 1:
            totals = iter(rows.processes.add_up(sums.tensors()))
            sums = sums.map(lambda _: next(totals))
        if curvature is not None:
            sums.predictors["beta"] = sums.predictors["beta"]._replace(curvature=curvature)
        if first_order:
            sums.parts[..., 1] -= q["beta"].trace_with(sums.predictors["beta"].curvature) / 2
        predictors = specification.predictors
        couplings = {name: Coupling(rows, predictors[name].role.columns(rows), h) for name, h in by_row.items()}
        elbo = cls(specification, q, sums, rows, couplings)
        return elbo if specification.edit is None else specification.edit.added_to(elbo)

    def __getitem__(self, fits: Any) -> "Elbo":
        sums = self.sums.map(lambda value: value[fits])
        return replace(self, specification=self.specification.of_fits(fits), q=selected(self.q, fits), sums=sums)

    def where(self, mask: Tensor, other: "Elbo") -> "Elbo":
        """Return this ELBO for the fits in a mask, (fits,), and the other for the rest."""
        sums = self.sums.map(partial(where_fits, mask), other.sums)
        return replace(self, q=where_factors(mask, self.q, other.q), sums=sums)

    @property
    def shape(self) -> torch.Size:
        """(fits,), or () for a single fit."""
        return self.sums.parts.shape[:-1]

    @property
    def gate_curvature(self) -> Tensor:
        """The data's X' diag(h) X in the gate, (…, L − 1, P, P), or its blocks."""
        return self.sums.predictors["beta"].curvature

    @property
    def is_exact(self) -> bool:
        """Whether it was evaluated on the whole sample, and not on a minibatch."""
        return len(self.rows) == self.rows.n_total

    @cached_property
    def parts(self) -> dict[str, Tensor]:
        """The terms that add up to the ELBO, in nats."""
        response, gate, entropy = self.sums.parts.unbind(-1)
        *of_slopes, of_gate = [predictor_kl(predictor, self.q) for predictor in self.specification.predictors.values()]
        return {
            "response": response,
            "gate": gate,
            "class_entropy": entropy,
            "minus_kl_components": -sum(of_slopes, updates_for(self.specification).kl(self.q)),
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
        """The ELBO of a single fit, in nats."""
        return float(self.values)

    @cached_property
    def class_sizes(self) -> np.ndarray:
        """Σ r, (…, L), the same in all processes."""
        return self.rows.processes.agree(self.sums.class_sizes.detach()).cpu().numpy()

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
        return self._merged(self._family_targets, lambda update: update.settled_targets(sweeps, self._family_targets))

    def with_spreads_of_larger_sample(self, ratio: float) -> Factors:
        """Return q with its means, and with the spreads that `ratio` times as many such subjects would give."""
        sums = self.sums.map(lambda value: value * ratio)._replace(edit=self.sums.edit)  # an edit does not grow with n
        targets = replace(self, sums=sums).targets
        return {
            site: factor.from_coordinates(factor.coordinates()[0], targets[site].coordinates()[1])
            for site, factor in self.q.items()
        }

    @cached_property
    def _family_targets(self) -> Factors:
        return updates_for(self.specification).targets(self.q, self.sums.responses)

    @cached_property
    def _updates(self) -> list[PredictorUpdate]:
        return [
            PredictorUpdate(predictor, self.q, self.sums.predictors[predictor.site], self.couplings.get(name))
            for name, predictor in self.specification.predictors.items()
        ]

    def _merged(self, of_family: Factors, of_predictor: Callable[[PredictorUpdate], Factors]) -> Factors:
        """Return the components' entries and each predictor's together, in the order of q's sites."""
        merged = self.q | of_family
        for update in self._updates:
            merged |= of_predictor(update)
        return merged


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


def _same_in_all_processes(q: Factors, processes: ProcessGroup) -> Factors:
    if processes is SINGLE_PROCESS:
        return q
    tensors = iter(processes.synchronise([tensor for factor in q.values() for tensor in factor.tensors().values()]))
    return {site: factor.map(lambda _: next(tensors)) for site, factor in q.items()}
