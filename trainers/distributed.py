"""The processes of Lightning's DDP, as a `ProcessGroup`, and the devices and strategies that training supports."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch.distributed
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup, Value
from fmvi.linalg.dense import double, flatten, unflatten

PRECISIONS = ("32-true", "64-true", "bf16-mixed")


class DistributedGroup(ProcessGroup):
    """Exchanges values through the process group that Lightning has set up."""

    def __init__(self, trainer: Trainer) -> None:
        self.rank, self.size = trainer.global_rank, trainer.world_size
        self._device = trainer.strategy.root_device

    def gather(self, value: Value) -> list[Value]:
        values = [value] * self.size
        torch.distributed.all_gather_object(values, value)
        return values

    def add_up(self, tensors: list[Tensor]) -> list[Tensor]:
        return self._exchange(torch.distributed.all_reduce, tensors)

    def total(self, value: Any) -> Any:
        # A float travels as a tensor, which needs no pickle and only one exchange.
        return float(self.add_up([double(value)])[0]) if isinstance(value, float) else super().total(value)

    def largest(self, value: float) -> float:
        most = partial(torch.distributed.all_reduce, op=torch.distributed.ReduceOp.MAX)
        return float(self._exchange(most, [double(value)])[0])

    def agree(self, value: Tensor) -> Tensor:
        return self._exchange(partial(torch.distributed.broadcast, src=0), [value])[0]

    def synchronise(self, tensors: list[Tensor]) -> list[Tensor]:
        # Sums of the bits' two halves are exact, and change with the last bit of any entry.
        checksum = flatten(tensors).detach().view(torch.int32).view(-1, 2).sum(0)
        (extremes,) = self._exchange(
            partial(torch.distributed.all_reduce, op=torch.distributed.ReduceOp.MAX),
            [torch.stack([checksum, -checksum])],
        )
        if extremes.sum(0).any():
            return self._exchange(partial(torch.distributed.broadcast, src=0), tensors)
        return tensors

    def _exchange(self, collective: Callable[[Tensor], object], tensors: list[Tensor]) -> list[Tensor]:
        flat = flatten(tensors).to(self._device)
        collective(flat)
        return [new.to(old.device) for new, old in zip(unflatten(flat, tensors), tensors, strict=True)]


def process_group(trainer: Trainer) -> ProcessGroup:
    """Return the processes of a running trainer."""
    return SINGLE_PROCESS if trainer.world_size == 1 else DistributedGroup(trainer)


def check_trainer(trainer: Trainer) -> None:
    """Raise if the trainer's device, strategy or precision cannot serve."""
    if trainer.strategy.root_device.type == "mps":
        raise InputError("Apple's MPS device has no float64, which the ELBO's sums need. Pass accelerator='cpu'.")
    if not isinstance(trainer.strategy, SingleDeviceStrategy) and type(trainer.strategy) is not DDPStrategy:
        raise InputError("fmvi shares out subjects, not parameters. Use strategy='ddp', 'ddp_spawn' or 'ddp_fork'.")
    if trainer.precision not in PRECISIONS:
        raise InputError(
            f"{Remedy('precision', trainer.precision)} is too coarse for the ELBO. Use one of {PRECISIONS}."
        )
