"""Checkpoints are Lightning's. `fit(checkpoint=...)` keeps one inside a saved fit, so that it opens as one."""

import hashlib
import json
import time
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from fmvi.trainers.batches import Batches
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import CheckpointIO
from lightning_utilities import apply_to_collection
from torch import Tensor

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.errors import InputError
from fmvi._utils.writing import require_writable
from fmvi.design.visits import EFFECTS, REGRESSORS
from fmvi.inference.optimisation.base import default_tolerance
from fmvi.linalg.products import weighted_sums
from fmvi.model.assembly import Assembled
from fmvi.storage import archive
from fmvi.storage.migrations import State

SECONDS = 30.0
SAMPLED_ROWS = 1024
# Lightning's counters and callbacks start afresh, so that each call has its own `max_epochs`.
KEPT = ("pytorch-lightning_version", "state_dict", "optimizer_states", "fmvi")


def fingerprint(problem: Assembled, settings: dict[str, Any], batches: Batches, tolerance: float | None) -> State:
    """Return what tells this fit from any other. What was computed is compared to rounding, and the rest exactly."""
    _, encoder, specification, rows = problem
    settings = {name: value for name, value in settings.items() if name != "version"}
    steps = [
        batches.n_rows,
        batches.per_epoch,
        batches.minibatch_epochs,
        tolerance or default_tolerance(rows.n_subjects),
    ]
    # Sums of squares that change with the covariates, and with their order against the responses.
    sample, y = rows[:: len(rows) // SAMPLED_ROWS + 1], rows.response
    ties = [weighted_sums(x.double(), sample.response).square().sum() for x in (sample.x, sample.z) if x is not None]
    sums = rows.processes.total(torch.stack([rows.weighted(y) @ y, rows.frequencies.sum(), *ties]).numpy())
    cases, elicited = problem.definition.probability_priors, specification.gate.elicited
    given = {
        name: part.contiguous().numpy()
        for name, part in rows.tensors().items()
        if name.split()[0] not in ("x", "z", REGRESSORS, EFFECTS)
    }
    digests = {name: hashlib.sha256(part.data).hexdigest() for name, part in given.items()}
    return {
        "settings": json.dumps([settings, steps, [term.name for term in encoder.design.terms]]),
        "numbers": np.concatenate([sums[:3], encoder.design.gain]),
        "subjects": json.dumps(rows.processes.gather(digests)),
        "regressors": sums[3:],
        "probability_priors": json.dumps([[case.probabilities, case.subjects] for case in cases]),
        "their_covariates": np.zeros(0) if elicited is None else _signature(elicited.contrasts.numpy()),
    }


def check_fingerprint(saved: State, ours: State, path: object) -> None:
    """Raise unless a checkpoint is of this fit. One in an earlier format has fewer parts to compare."""
    for name, value in saved.items():
        if isinstance(value, str):
            is_same = value == ours[name]
        else:
            is_same = value.shape == ours[name].shape and np.allclose(
                value.cpu().numpy(), ours[name], rtol=1e-6, atol=0
            )
        if not is_same:
            raise _of_another_fit(path)


def as_tensors(state: State) -> State:
    """Return a state with tensors for its arrays, as `torch.load` accepts without unpickling anything else."""
    return apply_to_collection(state, np.ndarray, lambda array: torch.from_numpy(array.copy()))


class SavedFitIO(CheckpointIO):
    """Reads and writes one path as a saved fit. Any other, such as a `ModelCheckpoint`'s, goes to `other_files`."""

    def __init__(self, path: Path, other_files: CheckpointIO) -> None:
        self.path, self._other_files = path, other_files

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if Path(path) != self.path:
            self._other_files.save_checkpoint(checkpoint, path, storage_options)
            return
        kept = apply_to_collection({name: checkpoint[name] for name in KEPT}, Tensor, lambda part: part.cpu().numpy())
        archive.write(path, storage_options.state() | {"checkpoint": kept})

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if Path(path) != self.path:
            return self._other_files.load_checkpoint(path, *args, **kwargs)
        if (saved := archive.read(path).get("checkpoint")) is None:
            raise _of_another_fit(path)
        checkpoint: dict[str, Any] = {
            "pytorch-lightning_version": "2.6.0",
            "optimizer_states": [],
            "lr_schedulers": [],
        } | as_tensors(saved)
        for optimizer in checkpoint["optimizer_states"]:
            optimizer["state"] = {int(key): value for key, value in optimizer["state"].items()}  # JSON's keys are text
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        self._other_files.remove_checkpoint(path)


class PeriodicCheckpoint(Callback):
    """Saves every so often, at the end, and when training is stopped between two steps."""

    def __init__(self, path: str | PathLike[str], seconds: float | None) -> None:
        self.path, self._seconds = Path(path).absolute(), SECONDS if seconds is None else seconds
        self._due = 0.0
        require_writable(self.path.parent, "a checkpoint")

    def attach(self, trainer: Trainer) -> str | None:
        """Return its path if there is something to resume from."""
        return str(self.path) if self.path.exists() else None

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.batches.rows.processes.largest(time.monotonic() >= self._due):
            self._save(trainer, module)
            self._due = time.monotonic() + self._seconds

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._save(trainer, module)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        # Saving needs all the processes, and only a signal is sure to have stopped them all at the same step.
        if module.history and (trainer.world_size == 1 or module.signals.agreed):
            self._save(trainer, module)

    def _save(self, trainer: Trainer, module: Any) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


class FitCheckpoint(PeriodicCheckpoint):
    """Keeps a mixture's checkpoint inside a saved fit."""

    def attach(self, trainer: Trainer) -> str | None:
        trainer.strategy.checkpoint_io = SavedFitIO(self.path, trainer.strategy.checkpoint_io)
        return super().attach(trainer)

    def _save(self, trainer: Trainer, module: Any) -> None:
        if module.last is not None:
            lbfgs = getattr(module.optimizer, "lbfgs", None)
            best, history = module.last if lbfgs is None else lbfgs.best, module.history_table()
            sizes = best.sums["class_sizes"].cpu().numpy()
            snapshot = module.snapshot(elbo=best.value, class_sizes=sizes, history=history, warnings=(_unfinished(),))
            trainer.save_checkpoint(self.path, weights_only=False, storage_options=snapshot)


def holds_networks(path: str | PathLike[str]) -> bool:
    """Say whether a file is a checkpoint of the stage in which networks are trained."""
    return "networks" in archive.read(path).get("checkpoint", {}).get("fmvi", {})


def _unfinished() -> Diagnostic:
    found = (
        "This is a checkpoint: training had not converged, and the intervals are the plain mean field's. Go on with "
    )
    return Diagnostic(Code.CHECKPOINT, found, Remedy("checkpoint"), ".")


def _signature(rows: np.ndarray) -> np.ndarray:
    """Return a positive number for each row, which changes with the size or the sign of any entry."""
    return np.square(rows + 1) @ np.linspace(1, 2, rows.shape[1])


def _of_another_fit(path: object) -> InputError:
    return InputError(
        f"{path} is not a checkpoint of this fit: the data, the model or the options differ. Delete it, or choose "
        "another path."
    )
