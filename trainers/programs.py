"""Train any Pyro model and guide under Lightning."""

import warnings
from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd
import pyro
import torch
from fmvi.trainers.autograd import DEFAULT_OPTIMIZER, AutogradSteps, OptimizerFactory, isolated_pyro
from fmvi.trainers.batches import Batches, LoadedBatches
from fmvi.trainers.distributed import process_group
from fmvi.trainers.module import ElboModule
from fmvi.trainers.trainer import run_trainer
from pyro.infer import ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoGuide
from torch.utils.data import DataLoader

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import FitWarning, InputError, whole_number
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.design.rows import Rows
from fmvi.inference.objective.changed import Program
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
    if not isinstance(rows, Rows | DataLoader):
        raise InputError(f"rows must be fmvi.Rows or a torch DataLoader, not {type(rows).__name__}.")
    if isinstance(rows, DataLoader) and batch_size is not None:
        raise InputError("A DataLoader makes its own batches. Leave batch_size out.")
    if isinstance(guide, AutoGuide) and guide.create_plates is None:
        guide.create_plates = subject_plate  # or it would draw a minibatch of its own
    with isolated_pyro(seed) as param_store:
        module = ElboModule(validation)
        module.model = model
        module.guide = guide
        steps = ProgramSteps(module, optimizer, elbo, rows, batch_size, seed)
        module.take_steps_by(steps)
        devices = {parameter.device for parameter in module.parameters()}
        run_trainer(module, trainer_options, log_dir, checkpoint, checkpoint_every)
        if len(devices) == 1:
            module.to(*devices)  # Lightning leaves all on the CPU
        if not module.is_finished:
            found = f"The ELBO had not levelled off after {len(module.history):,} steps. Allow more with "
            warnings.warn(Diagnostic(Code.NOT_CONVERGED, found, Remedy("max_steps"), "."), FitWarning, stacklevel=2)
        return Trained(steps.estimate_elbo(), module.is_finished, module.history_table(), param_store, model, guide)


class ProgramSteps(AutogradSteps):
    """Steps on the user's own rows. The `pyro.param` sites become the module's, so Lightning moves and saves them."""

    def __init__(
        self,
        module: ElboModule,
        optimizer: OptimizerFactory,
        elbo: ELBO | None,
        rows: Rows | DataLoader,
        batch_size: int | None,
        seed: int,
    ) -> None:
        super().__init__(module, optimizer)
        self.elbo = elbo or TraceEnum_ELBO(max_plate_nesting=1)
        self._sample = rows, batch_size, seed
        module.batches = self._share_of(SINGLE_PROCESS)
        # One call creates the parameters that autoguides and `pyro.param` make lazily.
        self.loss(next(module.batches.rest_of_epoch(0)))
        state = pyro.get_param_store().get_state()
        owned = set(module.parameters())
        loose = {name: value for name, value in state["params"].items() if value not in owned}
        module.stored = torch.nn.ParameterList(loose.values())
        self._constraints = {name: state["constraints"][name] for name in loose}
        self._fill_store()

    def make_batches(self) -> Batches:
        self._fill_store()  # a spawned process has a store of its own
        return self._share_of(process_group(self.module.trainer))

    def _fill_store(self) -> None:
        parameters = dict(zip(self._constraints, self.module.stored, strict=True))
        pyro.get_param_store().set_state({"params": parameters, "constraints": self._constraints})

    def _share_of(self, processes: ProcessGroup) -> Batches:
        rows, batch_size, seed = self._sample
        if isinstance(rows, DataLoader):
            return LoadedBatches(rows, processes)
        return Batches(rows.share_of(processes), batch_size, seed)
