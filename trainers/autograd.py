"""Training by autograd, for any Pyro model and guide."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from fmvi.trainers.module import ElboModule
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows

Program = Callable[[Rows], Any]
OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]

DEFAULT_OPTIMIZER: OptimizerFactory = partial(torch.optim.Adam, lr=0.03, betas=(0.9, 0.99))
WINDOW_STEPS = 40  # the ELBO is averaged over whole epochs with at least this many steps
FINAL_RATE = 0.01  # of the first learning rate
FINAL_EVALUATIONS = 50


class AutogradModule(ElboModule):
    """Minimises a Pyro loss, halves the learning rate at each plateau, and stops when little of it is left."""

    limits = {"max_epochs": -1, "max_steps": 50_000}
    steps_a_report = 10
    model: Any
    guide: Any
    n_subjects: float

    def begin(self, model: Program, guide: Program, optimizer: OptimizerFactory, elbo: Any) -> None:
        """Say what to train. `batches` must be set first."""
        self.model, self.guide, self.elbo, self._make_optimizer = model, guide, elbo, optimizer
        self.levelled_off, self._window_start, self._resumed = False, 0, dict[str, Any]()
        self.n_subjects = self.batches.rows.n_subjects
        # One call creates the parameters that autoguides and `pyro.param` make lazily.
        self.loss(next(self.batches.rest_of_epoch(0)))

    def loss(self, batch: Rows) -> Tensor:
        """Return an estimate of minus the whole sample's ELBO. Under DDP, the processes' mean is one."""
        # Lightning moves a step's batch. Any other must follow the parameters, wherever the user has put them.
        device = next((parameter.device for parameter in self.parameters()), batch.x.device)
        batch = batch.replace(n_total=self.plate_size(batch)).to(device)
        with torch.enable_grad():
            return self.elbo.differentiable_loss(self.model, self.guide, batch)

    def plate_size(self, batch: Rows) -> int:
        """Return how many subjects a batch stands for. A larger shard's counts for more in the processes' mean."""
        return batch.n_total * batch.processes.size

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters: list[Tensor] = [*self.parameters()]
        if not parameters:
            raise InputError("Neither the model nor the guide has a parameter to train.")
        self.optimizer = self._make_optimizer(parameters) if callable(self._make_optimizer) else None
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise InputError(
                "optimizer must make a torch optimiser from a list of parameters, "
                "such as functools.partial(torch.optim.Adam, lr=0.01)."
            )
        self._first_rate = self._rate
        self._plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            self.optimizer, "max", factor=0.5, patience=1, threshold=0.0, threshold_mode="abs", eps=0.0
        )
        return self.optimizer

    def training_step(self, batch: Rows) -> Tensor:
        try:
            loss = self.loss(batch)
        except (ValueError, torch.linalg.LinAlgError) as error:
            raise self._divergence() from error
        if not math.isfinite(elbo := -self._mean_over_processes(loss.item())):
            raise self._divergence()
        self.record(batch, elbo, self._rate)
        # A loss for each subject lets one learning rate suit any n.
        return loss / self.n_subjects

    def on_train_start(self) -> None:
        super().on_train_start()
        if self._resumed:
            self._plateau.load_state_dict(self._resumed["plateau"])
            self._window_start, self.levelled_off = self._resumed["window_start"], self._resumed["levelled_off"]
            torch.set_rng_state(self._resumed["generator"].cpu())
            self.trainer.should_stop, self._resumed = self.levelled_off, {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["fmvi"]["autograd"] = {
            "plateau": self._plateau.state_dict(),
            "window_start": self._window_start,
            "levelled_off": self.levelled_off,
            "generator": torch.get_rng_state(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._resumed = checkpoint.get("fmvi", {}).get("autograd", {})

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        window = self.history[self._window_start :]
        if len(window) >= WINDOW_STEPS:
            self._window_start = len(self.history)
            self._plateau.step(np.mean([step["elbo"] for step in window]))
            if self._rate < FINAL_RATE * self._first_rate:
                self.levelled_off = self.trainer.should_stop = True

    def estimate_elbo(self) -> float:
        """Return the ELBO at the present parameters, averaged over whole passes."""
        passes = math.ceil(FINAL_EVALUATIONS / self.batches.per_epoch)
        first_steps = range(0, passes * self.batches.per_epoch, self.batches.per_epoch)
        batches = (batch for step in first_steps for batch in self.batches.rest_of_epoch(step))
        return -self._mean_over_processes(np.mean([self.loss(batch).item() for batch in batches]))

    def _mean_over_processes(self, value: Any) -> float:
        processes = self.batches.rows.processes
        return float(processes.total(float(value)) / processes.size)

    @property
    def _rate(self) -> float:
        assert self.optimizer is not None
        return float(self.optimizer.param_groups[0]["lr"])

    def _divergence(self) -> InputError:
        return InputError(
            f"The ELBO stopped being finite at step {len(self.history)}, with a learning rate of "
            f"{self._rate:g}. Give the optimiser a lower one."
        )


@contextmanager
def isolated_pyro(seed: int) -> Iterator[Any]:
    """Seed torch and give Pyro an empty parameter store, whose state is yielded. Both are restored afterwards."""
    with (
        torch.random.fork_rng(devices=range(torch.cuda.device_count())),
        torch.enable_grad(),
        pyro.get_param_store().scope() as state,
        warnings.catch_warnings(),
    ):
        # This ELBO suits a model with no discrete site too.
        warnings.filterwarnings("ignore", message="TraceEnum_ELBO found no sample sites")
        torch.manual_seed(seed)
        yield state
