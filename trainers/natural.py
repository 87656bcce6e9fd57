"""Natural-gradient steps: a pass of minibatches, then accelerated steps on the whole sample."""

import math
from functools import cached_property, partial

import numpy as np
import torch
from fmvi.trainers.batches import Batches
from fmvi.trainers.natural_gradient import NaturalGradient
from fmvi.trainers.steps import Steps

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.inference.objective.changed import is_our_model
from fmvi.inference.objective.elbo import Elbo, Objective
from fmvi.inference.optimisation.base import Optimum, default_tolerance
from fmvi.model.exponential_family import moved_to

# A minibatch's step size is this gain times its share of the rows seen so far. A larger gain forgets the start sooner
# and adds noise, which a larger sample can afford. The two values were tuned on the benchmark's flights and its
# simulated ZIMP, which have these sizes. Between them the gain is linear in log n, and beyond them it is constant.
# It changes only how near the minibatches come: the whole-sample steps that follow reach the same optimum.
STEP_GAINS = {250_000: 2.5, 1_000_000: 5.0}
# Batches grow so that the step size settles at this. The first steps are then cheap, and the later ones few.
STEADY_STEP = 0.8
DEVICE_SHARE = 0.5  # of a GPU's free memory, that the rows may take


class NaturalSteps(Steps):
    """Steps `NaturalGradient` on a mixture's closed-form ELBO, once a batch."""

    steps_a_report = 1
    moves_batches = False  # the ELBO moves a chunk at a time, so the whole sample need not fit on the device

    def make_batches(self) -> Batches:
        rows = self.module.problem.rows
        options = self.module.options
        device = self.module.trainer.strategy.root_device
        n_bytes = sum(part.nbytes for part in rows.tensors().values())
        if device.type == "cuda" and n_bytes < DEVICE_SHARE * torch.cuda.mem_get_info(device)[0]:
            rows = rows.to(device)  # so that no step need copy them
        epochs = options.minibatch_epochs
        if epochs is None:
            epochs = int(options.init is None)  # minibatches would only add noise to an earlier fit
        growth = STEADY_STEP / (_step_gain(rows.n_rows) - STEADY_STEP)
        return Batches(rows, options.batch_size, options.seed, epochs, growth)

    def make_optimizer(self) -> NaturalGradient:
        module = self.module
        if not is_our_model(module.model):
            raise InputError("A module's model cannot be replaced. Pass your subclass to lightning_module, as model.")
        self._dtype = torch.float64 if module.trainer.precision == "64-true" else None
        tolerance = module.options.tolerance or default_tolerance(module.n_subjects)
        return NaturalGradient(module.guide, tolerance=tolerance)

    def take(self, batch: Rows) -> None:
        module = self.module
        optimizer = module.optimizer
        step = module.optimizers().step  # stepping through Lightning's wrapper is what counts towards `max_steps`
        if len(batch) < len(module.batches.rows):
            optimizer.param_groups[0]["lr"] = size = self._minibatch_step_size()
            elbo = module.last = step(partial(self._estimate_from, batch))
            module.record(batch, elbo.total, size)
        else:
            optimizer.param_groups[0]["lr"] = 1.0
            # Half precision would drown the small gains that the line search compares.
            with torch.autocast(module.device.type, enabled=False):
                elbo = step(self._objective)
                elbo = self._back_to_a_better_start() or elbo
            module.last = optimizer.run.best
            module.record(batch, elbo.value, float(optimizer.run.state.progress.step_size))
            if optimizer.finished:
                module.finish()
        if module.logs_metrics:
            module.log_details(elbo)

    def optimum(self) -> Optimum:
        optimizer = self.module.optimizer
        if optimizer.run is None and not optimizer.resume(self._objective()):
            optimizer.begin(self._objective())
        return optimizer.run.optimum()

    def _minibatch_step_size(self) -> float:
        batches = self.module.batches
        step = len(self.module.history)
        seen = self.module.start.n_rows / batches.n_rows + batches.passes(step + 1)
        return min(1.0, _step_gain(batches.n_rows) * batches.share(step) / seen)

    @cached_property
    def _minibatch_dtype(self) -> torch.dtype:
        """It is chosen once, so that a minibatch step reads nothing back from the device."""
        return self._dtype or self.module.start.q["beta"].product_dtype(self.module.batches.rows.x)

    @torch.no_grad()
    def _estimate_from(self, batch: Rows) -> Elbo:
        specification = self.module.problem.specification
        return Elbo.at(specification, self.module.guide.factors(), batch, self._minibatch_dtype, specification.coarse)

    def _objective(self) -> Objective:
        return Objective(self.module.problem.specification, self.module.batches.rows, self._dtype)

    @torch.no_grad()
    def _back_to_a_better_start(self) -> Elbo | None:
        """Just after the minibatches, go back to the start if that is better, and return its ELBO.

        Small minibatches can diverge, or wander off from a start that had already seen every row.
        """
        module = self.module
        start = module.start
        reached = module.optimizer.run.elbo
        is_first = 0 < len(module.history) == module.batches.minibatch_steps
        is_doubtful = is_first and (start.n_rows >= module.batches.n_rows or reached == -math.inf)
        if not is_doubtful or self._objective()(moved_to(start.q, module.device)).value <= reached:
            return None
        module.guide.set_factors(start.q)
        return module.optimizer.begin(self._objective()).best


def _step_gain(n_rows: int) -> float:
    return float(np.interp(np.log(n_rows), np.log([*STEP_GAINS]), [*STEP_GAINS.values()]))
