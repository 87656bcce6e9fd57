"""Training a mixture by natural gradients: a pass of minibatches, then accelerated steps on the whole sample."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from fmvi.guides.factors import Factors
from fmvi.guides.mean_field import MeanFieldGuide, mean_field_guide
from fmvi.trainers.batches import Batches
from fmvi.trainers.mixture_module import MixtureModule
from fmvi.trainers.natural_gradient import NaturalGradient

from fmvi.design.rows import Rows
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.objective.pyro_elbo import ClosedFormELBO
from fmvi.inference.optimisation.base import Optimum, default_tolerance
from fmvi.inference.options import Options
from fmvi.model.assembly import Source
from fmvi.model.exponential_family import moved_to

# A minibatch's step size is this gain times its share of the rows seen so far. A larger gain forgets the start sooner
# and adds noise, which a larger sample can afford. The two values were tuned on the benchmark's flights and its
# simulated ZIMP, which have these sizes. Between them the gain is linear in log n, and beyond them it is constant.
# It changes only how near the minibatches come: the whole-sample steps that follow reach the same optimum.
STEP_GAINS = {250_000: 2.5, 1_000_000: 5.0}
# Batches grow so that the step size settles at this. The first steps are then cheap, and the later ones few.
STEADY_STEP = 0.8
# A pass over many rows is expensive, so the prior's scales are updated several times between passes, and the Hessian is
# used to save some.
ROWS_A_SWEEP, NEWTON_ROWS = 8192, 16384
MAX_SWEEPS = 12
# A pass over many curves is expensive too. On 300 and 500 of them, 6 sweeps save a third to two thirds of the passes.
# With more, the blocks drift too far from each other.
VALUES_A_SWEEP, BLOCK_SWEEPS = 1 << 21, 6
DEVICE_SHARE = 0.5  # of a GPU's free memory, that the rows may take


class NaturalGradientModule(MixtureModule):
    """Steps `NaturalGradient` on the closed-form ELBO once a batch, until nothing is left to gain.

    Attributes:
        last: the ELBO that the last step evaluated, or None in the middle of a step.
    """

    limits = {"max_epochs": 1000}
    steps_a_report = 1

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source, options)
        self.automatic_optimization = False
        self.last: Elbo | None = None

    def make_guide(self) -> MeanFieldGuide:
        return mean_field_guide(self.model)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit":
            return
        rows, device = self.problem.rows, self.trainer.strategy.root_device
        n_bytes = sum(part.nbytes for part in rows.tensors().values())
        if device.type == "cuda" and n_bytes < DEVICE_SHARE * torch.cuda.mem_get_info(device)[0]:
            rows = rows.to(device)  # so that no step need copy them
        self._make_batches(rows, STEADY_STEP / (_step_gain(rows.n_rows) - STEADY_STEP))

    def configure_optimizers(self) -> NaturalGradient:
        tolerance = self.options.tolerance or default_tolerance(self.problem.rows.n_subjects)
        gate, sweeps = self.problem.specification.gate, min(1 + self.batches.n_rows // ROWS_A_SWEEP, MAX_SWEEPS)
        if gate.in_blocks:
            sweeps = max(sweeps, min(self.batches.n_rows * gate.width // VALUES_A_SWEEP, BLOCK_SWEEPS))
        newton = self.batches.n_rows >= NEWTON_ROWS
        self.optimizer = NaturalGradient(self.guide, tolerance=tolerance, sweeps=sweeps, newton=newton)
        return self.optimizer

    def on_fit_start(self) -> None:
        self.begin_at_start()
        dtype = torch.float64 if self.trainer.precision == "64-true" else None
        self._whole_dtype = dtype
        # The dtype is chosen once, so that a minibatch step reads nothing back from the device.
        dtype = dtype or self.start.q["beta"].product_dtype(self.batches.rows.x)
        self._minibatch_elbo = ClosedFormELBO(dtype, first_order=self.problem.specification.coarse)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["fmvi"]["growth"] = self.batches.growth

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.trainer.state.fn == "fit":  # a checkpoint that names no growth had batches of one size
            self._make_batches(self.batches.rows, checkpoint.get("fmvi", {}).get("growth", 0.0))
        super().on_load_checkpoint(checkpoint)

    def on_train_start(self) -> None:
        super().on_train_start()
        self.trainer.should_stop |= self.optimizer.finished  # the checkpoint may be of a run that had converged

    def transfer_batch_to_device(self, batch: Rows, device: Any, dataloader_idx: int) -> Rows:
        # The ELBO moves a chunk at a time, so a whole-sample batch need not fit on the device.
        return batch

    def training_step(self, batch: Rows) -> None:
        optimizer, self.last = self.optimizer, None
        wrapper: Any = self.optimizers()  # stepping through it is what counts towards `max_steps`
        if len(batch) < len(self.batches.rows):
            optimizer.param_groups[0]["lr"] = size = self._minibatch_step_size()
            elbo = wrapper.step(partial(self._minibatch_elbo.evaluate, self.model, self.guide, batch))
            self.record(batch, elbo.total, size)
        else:
            optimizer.param_groups[0]["lr"] = 1.0
            # Half precision would drown the small gains that the line search compares.
            with torch.autocast(self.device.type, enabled=False):
                elbo = wrapper.step(self._evaluate_on_all)
            assert optimizer.lbfgs is not None
            self.record(batch, elbo.value, optimizer.lbfgs.step_size)
            self.trainer.should_stop |= optimizer.finished
        self.last = elbo
        if self.logs_metrics:
            self.log_details(elbo)

    def optimum(self, interrupted: bool) -> Optimum:
        lbfgs = self.optimizer.lbfgs
        if lbfgs is None or interrupted:
            elbo = Elbo.at(self.problem.specification, self.factors(), self.problem.rows, self._whole_dtype)
            return self.optimizer.begin_lbfgs(elbo).optimum()
        lbfgs.step()  # if a limit ended training, this tries the step that was next
        return lbfgs.optimum()

    def _make_batches(self, rows: Rows, growth: float) -> None:
        # Minibatches would only add noise to a start from an earlier fit.
        options = self.options
        epochs = int(options.init is None) if options.minibatch_epochs is None else options.minibatch_epochs
        self.batches = Batches(rows, options.batch_size, np.random.default_rng(options.seed), epochs, growth)

    def _minibatch_step_size(self) -> float:
        batches, step = self.batches, len(self.history)
        seen = self.start.n_rows / batches.n_rows + batches.passes(step + 1)
        return min(1.0, _step_gain(batches.n_rows) * batches.share(step) / seen)

    @torch.no_grad()
    def _evaluate_on_all(self) -> Elbo:
        elbo, start = self._evaluate(self.guide.factors()), self.start
        # Small minibatches can diverge, or wander off from a start that had already seen every row.
        is_first = 0 < len(self.history) == self.batches.minibatch_steps
        is_doubtful = is_first and (start.n_rows >= self.batches.n_rows or elbo.value == -math.inf)
        if is_doubtful and self._evaluate(moved_to(start.q, self.device)).value > elbo.value:
            self.guide.set_factors(start.q)
            return self._evaluate(self.guide.factors())
        return elbo

    def _evaluate(self, q: Factors) -> Elbo:
        return Elbo.at(self.problem.specification, q, self.batches.rows, self._whole_dtype)


def _step_gain(n_rows: int) -> float:
    return float(np.interp(np.log(n_rows), np.log([*STEP_GAINS]), [*STEP_GAINS.values()]))
