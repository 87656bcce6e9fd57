"""The ELBO of an edited program: the closed form's, with the edit's term in its value, its gradient and its steps."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import Coefficients
from fmvi.guides.factors import Factors
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.objective.predictors import Coupling, PredictorUpdate
from fmvi.linalg.blocks import Blocks


class EditedElbo(Elbo):
    """An `Elbo` whose `sums` also hold those of its specification's edit.

    The edit acts on coefficients as more data would. Any other factor's target is the one that its whole gradient
    implies.
    """

    @cached_property
    def parts(self) -> dict[str, Tensor]:
        return super().parts | {"edit": self._edit["edit"]}

    @cached_property
    def targets(self) -> Factors:
        return super().targets | self._shifted_targets

    def gradients(self) -> dict[str, tuple[Tensor, Tensor]]:
        gradients = super().gradients()
        for site in self._other_sites:
            by_location, by_spread = self._derivatives(site)
            gradients[site] = gradients[site][0] + by_location, gradients[site][1] + by_spread
        return gradients

    def natural_step(self, size: float) -> Factors:
        moved = {site: self.q[site].toward(target, size) for site, target in self._shifted_targets.items()}
        return super().natural_step(size) | moved

    def settled_targets(self, sweeps: int) -> Factors:
        return super().settled_targets(sweeps) | self._shifted_targets

    @cached_property
    def _updates(self) -> list[PredictorUpdate]:
        updates = super()._updates
        for update in updates:
            if update.predictor.site in self.specification.edit.sites:
                gradient, curvature = self._derivatives(update.predictor.site)
                update.gradient = update.gradient + gradient
                update.curvature = update.curvature + curvature
                update.is_concave = False
                if update.coupling is not None:
                    update.coupling = _EditedCoupling(update.coupling, update.beta.blocks, curvature)  # type: ignore[assignment]
        return updates

    @cached_property
    def _shifted_targets(self) -> Factors:
        gradients = self.gradients() if self._other_sites else {}
        return {site: self.q[site].target(*gradients[site]) for site in self._other_sites}

    @property
    def _edit(self) -> Any:
        return self.sums.edit

    @property
    def _other_sites(self) -> list[str]:
        """The sites that the edit reads, apart from coefficients."""
        return [site for site in self.specification.edit.sites if not isinstance(self.q[site], Coefficients)]

    def _derivatives(self, site: str) -> tuple[Tensor, Tensor]:
        return self._edit[f"{site} edit gradient"], self._edit[f"{site} edit spread"]


class _EditedCoupling(NamedTuple):
    """A `Coupling` with the edit's curvature within each block."""

    of_data: Coupling
    blocks: Blocks
    curvature: Tensor

    @property
    def rows(self) -> Rows:
        return self.of_data.rows

    def times(self, vectors: Tensor) -> Any:
        pairs = zip(self.blocks.matrices(self.curvature), self.blocks.vectors(vectors), strict=True)
        products = [(matrices @ pieces[..., None]).flatten(1) for matrices, pieces in pairs]
        return self.of_data.times(vectors) + torch.cat(products, dim=1)
