"""The Lightning module that raises any ELBO: its batches, history, logs and checkpoints, and a clean stop."""

import os
import time
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import torch
from fmvi.trainers.batches import Batches, Loader, SubjectLoader
from fmvi.trainers.callbacks import boards_of
from fmvi.trainers.distributed import check_trainer
from fmvi.trainers.signals import StopSignals
from fmvi.trainers.steps import Steps
from lightning.pytorch import LightningModule
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.inference.board import ELBO_CHART, write_hyperparameters
from fmvi.storage.archive import FORMAT_VERSION
from fmvi.storage.checkpoints import PAYLOAD, upgrade
from fmvi.storage.migrations import State

VALIDATION_ROWS = 1 << 16  # in a batch


class ElboModule(LightningModule):
    """Takes its `Steps` on a Pyro model and guide, until they say that nothing is left to gain.

    Attributes:
        history: for each step, the estimate of the whole sample's ELBO before it, and how it was taken.
        validation: held-out subjects, which are scored after each epoch.
        is_finished: whether the steps have ended by themselves, and not by a limit.
        is_between_steps: whether this run has taken a step and is not in the middle of one, so that it can be saved.
        logs_metrics: whether to log. That makes the host wait for the device, so it is off if nothing would read it.
    """

    score_name = "validation_elbo"
    model: Any
    guide: Any
    steps: Steps
    batches: Batches

    def __init__(self, validation: Any) -> None:
        super().__init__()
        self.history: list[dict[str, Any]] = []
        self.validation = validation
        self.is_finished = False
        self.is_between_steps = False
        self.logs_metrics = True
        self._maker = os.getpid()
        self._hands_over = False

    def take_steps_by(self, steps: Steps) -> None:
        """Say how the module trains. It must be told before a trainer gets it."""
        self.steps = steps
        self.automatic_optimization = steps.is_automatic

    @property
    def is_spawned(self) -> bool:
        """Whether this is a copy, in a process that Lightning has spawned or forked."""
        return os.getpid() != self._maker

    # Training

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer)
        self.signals = StopSignals()
        self.logs_metrics &= not self.trainer.barebones
        self.teardown(stage)
        if stage != "fit":
            return
        self.is_finished = False
        self.batches = self.steps.make_batches()
        self.n_subjects = self.batches.rows.n_subjects
        if self.validation is None:  # Lightning then validates only on loaders that the user passes
            vars(self)["val_dataloader"] = None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = self.steps.make_optimizer()
        self._first_rate = self.optimizer.param_groups[0]["lr"]
        return self.optimizer

    def train_dataloader(self) -> Loader:
        return Loader(self.batches, lambda: len(self.history))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if self.trainer.training and self.steps.moves_batches:
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        return batch

    def on_train_start(self) -> None:
        self.signals.listen()
        self.trainer.should_stop |= self.is_finished  # the checkpoint may be of a run that had converged

    def on_train_epoch_start(self) -> None:
        self._stop_if_asked()

    def training_step(self, batch: Rows) -> Tensor | None:
        self.is_between_steps = False
        self._began = time.perf_counter()
        return self.steps.take(batch)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        # After an epoch's last step, validation and the callbacks have their turn first.
        if not self.trainer.is_last_batch:
            self._stop_if_asked()

    def on_train_epoch_end(self) -> None:
        self.steps.end_epoch()

    def on_train_end(self) -> None:
        self._stop_if_asked()
        self.steps.end_training()

    def on_fit_end(self) -> None:
        self.conclude()
        self._hands_over = self.is_spawned

    def conclude(self) -> None:
        """Do what is left once the steps have ended, in the processes that took them: fill the hparams tab."""
        figures = {"converged": self.is_finished, "steps": len(self.history)}
        for board in boards_of(self.trainer):
            write_hyperparameters(board.experiment, self.training_settings(), figures, len(self.history))

    def teardown(self, stage: str) -> None:
        vars(self).pop("val_dataloader", None)

    def finish(self) -> None:
        """Tell the trainer that nothing is left to gain."""
        self.is_finished = self.trainer.should_stop = True

    def _stop_if_asked(self) -> None:
        try:
            self.signals.stop_if_asked(self.batches.rows.processes)
        except (KeyboardInterrupt, SystemExit) as stop:
            if self.is_spawned:  # there Lightning does not call the hook in which callbacks save
                for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
                    callback.on_exception(self.trainer, self, stop)
            raise

    # Validation

    def val_dataloader(self) -> Iterable[Any]:
        return SubjectLoader(self.validation, VALIDATION_ROWS)

    def validation_step(self, batch: Any, *_: int) -> None:
        """Log the score of some held-out subjects. Lightning averages those of the batches."""
        score, weight = self.score(batch)
        self.log(self.score_name, score, batch_size=max(round(weight), 1), sync_dist=True)

    def score(self, batch: Any) -> tuple[float, float]:
        """Return the ELBO with these rows in the sample's place, and their weight among the batches."""
        with torch.random.fork_rng(devices=[]):  # so that validation changes no draw of training
            return -self.steps.loss(batch).item(), len(batch)  # type: ignore[attr-defined]

    def on_validation_end(self) -> None:
        score = self.trainer.callback_metrics.get(self.score_name)
        if self.trainer.state.fn == "fit" and self.is_between_steps and score is not None:
            self.history[-1][self.score_name] = float(score)

    # The history and the logs

    def record(self, batch: Rows, elbo: float | Tensor, step_size: float) -> None:
        """Add a step to the history and the logs. The ELBO may stay on its device until it is read."""
        step = len(self.history)
        size = self.batches.size_in_all_processes(batch, step)
        epoch = self.batches.epoch_of(step)
        self.history.append({"step": step, "epoch": epoch, "batch_size": size, "step_size": step_size, "elbo": elbo})
        self.is_between_steps = True
        if not self.logs_metrics:
            return
        self.log("elbo", float(elbo), prog_bar=True, logger=False, batch_size=size)
        speed = size / (time.perf_counter() - self._began)
        self.log_dict({"step_size": step_size, "subjects_per_second": speed}, batch_size=size)
        # This goes past Lightning's `log_every_n_steps`, whose default of 50 is more steps than most runs take.
        if step == 0 or (step + 1) % self.steps.steps_a_report == 0:
            for logger in self.loggers:
                logger.log_metrics({ELBO_CHART: float(elbo) / self.n_subjects}, step)

    def history_table(self) -> pd.DataFrame:
        """Return a row for each step."""
        return pd.DataFrame([step | {"elbo": float(step["elbo"])} for step in self.history])

    def training_settings(self) -> dict[str, Any]:
        """Return the optimiser's name, its first learning rate, and the size of the first batch."""
        size = self.history[0]["batch_size"] if self.history else 0
        return {"optimizer": type(self.optimizer).__name__, "learning_rate": self._first_rate, "batch_size": size}

    # The payload: all that is kept of a run beside its parameters and its optimiser

    def payload(self) -> State:
        """Return it as plain values and tensors, which `torch.load` reads with no pickle."""
        return {
            "version": FORMAT_VERSION,
            "history": self.history_table().to_dict("list"),
            "is_finished": self.is_finished,
            "progress": self.steps.progress,
            "generator": torch.get_rng_state(),
        }

    def load_payload(self, payload: State) -> None:
        """Take up a run where its payload left it."""
        self.history = pd.DataFrame(payload["history"]).to_dict("records")
        self.is_finished = payload["is_finished"]
        self.steps.progress |= payload["progress"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[PAYLOAD] = self.payload()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        payload = upgrade(checkpoint)[PAYLOAD]
        if self.trainer.state.fn == "fit":
            self.load_payload(payload)
            torch.set_rng_state(payload["generator"].cpu())

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Return the parameters. Nothing else comes back from a spawned process, so there the payload joins them."""
        state = super().state_dict(*args, **kwargs)
        if self._hands_over:
            state[PAYLOAD] = self.payload()
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        parameters = dict(state_dict)
        if PAYLOAD in parameters:
            self.load_payload(parameters.pop(PAYLOAD))
        return super().load_state_dict(parameters, *args, **kwargs)
