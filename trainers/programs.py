"""Train any Pyro model and guide under Lightning."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from fmvi.trainers.autograd import DEFAULT_OPTIMIZER, AutogradModule, OptimizerFactory, Program, isolated_pyro
from fmvi.trainers.batches import Batches, LoadedBatches
from fmvi.trainers.checkpoints import PeriodicCheckpoint
from fmvi.trainers.distributed import process_group
from fmvi.trainers.trainer import fit_quietly, make_trainer
from pyro.infer import ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoGuide
from torch.utils.data import DataLoader

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import FitWarning, InputError, whole_number
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.design.rows import Rows
from fmvi.model.program import subject_plate


@dataclass(frozen=True)
class Trained:
    """The outcome of `train`, which `Problem.to_fit` takes. Parameters of modules are also changed in place.

    Attributes:
        elbo: a Monte Carlo estimate of the whole sample's ELBO, in nats.
        converged: whether the ELBO levelled off before any limit was reached.
        history: a row for each step.
        param_store: the state of the `pyro.param` sites. Use it with `pyro.get_param_store().scope(...)`.
        model, guide: what was trained.
    """

    elbo: float
    converged: bool
    history: pd.DataFrame
    param_store: Any
    model: Program | None = None
    guide: Program | None = None


def train(
    model: Program,
    guide: Program,
    rows: Rows | DataLoader,
    *,
    optimizer: OptimizerFactory = DEFAULT_OPTIMIZER,
    elbo: ELBO | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    log_dir: str | PathLike[str] | None = None,
    validation: Rows | None = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    **trainer_options: Any,
) -> Trained:
    """Train any Pyro model and guide on minibatches. Pyro's own parameter store and the seeds are untouched.

    Args:
        model, guide: called with a batch of `Rows`. Put each subject's sites in `fmvi.subject_plate(rows)`.
        rows: the sample, with any further tensors in its `extras`. Or your own `DataLoader`, whose batches are (x, y),
            or dicts with "x", "y" and any extras. A parameter for each subject needs "indices" in them too.
        optimizer: makes a torch optimiser from a list of parameters.
        elbo: a Pyro ELBO. The default is `TraceEnum_ELBO(max_plate_nesting=1)`.
        log_dir: a folder for TensorBoard's logs.
        validation: held-out rows. The ELBO with them in the sample's place is logged as `validation_elbo`. It suits
            only a guide that has no parameter for each subject.
        checkpoint, checkpoint_every: as for `Mixture.fit`, but the file is Lightning's own.
        trainer_options: passed to Lightning's `Trainer`. With several `devices`, each takes a share of the rows.
    """
    seed = whole_number(seed, "seed", least=0)
    if isinstance(guide, AutoGuide) and guide.create_plates is None:
        guide.create_plates = subject_plate  # or it would draw a minibatch of its own
    with isolated_pyro(seed) as param_store:
        module = ProgramModule(rows, batch_size, seed, validation)
        module.begin(model, guide, optimizer, elbo or TraceEnum_ELBO(max_plate_nesting=1))
        saver = None if checkpoint is None else PeriodicCheckpoint(checkpoint, checkpoint_every)
        trainer = make_trainer(module, log_dir, trainer_options, [saver] if saver else [])
        devices = [parameter.device for parameter in module.parameters()]
        fit_quietly(trainer, module, saver.attach(trainer) if saver else None)
        if len(set(devices)) == 1:
            module.to(devices[0])  # Lightning leaves all on the CPU
        if not module.levelled_off:
            found = f"The ELBO had not levelled off after {len(module.history):,} steps. Allow more with "
            warnings.warn(Diagnostic(Code.NOT_CONVERGED, found, Remedy("max_steps"), "."), FitWarning, stacklevel=2)
        return Trained(module.estimate_elbo(), module.levelled_off, module.history_table(), param_store, model, guide)


class ProgramModule(AutogradModule):
    """Trains the user's own programs on the user's own rows."""

    def __init__(self, rows: Rows | DataLoader, batch_size: int | None, seed: int, validation: Rows | None) -> None:
        super().__init__()
        if not isinstance(rows, Rows | DataLoader):
            raise InputError(f"rows must be fmvi.Rows or a torch DataLoader, not {type(rows).__name__}.")
        if isinstance(rows, DataLoader) and batch_size is not None:
            raise InputError("A DataLoader makes its own batches. Leave batch_size out.")
        self._rows, self._batch_size, self._seed, self._validation = rows, batch_size, seed, validation
        self._next_validation = 0
        self._share_out(SINGLE_PROCESS)

    def begin(self, model: Program, guide: Program, optimizer: OptimizerFactory, elbo: ELBO) -> None:
        """Also make the `pyro.param` sites parameters of the module, so that Lightning moves and saves them."""
        super().begin(model, guide, optimizer, elbo)
        state, own = pyro.get_param_store().get_state(), {id(parameter) for parameter in self.parameters()}
        loose = {name: value for name, value in state["params"].items() if id(value) not in own}
        self.stored = torch.nn.ParameterList(loose.values())
        self._constraints = {name: state["constraints"][name] for name in loose}
        self._register()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.trainer.world_size > 1:
            self._share_out(process_group(self.trainer))
            self._register()  # a spawned process has a store of its own

    def plate_size(self, batch: Rows) -> int:
        """Its shards are equal, and a parameter for each subject needs the true size."""
        return self.batches.n_rows

    def on_train_epoch_end(self) -> None:
        if self._validation is not None and len(self.history) > self._next_validation:
            self._next_validation = len(self.history) + self.steps_a_report - 1
            self.history[-1]["validation_elbo"] = elbo = -self.loss(Rows.replace(self._validation)).item()
            if self.logs_metrics:
                self.log("validation_elbo", elbo, sync_dist=True)
        super().on_train_epoch_end()

    def get_extra_state(self) -> dict[str, Any]:
        """Return how training went. Only the state dict comes back from a spawned process."""
        return {"history": self.history_table().to_dict("list"), "levelled_off": self.levelled_off}

    def set_extra_state(self, state: Mapping[str, Any]) -> None:
        self.history, self.levelled_off = pd.DataFrame(state["history"]).to_dict("records"), state["levelled_off"]

    def _register(self) -> None:
        parameters = dict(zip(self._constraints, self.stored, strict=True))
        pyro.get_param_store().set_state({"params": parameters, "constraints": self._constraints})

    def _share_out(self, processes: ProcessGroup) -> None:
        if isinstance(self._rows, DataLoader):
            self.batches = LoadedBatches(self._rows, processes)
        else:
            self.batches = Batches(self._rows.share_of(processes), self._batch_size, np.random.default_rng(self._seed))
