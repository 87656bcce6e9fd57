"""What the two ways of training share."""

from typing import Any

import pandas as pd
from lightning.pytorch import LightningModule
from torch import Tensor

from fmvi.model.rows import Rows
from fmvi.trainers.batches import Batches


class ElboModule(LightningModule):
    """Raises an ELBO over batches, and keeps a record of each step.

    Attributes:
        history: for each step, the estimate of the whole sample's bound before it, and how it was taken.
        limits: Lightning's options that end a run which does not converge.
        steps_a_report: the fewest steps between two logs, or two checks on held-out data.
        shares_work: whether it can train in several processes.
    """

    limits: dict[str, int]
    steps_a_report: int
    shares_work = False
    batches: Batches

    def __init__(self) -> None:
        super().__init__()
        self.history: list[dict[str, Any]] = []

    def train_dataloader(self) -> Batches:
        return self.batches

    def record(self, batch: Rows, elbo: float | Tensor, step_size: float) -> None:
        """Add a step to the history. The bound may stay on its device until it is read."""
        batches, step = self.batches, len(self.history)
        size = len(batch) if batch._team.size == 1 else round(batches.share_of(batch) * batches.n_rows)
        self.history.append(
            {"step": step, "epoch": batches.epoch_of(step), "batch_size": size, "step_size": step_size, "elbo": elbo}
        )

    def history_table(self) -> pd.DataFrame:
        """Return a row for each step."""
        return pd.DataFrame([step | {"elbo": float(step["elbo"])} for step in self.history])
