"""What the two ways of training share."""

from typing import Any

from lightning.pytorch import LightningModule

from fmvi.model.rows import Rows
from fmvi.trainers.batches import Batches


class ElboModule(LightningModule):
    """Raises an ELBO over batches, and keeps a record of each step.

    Attributes:
        history: for each step, the estimate of the whole sample's bound before it, and how it was taken.
        limits: Lightning's options that end a run which does not converge.
        steps_a_report: the fewest steps between two logs, or two checks on held-out data.
    """

    limits: dict[str, int]
    steps_a_report: int

    def __init__(self, batches: Batches) -> None:
        super().__init__()
        self.batches = batches
        self.history: list[dict[str, Any]] = []

    def train_dataloader(self) -> Batches:
        return self.batches

    def record(self, batch: Rows, elbo: float, step_size: float) -> None:
        """Add a step to the history."""
        self.history.append(
            {
                "step": len(self.history),
                "epoch": self.current_epoch,
                "batch_size": len(batch),
                "step_size": step_size,
                "elbo": elbo,
            }
        )
