"""What a Lightning module needs to know of a way to train."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from fmvi.guides.base import Guide
from fmvi.guides.mean_field import mean_field_guide
from fmvi.trainers.batches import Batches
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.inference.optimisation.base import Optimum


class Steps(ABC):
    """A way to raise a module's ELBO: by natural gradients, by autograd, or with networks.

    The module holds the parameters and the history, and calls these methods from Lightning's hooks.

    Attributes:
        limits: Lightning's options that end a run which does not converge.
        steps_a_report: how many steps lie between two entries of the logs.
        is_automatic: whether `take` returns a loss, for Lightning to differentiate and step on.
        moves_batches: whether Lightning must put each batch on the device.
        progress: all that a checkpoint must keep beside the parameters and the optimiser, as plain values and tensors.
    """

    limits: ClassVar[dict[str, int]] = {"max_epochs": 1000}
    steps_a_report: ClassVar[int] = 10
    is_automatic: ClassVar[bool] = False
    moves_batches: ClassVar[bool] = True

    def __init__(self, module: Any) -> None:
        self.module = module
        self.progress: dict[str, Any] = {}

    def make_guide(self) -> Guide:
        """Return a mixture's guide, whose parameters must all exist."""
        return mean_field_guide(self.module.model)

    @abstractmethod
    def make_batches(self) -> Batches:
        """Return this process's batches."""

    @abstractmethod
    def make_optimizer(self) -> torch.optim.Optimizer:
        """Return the optimiser."""

    @abstractmethod
    def take(self, batch: Rows) -> Tensor | None:
        """Take one step, and `record` it in the module."""

    def end_epoch(self) -> None:  # noqa: B027
        """Act on a whole epoch's steps."""

    def end_training(self) -> None:  # noqa: B027
        """Leave the parameters as they are to be kept."""

    def optimum(self) -> Optimum:
        """Return what a mixture's training has reached, checked on the whole sample."""
        raise InputError("This module holds no posterior. Pass it to the to_fit of its problem.")
