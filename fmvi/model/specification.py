"""A model made concrete for one sample: what the Pyro programs and every engine are built from."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fmvi._utils.advice import Diagnostic
from fmvi.linalg.quadrature import Rule
from fmvi.model.families import Family
from fmvi.model.links import Link
from fmvi.model.predictor import LinearPredictor


@dataclass(frozen=True)
class Specification:
    """The family, the link and the linear predictors, with the quadrature rule that defines the ELBO.

    Attributes:
        regression: what shifts the components' means, if anything does.
        ordered: whether the classes are told apart by the order of their means, and not by labels or priors.
        coarse: whether there are so many subjects that the gate's linear predictors have little variance.
        in_blocks: whether the gate's coefficients get a block-diagonal covariance, in place of a full one.
        n_groups: how many groups the subjects are in, if they have any.
        sample_warnings: what looked doubtful in the data, before any fitting.
        has_slips: whether some of those are of wild values.
    """

    family: Family
    link: Link
    gate: LinearPredictor
    regression: LinearPredictor | None
    rule: Rule
    ordered: bool = True
    coarse: bool = False
    in_blocks: bool = False
    n_groups: int | None = None
    sample_warnings: tuple[Diagnostic, ...] = ()
    has_slips: bool = False

    @property
    def predictors(self) -> list[LinearPredictor]:
        """The regression if there is one, then the gate."""
        return [self.gate] if self.regression is None else [self.regression, self.gate]

    @property
    def n_gates(self) -> int:
        """L − 1, the number of linear predictors in the gate."""
        return self.gate.count

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self.gate.tree.precision.device

    @cached_property
    def rule_tensors(self) -> list[Tensor]:
        """The quadrature rule's nodes and weights, on the device."""
        return [torch.tensor(array, device=self.device) for array in self.rule]

    def to(self, device: torch.device) -> "Specification":
        """Return the specification with its tensors on a device. They are copied there only once."""
        if device != self.device and device not in self._copies:
            gate, regression = self.gate.to(device), self.regression and self.regression.to(device)
            self._copies[device] = replace(self, family=self.family.to(device), gate=gate, regression=regression)
        return self._copies.get(device, self)

    @cached_property
    def _copies(self) -> dict[torch.device, "Specification"]:
        return {}
