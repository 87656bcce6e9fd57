"""Training by autograd, for any Pyro model and guide."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from pyro.infer import TraceEnum_ELBO
from torch import Tensor

from fmvi.errors import FitWarning, InputError, whole_number
from fmvi.model.rows import Rows
from fmvi.trainers.batches import Batches
from fmvi.trainers.module import ElboModule
from fmvi.trainers.run import run

Program = Callable[[Rows], Any]
OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]

DEFAULT_OPTIMIZER: OptimizerFactory = partial(torch.optim.Adam, lr=0.03, betas=(0.9, 0.99))
WINDOW_STEPS = 40  # the bound is averaged over whole epochs with at least this many steps
FINAL_RATE = 0.01  # of the first learning rate
FINAL_EVALUATIONS = 50


class AutogradModule(ElboModule):
    """Minimises a Pyro loss, halves the learning rate at each plateau, and stops when little of it is left."""

    limits = {"max_epochs": -1, "max_steps": 50_000}
    steps_a_report = 10

    def begin(self, model: Program, guide: Program, batches: Batches, optimizer: OptimizerFactory, elbo: Any) -> None:
        """Say what to train."""
        self.model, self.guide, self.batches, self.elbo = model, guide, batches, elbo
        self.levelled_off = False
        self._make_optimizer = optimizer
        self._window_start = 0
        self._n_subjects = batches.rows._n_subjects
        # One call creates the parameters that autoguides and `pyro.param` make lazily.
        self.loss(batches.rows[: math.ceil(len(batches.rows) / batches.per_epoch)])

    def loss(self, batch: Rows) -> Tensor:
        """Return an estimate of minus the whole sample's bound. Under DDP, the processes' mean is one."""
        batch = batch._replace(n_total=batch.n_total * batch._team.size)
        with torch.enable_grad():
            return self.elbo.differentiable_loss(self.model, self.guide, batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        stored = [parameter for _, parameter in pyro.get_param_store().named_parameters()]
        parameters = list({id(parameter): parameter for parameter in [*self.parameters(), *stored]}.values())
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
        if not loss.isfinite():
            raise self._divergence()
        self.record(batch, -loss.item(), self._rate)
        # A loss for each subject lets one learning rate suit any n.
        return loss / self._n_subjects

    def on_train_epoch_end(self) -> None:
        window = self.history[self._window_start :]
        if len(window) >= WINDOW_STEPS:
            self._window_start = len(self.history)
            self._plateau.step(self._team_mean([step["elbo"] for step in window]))
            if self._rate < FINAL_RATE * self._first_rate:
                self.levelled_off = self.trainer.should_stop = True

    def estimate_elbo(self) -> float:
        """Return the bound at the present parameters, averaged over whole passes."""
        passes = math.ceil(FINAL_EVALUATIONS / self.batches.per_epoch)
        return -self._team_mean([self.loss(batch).item() for _ in range(passes) for batch in self.batches])

    def _team_mean(self, values: list[float]) -> float:
        return float(np.mean(self.batches.rows._team.gather(np.mean(values))))

    @property
    def _rate(self) -> float:
        assert self.optimizer is not None
        return float(self.optimizer.param_groups[0]["lr"])

    def _divergence(self) -> InputError:
        return InputError(
            f"The bound stopped being finite at step {len(self.history)}, with a learning rate of "
            f"{self._rate:g}. Give the optimiser a lower one."
        )


@dataclass(frozen=True)
class Trained:
    """The outcome of `train`. Parameters of modules are also changed in place.

    Attributes:
        elbo: a Monte Carlo estimate of the whole sample's bound, in nats.
        converged: whether the bound levelled off before any limit was reached.
        history: a row for each step.
        param_store: the state of the `pyro.param` sites. Use it with `pyro.get_param_store().scope(...)`.
    """

    elbo: float
    converged: bool
    history: pd.DataFrame
    param_store: Any


def train(
    model: Program,
    guide: Program,
    rows: Rows,
    *,
    optimizer: OptimizerFactory = DEFAULT_OPTIMIZER,
    elbo: Any = None,
    batch_size: int | None = None,
    seed: int = 0,
    log_dir: str | PathLike[str] | None = None,
    **trainer_options: Any,
) -> Trained:
    """Train any Pyro model and guide on minibatches. Pyro's own parameter store and the seeds are untouched.

    Args:
        model, guide: called with a batch of `Rows`. Put each subject's sites in `fmvi.subject_plate(rows)`.
        optimizer: makes a torch optimiser from a list of parameters.
        elbo: a Pyro bound. The default is `TraceEnum_ELBO(max_plate_nesting=1)`.
        log_dir: a folder for TensorBoard's logs.
        trainer_options: passed to Lightning's `Trainer`.
    """
    seed = whole_number(seed, "seed", least=0)
    batches = Batches(rows, batch_size, np.random.default_rng(seed))
    with isolated_pyro(seed) as param_store:
        module = AutogradModule()
        module.begin(model, guide, batches, optimizer, elbo or TraceEnum_ELBO(max_plate_nesting=1))
        run(module, log_dir, trainer_options)
        if not module.levelled_off:
            warnings.warn(
                f"The bound had not levelled off after {len(module.history):,} steps.", FitWarning, stacklevel=2
            )
        return Trained(module.estimate_elbo(), module.levelled_off, module.history_table(), param_store)


@contextmanager
def isolated_pyro(seed: int) -> Iterator[Any]:
    """Seed torch and give Pyro an empty parameter store, whose state is yielded. Both are restored afterwards."""
    with (
        torch.random.fork_rng(devices=range(torch.cuda.device_count())),
        torch.enable_grad(),
        pyro.get_param_store().scope() as state,
        warnings.catch_warnings(),
    ):
        # This bound suits a model with no discrete site too.
        warnings.filterwarnings("ignore", message="TraceEnum_ELBO found no sample sites")
        torch.manual_seed(seed)
        yield state
