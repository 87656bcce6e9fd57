"""The processes of Lightning's DDP, as a `Team`."""

import torch
import torch.distributed
from lightning.pytorch import Trainer
from torch import Tensor

from fmvi.team import ALONE, Team, Value


class DistributedTeam(Team):
    """Exchanges values through the process group that Lightning has set up."""

    def __init__(self, trainer: Trainer) -> None:
        self.rank, self.size = trainer.global_rank, trainer.world_size
        self._device = trainer.strategy.root_device

    def gather(self, value: Value) -> list[Value]:
        values = [value] * self.size
        torch.distributed.all_gather_object(values, value)
        return values

    def add_up(self, tensors: list[Tensor]) -> list[Tensor]:
        flat = torch.cat([tensor.flatten() for tensor in tensors]).to(self._device)
        torch.distributed.all_reduce(flat)
        sums = flat.split([tensor.numel() for tensor in tensors])
        return [total.view(tensor.shape).to(tensor.device) for total, tensor in zip(sums, tensors, strict=True)]


def team_of(trainer: Trainer) -> Team:
    """Return the processes of a running trainer."""
    return ALONE if trainer.world_size == 1 else DistributedTeam(trainer)
