"""Checkpoints: the fit so far as an ordinary saved fit, with all that training needs to go on."""

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from fmvi.engines import Run
from fmvi.errors import InputError
from fmvi.model.factors import Factor, Factors, moved_to
from fmvi.results import archive
from fmvi.results.posterior import factors_from_state, factors_state
from fmvi.trainers.batches import Batches
from fmvi.trainers.bound import Evaluation
from fmvi.writing import require_writable

SECONDS = 30.0
SAMPLED_ROWS = 1024
UNFINISHED = "This is a checkpoint: training had not converged, and the intervals are the plain mean field's."


class Saved(NamedTuple):
    """Training after a whole number of steps."""

    start: Sequence[Any]
    history: list[dict[str, Any]]
    optimizer: dict[str, Any]


class Checkpoints:
    """Reads and writes one run's checkpoint. Under DDP only the first process touches the file."""

    def __init__(self, run: Run, batches: Batches, tolerance: float) -> None:
        assert run.options.checkpoint is not None
        self.run, self.path = run, Path(run.options.checkpoint)
        every = run.options.checkpoint_every
        self._seconds, self._due = SECONDS if every is None else every, 0.0
        self._latest: tuple[Saved, int, Factors, Evaluation] | None = None
        rows, design = run.rows, run.encoder.design
        # Sums of squares that change with the responses, their weights, and their order among the design rows.
        y, sample = rows._weighted(rows._response), rows[:: len(rows) // SAMPLED_ROWS + 1]
        ties = (sample._response @ sample.x.double()).square().sum()
        sums = rows._team.total(torch.stack([y @ rows._response, rows._frequencies.sum(), ties]).numpy())
        settings = {name: value for name, value in run.settings.items() if name != "version"}
        steps = [batches.n_rows, batches.per_epoch, batches.minibatch_epochs, tolerance]
        self._identity = {
            "settings": json.dumps([settings, steps, [term.name for term in design.terms]]),
            "numbers": np.concatenate([sums, design.gain]),
        }

    def read(self) -> Saved | None:
        """Return what an earlier run of the same fit left, if anything."""
        team = self.run.rows._team
        return team.gather(team.together(lambda: None if team.rank else self._read()))[0]

    def offer(self, saved: Saved, best: Factors, evaluation: Evaluation) -> None:
        """Take note of a finished step, and write it if that is due."""
        self._latest = saved, len(saved.history), best, evaluation
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        """Write the last step that was offered."""
        if self._latest is None or self.run.rows._team.rank:
            return
        saved, n_steps, best, evaluation = self._latest
        history = pd.DataFrame([step | {"elbo": float(step["elbo"])} for step in saved.history[:n_steps]])
        sizes = evaluation.statistics.class_sizes.cpu().numpy()
        fit = self.run.snapshot(
            moved_to(best, "cpu"), elbo=evaluation.elbo, class_sizes=sizes, history=history, warnings=[UNFINISHED]
        )
        resume = self._identity | {"start": _packed(saved.start), "optimizer": _packed(saved.optimizer)}
        archive.write(self.path, fit._state() | {"resume": resume})
        self._latest, self._due = None, time.monotonic() + self._seconds

    def _read(self) -> Saved | None:
        if not self.path.exists():
            require_writable(self.path.parent, "a checkpoint")
            return None
        state = archive.read(self.path)
        resume = state.get("resume", {})
        is_ours = resume.get("settings") == self._identity["settings"] and _close(
            resume["numbers"], self._identity["numbers"]
        )
        if not is_ours:
            raise InputError(
                f"{self.path} is not a checkpoint of this fit: the data, the model or the options differ. Delete it, "
                "or choose another path."
            )
        history = pd.DataFrame(state["record"]["history"]).to_dict("records")
        return Saved(_unpacked(resume["start"]), history, _unpacked(resume["optimizer"]))


def _close(first: Any, second: Any) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, atol=0)


def _packed(value: Any) -> Any:
    if isinstance(value, Factor):
        return factors_state({"$factor": value.to("cpu")})
    if isinstance(value, dict):
        return {name: _packed(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_packed(part) for part in value]
    return value.cpu().numpy() if isinstance(value, torch.Tensor) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        return (
            factors_from_state(value)["$factor"] if "$factor" in value else {k: _unpacked(v) for k, v in value.items()}
        )
    if isinstance(value, list):
        return [_unpacked(part) for part in value]
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value
