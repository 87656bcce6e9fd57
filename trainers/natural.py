"""Training by natural gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from fmvi.engines import Run
from fmvi.guides import MeanFieldGuide
from fmvi.model.factors import Factors
from fmvi.model.program import MixtureModel
from fmvi.model.rows import Rows
from fmvi.options import Options
from fmvi.results.outcome import Outcome, default_tolerance
from fmvi.team import Team
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.batches import Batches
from fmvi.trainers.bound import Evaluation
from fmvi.trainers.checkpoints import Checkpoints, Saved
from fmvi.trainers.mixture_module import MixtureModule
from fmvi.trainers.natural_gradient import NaturalGradient
from fmvi.trainers.run import is_watched
from fmvi.trainers.starts import Start

DEVICE_SHARE = 0.5  # of a GPU's free memory, that the rows may take


class NaturalModule(MixtureModule):
    """Steps `NaturalGradient` once a batch, until it has nothing left to gain."""

    limits = {"max_epochs": 1000}
    steps_a_report = 1

    def __init__(self, build: Callable[[Team], Run], options: Options) -> None:
        super().__init__(build, options)
        self.automatic_optimization = False

    def prepare(self) -> None:
        options, rows = self.options, self.run.rows
        self.tolerance = options.tolerance or default_tolerance(rows._n_subjects)
        epochs = 1 if options.minibatch_epochs is None else options.minibatch_epochs
        self.batches = Batches(self._resident(rows), options.batch_size, np.random.default_rng(options.seed), epochs)
        self.checkpoints = None if options.checkpoint is None else Checkpoints(self.run, self.batches, self.tolerance)
        self._saved = self.checkpoints.read() if self.checkpoints else None
        if self._saved is None:
            self.start = self._find_start()
        else:
            self.start, self.history = Start(*self._saved.start), self._saved.history
            self.batches.start_at(len(self.history))
        self.guide = MeanFieldGuide(MixtureModel(self.run.specification), self.start.q)
        self._is_watched = is_watched(options.log_dir, options.trainer)

    def configure_optimizers(self) -> NaturalGradient:
        dtype = torch.float64 if self.trainer.precision == "64-true" else None
        self.optimizer = NaturalGradient(self.guide, self.batches, self.tolerance, self.start.n_rows, dtype)
        if self._saved is not None:
            self.optimizer.resume(self._saved.optimizer)
        return self.optimizer

    def transfer_batch_to_device(self, batch: Rows, device: Any, dataloader_idx: int) -> Rows:
        # The optimiser moves a chunk at a time, so a whole-sample batch need not fit on the device.
        return batch

    def training_step(self, batch: Rows) -> None:
        optimizer = self.optimizer
        # Stepping through Lightning's wrapper is what counts towards `max_steps`.
        wrapper: Any = self.optimizers()
        wrapper.step(rows=batch)
        last = self.evaluation(batch)
        self.record(batch, last.total if optimizer.ascent.best is None else last.elbo, optimizer.param_groups[0]["lr"])
        if self._is_watched:
            self.guide.set_factors(optimizer.q)
        if optimizer.ascent.finished:
            self.trainer.should_stop = True
        elif self.checkpoints is not None:
            self.checkpoints.offer(Saved(self.start, self.history, optimizer.progress()), optimizer.best, last)

    def on_train_end(self) -> None:
        if self.checkpoints is not None:
            self.checkpoints.write()

    def evaluation(self, batch: Rows) -> Evaluation:
        assert self.optimizer.last is not None
        return self.optimizer.last

    def factors(self) -> Factors:
        return self.optimizer.best

    def outcome(self, interrupted: bool = False) -> Outcome:
        if interrupted:
            # The ascent may have been stopped in the middle of a step.
            return self._checked(Ascent(self.tolerance), self.factors())
        return self._checked(self.optimizer.ascent, self.optimizer.q)

    def _resident(self, rows: Rows) -> Rows:
        """Return the rows on the GPU if they fit there, so that no step need copy them."""
        device = self.trainer.strategy.root_device
        n_bytes = sum(part.nbytes for part in rows._parts().values())
        fits = device.type == "cuda" and n_bytes < DEVICE_SHARE * torch.cuda.mem_get_info(device)[0]
        return rows.to(device) if fits else rows
