"""Training by natural gradients."""

from typing import Any

from fmvi.guides import MeanFieldGuide
from fmvi.model.factors import Factors
from fmvi.model.rows import Rows
from fmvi.trainers.batches import Batches
from fmvi.trainers.bound import Evaluation
from fmvi.trainers.module import ElboModule
from fmvi.trainers.natural_gradient import NaturalGradient


class NaturalModule(ElboModule):
    """Steps `NaturalGradient` once a batch, until it has nothing left to gain."""

    limits = {"max_epochs": 1000}
    steps_a_report = 1

    def __init__(self, guide: MeanFieldGuide, batches: Batches, tolerance: float, rows_seen: int) -> None:
        super().__init__(batches)
        self.automatic_optimization = False
        self.guide = guide
        self._tolerance = tolerance
        self._rows_seen = rows_seen

    def configure_optimizers(self) -> NaturalGradient:
        self.optimizer = NaturalGradient(self.guide, self._tolerance, self._rows_seen)
        return self.optimizer

    def transfer_batch_to_device(self, batch: Rows, device: Any, dataloader_idx: int) -> Rows:
        # The optimiser moves a chunk at a time, so a whole-sample batch need not fit on the device.
        return batch

    def training_step(self, batch: Rows) -> None:
        # Stepping through Lightning's wrapper is what counts towards `max_steps`.
        wrapper: Any = self.optimizers()
        wrapper.step(rows=batch)
        self.record(batch, self.evaluation(batch).elbo, self.optimizer.param_groups[0]["lr"])
        if self.optimizer.ascent.finished:
            self.trainer.should_stop = True

    def evaluation(self, batch: Rows) -> Evaluation:
        """Return the bound on the batch just used."""
        assert self.optimizer.last is not None
        return self.optimizer.last

    def factors(self) -> Factors:
        """Return the best factors known. The guide may hold a proposal that is yet to be checked."""
        best = self.optimizer.ascent.best
        return self.optimizer.q if best is None else best.q
