"""Saving a run as it goes, and telling its checkpoint from any other's."""

import hashlib
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from fmvi.trainers.batches import Batches
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import CheckpointIO

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.writing import require_writable
from fmvi.design.rows import OF_VISITS, PARTS
from fmvi.design.visits import COMMON, EFFECTS, REGRESSORS
from fmvi.inference.optimisation.base import default_tolerance
from fmvi.linalg.products import weighted_sums
from fmvi.model.assembly import Assembled
from fmvi.storage.checkpoints import of_another_fit, read_from_fit, write_as_fit
from fmvi.storage.migrations import State

SECONDS = 30.0
SAMPLED_ROWS = 1024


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
    digests = {
        name: hashlib.sha256(part.contiguous().numpy().data).hexdigest()
        for name, part in rows.tensors().items()
        if name.removeprefix(OF_VISITS).split()[0] not in ("x", "z", REGRESSORS, COMMON, EFFECTS)
    }
    of_extras = [digests.pop(name, None) for name in rows.tensors() if name not in PARTS]
    return {
        "settings": json.dumps(settings),
        "steps": json.dumps(steps),
        "terms": json.dumps([term.name for term in encoder.design.terms]),
        "numbers": np.concatenate([sums[:3], encoder.design.gain]),
        "subjects": json.dumps(rows.processes.gather(digests)),
        "extras": json.dumps(rows.processes.gather(of_extras)),
        "edit": np.zeros(0) if specification.edit is None else specification.edit.signature(),
        "regressors": sums[3:],
        "probability_priors": json.dumps([[case.probabilities, case.subjects] for case in cases]),
        "their_covariates": np.zeros(0) if elicited is None else _signature(elicited.contrasts.numpy()),
    }


def check_fingerprint(saved: State, ours: State, path: object) -> None:
    """Raise unless each part of a checkpoint's fingerprint is this fit's."""
    for name, value in saved.items():
        if isinstance(value, str):
            is_same = value == ours[name]
        else:
            is_same = value.shape == ours[name].shape and np.allclose(value.cpu().numpy(), ours[name], 1e-6, 0)
        if not is_same:
            raise of_another_fit(path)


class SavedFitIO(CheckpointIO):
    """Reads and writes one path as a saved fit. Any other, such as a `ModelCheckpoint`'s, goes to `other_files`."""

    def __init__(self, path: Path, other_files: CheckpointIO) -> None:
        self._path = path
        self._other_files = other_files

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if Path(path) == self._path:
            write_as_fit(path, checkpoint)
        else:
            self._other_files.save_checkpoint(checkpoint, path, storage_options)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if Path(path) == self._path:
            return read_from_fit(path)
        return self._other_files.load_checkpoint(path, *args, **kwargs)

    def remove_checkpoint(self, path: Any) -> None:
        self._other_files.remove_checkpoint(path)


class PeriodicCheckpoint(Callback):
    """Saves every so often, at the end, and when training is stopped between two steps."""

    def __init__(self, path: Path, seconds: float | None) -> None:
        require_writable(path.parent, "a checkpoint")
        self._path = path
        self._seconds = SECONDS if seconds is None else seconds
        self._due = 0.0

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.batches.rows.processes.largest(time.monotonic() >= self._due):
            self.on_train_end(trainer, module)
            self._due = time.monotonic() + self._seconds

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if module.is_between_steps:
            trainer.save_checkpoint(self._path, weights_only=False)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        # Saving needs all the processes, and only a signal is sure to have stopped them all at the same step.
        if module.history and (trainer.world_size == 1 or module.signals.agreed):
            self.on_train_end(trainer, module)


def unfinished() -> Diagnostic:
    """Return the warning of the fit that a checkpoint holds."""
    found = (
        "This is a checkpoint: training had not converged, and the intervals are the plain mean field's. Go on with "
    )
    return Diagnostic(Code.CHECKPOINT, found, Remedy("checkpoint"), ".")


def _signature(rows: np.ndarray) -> np.ndarray:
    """Return a positive number for each row, which changes with the size or the sign of any entry."""
    return np.square(rows + 1) @ np.linspace(1, 2, rows.shape[1])
