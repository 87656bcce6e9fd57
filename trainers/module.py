"""What all our Lightning modules share: batches, a history, logs, and a clean stop."""

import os
import time
from typing import Any, ClassVar

import pandas as pd
from fmvi.trainers.batches import Batches, Loader
from fmvi.trainers.distributed import check_trainer
from fmvi.trainers.signals import StopSignals
from lightning.pytorch import LightningModule
from torch import Tensor

from fmvi.design.rows import Rows


class ElboModule(LightningModule):
    """Raises an ELBO over batches, and keeps a record of each step.

    Attributes:
        history: for each step, the estimate of the whole sample's ELBO before it, and how it was taken.
        logs_metrics: whether to log. That makes the host wait for the device, so it is off if nothing would read it.
        limits: Lightning's options that end a run which does not converge.
        steps_a_report: the fewest steps between two full logs, or two checks on held-out data.
    """

    limits: ClassVar[dict[str, int]]
    steps_a_report: ClassVar[int]
    batches: Batches
    signals: StopSignals

    def __init__(self) -> None:
        super().__init__()
        self.history: list[dict[str, Any]] = []
        self.logs_metrics, self._maker = True, os.getpid()

    @property
    def is_spawned(self) -> bool:
        """Whether this is a copy, in a process that Lightning has spawned or forked."""
        return os.getpid() != self._maker

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer)
        self.signals = StopSignals()
        self.logs_metrics &= not self.trainer.barebones

    def train_dataloader(self) -> Loader:
        return Loader(self.batches, lambda: len(self.history))

    def on_train_start(self) -> None:
        self.signals.listen()

    def on_train_batch_start(self, batch: Rows, batch_idx: int) -> None:
        self._began = time.perf_counter()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        # After an epoch's last step, validation and the callbacks have their turn first.
        if not self.trainer.is_last_batch:
            self._stop_if_asked()

    def on_train_epoch_start(self) -> None:
        self._stop_if_asked()

    def on_train_end(self) -> None:
        self._stop_if_asked()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["fmvi"] = {"history": self.history_table().to_dict("list")}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = pd.DataFrame(checkpoint.get("fmvi", {}).get("history")).to_dict("records")

    def record(self, batch: Rows, elbo: float | Tensor, step_size: float) -> None:
        """Add a step to the history and the logs. The ELBO may stay on its device until it is read."""
        batches, step = self.batches, len(self.history)
        share = 1 if len(batch) == len(batches.rows) else batches.share(step)
        size = len(batch) if batch.processes.size == 1 else round(share * batches.n_rows)
        self.history.append(
            {"step": step, "epoch": batches.epoch_of(step), "batch_size": size, "step_size": step_size, "elbo": elbo}
        )
        if self.logs_metrics:
            # Callbacks see one series. Loggers get a minibatch's noisy estimate under another name.
            self.log("elbo", float(elbo), prog_bar=True, logger=False, batch_size=size)
            every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
            for logger in self.loggers if every and (step + 1) % every == 0 else ():
                logger.log_metrics({"elbo" if share == 1 else "minibatch_elbo": float(elbo)}, step)
            speed = size / (time.perf_counter() - self._began)
            self.log_dict({"step_size": step_size, "subjects_per_second": speed}, batch_size=size)

    def history_table(self) -> pd.DataFrame:
        """Return a row for each step."""
        return pd.DataFrame([step | {"elbo": float(step["elbo"])} for step in self.history])

    def _stop_if_asked(self) -> None:
        try:
            self.signals.stop_if_asked(self.batches.rows.processes)
        except (KeyboardInterrupt, SystemExit) as stop:
            # In a spawned process Lightning does not call this hook, which is where callbacks save.
            for callback in self.trainer.callbacks if self.is_spawned else ():  # type: ignore[attr-defined]
                callback.on_exception(self.trainer, self, stop)
            raise
