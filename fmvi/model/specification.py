"""A model made concrete for one sample: what the Pyro programs and every engine are built from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fmvi._utils.advice import Diagnostic
from fmvi.linalg.quadrature import Rule
from fmvi.model.exponential_family import Distributions, stacked
from fmvi.model.links import Link
from fmvi.model.predictor import LinearPredictor
from fmvi.model.responses import Responses
from fmvi.model.roles import Gate


@dataclass(frozen=True)
class Specification:
    """The family, the link and the linear predictors, with the quadrature rule that defines the ELBO.

    Attributes:
        family: gives each subject's log likelihood under each class. It is the list of responses.
        predictors: by the names of their roles. There is always a gate, though with one class it has no output.
        ordered: whether the classes are told apart by the order of their means, and not by labels or priors.
        coarse: whether there are so many subjects that the gate's linear predictors have little variance.
        n_groups: how many groups the subjects are in, if they have any.
        sample_warnings: what looked doubtful in the data, before any fitting.
        has_slips: whether some of those are of wild values.
        has_fits: whether its priors have a leading axis of fits.
        edit: what a subclass of the Pyro model adds to the log density, as an `inference.editing.edit.Edit`.
    """

    family: Responses
    link: Link
    predictors: Mapping[str, LinearPredictor]
    rule: Rule
    ordered: bool = True
    coarse: bool = False
    n_groups: int | None = None
    sample_warnings: tuple[Diagnostic, ...] = ()
    has_slips: bool = False
    has_fits: bool = False
    edit: Any = None

    @property
    def priors(self) -> Distributions:
        """The priors of the family's sites."""
        return self.family.priors

    @property
    def row_predictors(self) -> dict[str, LinearPredictor]:
        """The predictors that have one value for each subject and output. The others come first, and are by visit."""
        return {name: each for name, each in self.predictors.items() if not each.role.is_by_visit}

    @property
    def gate(self) -> LinearPredictor:
        """The predictor that the link turns into class probabilities."""
        return self.predictors[Gate.name]

    @property
    def in_blocks(self) -> bool:
        """Whether any predictor's covariance is block-diagonal."""
        return any(predictor.in_blocks for predictor in self.predictors.values())

    def with_predictors(self, *predictors: LinearPredictor) -> "Specification":
        """Return the specification with some predictors replaced."""
        return replace(self, predictors={**self.predictors, **{each.role.name: each for each in predictors}})

    @staticmethod
    def side_by_side(fits: Sequence["Specification"]) -> "Specification":
        """Return models that differ only in the parameters of their priors as one, which `has_fits`."""
        first = fits[0]
        priors = {site: stacked([fit.priors[site] for fit in fits]) for site in first.priors}
        precisions = {
            name: torch.stack([fit.predictors[name].tree.precision.expand(own.count, -1) for fit in fits])
            for name, own in first.predictors.items()
        }
        return first._with_priors(priors, precisions)

    def of_fits(self, fits: Any) -> "Specification":
        """Return the specification of one of its fits, or of some. If it has no such axis, that is itself."""
        if not self.has_fits:
            return self
        priors = {site: prior.map(lambda tensor: tensor[fits]) for site, prior in self.priors.items()}
        return self._with_priors(priors, {name: own.tree.precision[fits] for name, own in self.predictors.items()})

    def _with_priors(self, priors: Distributions, precisions: Mapping[str, Tensor]) -> "Specification":
        predictors = {
            name: replace(own, tree=replace(own.tree, precision=precisions[name]))
            for name, own in self.predictors.items()
        }
        has_fits = precisions[Gate.name].ndim > 2
        return replace(self, family=self.family.with_priors(priors), predictors=predictors, has_fits=has_fits)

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
            predictors = {name: predictor.to(device) for name, predictor in self.predictors.items()}
            self._copies[device] = replace(self, family=self.family.to(device), predictors=predictors)
        return self._copies.get(device, self)

    @cached_property
    def _copies(self) -> dict[torch.device, "Specification"]:
        return {}
