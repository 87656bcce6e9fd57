"""Steps by autograd, for any Pyro model and guide."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from fmvi.guides.base import Guide
from fmvi.guides.joint_gaussian import JointGaussianGuide
from fmvi.guides.mean_field import mean_field_guide
from fmvi.trainers.batches import Batches
from fmvi.trainers.steps import Steps
from pyro.infer import ELBO, TraceEnum_ELBO
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import Optimum
from fmvi.inference.optimisation.relabelling import is_ordered, put_in_order
from fmvi.inference.outside.checking import checked_optimum

OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]

DEFAULT_OPTIMIZER: OptimizerFactory = partial(torch.optim.Adam, lr=0.03, betas=(0.9, 0.99))
WINDOW_STEPS = 40  # the ELBO is averaged over whole epochs with at least this many steps
PLATEAU_WINDOWS = 2  # in a row with no new best, after which the learning rate is halved
HALVINGS = 7  # which leave under a hundredth of the first rate
FINAL_EVALUATIONS = 50
PARTICLE_ROWS = 4096  # a mixture takes several draws a step while draws × rows is below this
MOST_PARTICLES = 16


class AutogradSteps(Steps):
    """Minimises a Pyro loss, halves the learning rate at each plateau, and stops when little of it is left."""

    limits = {"max_epochs": -1, "max_steps": 50_000}
    is_automatic = True
    elbo: ELBO

    def __init__(self, module: Any, optimizer: OptimizerFactory | None) -> None:
        super().__init__(module)
        self._factory = optimizer or DEFAULT_OPTIMIZER
        self.progress = {"window_start": 0, "best": -math.inf, "idle_windows": 0, "halvings": 0}

    def make_optimizer(self) -> torch.optim.Optimizer:
        parameters = [*self.module.parameters()]
        if not parameters:
            raise InputError("Neither the model nor the guide has a parameter to train.")
        optimizer = self._factory(parameters) if callable(self._factory) else None
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise InputError(
                "optimizer must make a torch optimiser from a list of parameters, "
                "such as functools.partial(torch.optim.Adam, lr=0.01)."
            )
        return optimizer

    def loss(self, batch: Rows) -> Tensor:
        """Return an estimate of minus the whole sample's ELBO. Under DDP, the processes' mean is one."""
        module = self.module
        # Lightning moves a step's batch. Any other must follow the parameters, wherever the user has put them.
        device = next(module.parameters(), batch.x).device
        batch = batch.replace(n_total=module.batches.plate_size).to(device)
        with torch.enable_grad():
            return self.elbo.differentiable_loss(module.model, module.guide, batch)

    def take(self, batch: Rows) -> Tensor:
        rate = float(self.module.optimizer.param_groups[0]["lr"])
        divergence = InputError(
            f"The ELBO stopped being finite at step {len(self.module.history)}, with a learning rate of {rate:g}. "
            "Give the optimiser a lower one."
        )
        try:
            loss = self.loss(batch)
        except (ValueError, torch.linalg.LinAlgError) as error:
            raise divergence from error
        elbo = -self._mean_over_processes(loss.item())
        if not math.isfinite(elbo):
            raise divergence
        self.module.record(batch, elbo, rate)
        return loss / self.module.n_subjects  # a loss for each subject lets one learning rate suit any n

    def end_epoch(self) -> None:
        progress = self.progress
        window = self.module.history[progress["window_start"] :]
        if len(window) < WINDOW_STEPS:
            return
        progress["window_start"] += len(window)
        elbo = float(np.mean([step["elbo"] for step in window]))
        progress["idle_windows"] += 1
        if elbo > progress["best"]:
            progress.update(best=elbo, idle_windows=0)
        if progress["idle_windows"] == PLATEAU_WINDOWS:
            progress.update(halvings=progress["halvings"] + 1, idle_windows=0)
            for group in self.module.optimizer.param_groups:
                group["lr"] /= 2
        if progress["halvings"] >= HALVINGS:
            self.module.finish()

    def estimate_elbo(self) -> float:
        """Return the ELBO at the present parameters, averaged over whole passes."""
        batches = self.module.batches
        first_steps = range(0, FINAL_EVALUATIONS, batches.per_epoch)
        losses = [self.loss(batch).item() for step in first_steps for batch in batches.rest_of_epoch(step)]
        return -self._mean_over_processes(float(np.mean(losses)))

    def _mean_over_processes(self, value: float) -> float:
        processes = self.module.batches.rows.processes
        return processes.total(value) / processes.size


class MixtureAutogradSteps(AutogradSteps):
    """Follows the gradients of a mixture's `TraceEnum_ELBO`: the paper's bound, or the collapsed one."""

    def make_guide(self) -> Guide:
        module = self.module
        specification = module.problem.specification
        module.start = module.find_start()
        q = module.start.q
        if module.options.collapsed and not is_ordered(specification, q):
            q = put_in_order(specification, q)
        if module.options.guide == "joint_gaussian":
            return JointGaussianGuide(module.model, q)
        return mean_field_guide(module.model, q, collapsed=module.options.collapsed)

    def make_batches(self) -> Batches:
        options = self.module.options
        batches = Batches(self.module.problem.rows, options.batch_size, options.seed)
        particles = int(np.clip(PARTICLE_ROWS * batches.per_epoch // batches.n_rows, 1, MOST_PARTICLES))
        self.elbo = TraceEnum_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
        torch.manual_seed(options.seed)  # a spawned process has its own generator
        return batches

    def take(self, batch: Rows) -> Tensor:
        module = self.module
        loss = super().take(batch)
        if module.logs_metrics and len(module.history) % self.steps_a_report == 0:
            with torch.no_grad():
                module.log_details(Elbo.at(module.problem.specification, module.guide.factors(), batch))
        return loss

    def optimum(self) -> Optimum:
        # Noisy gradients cannot tell a plateau from an optimum. For the paper's ELBO, the closed form can.
        module = self.module
        q = module.factors()
        optimum = checked_optimum(module.problem, q, module.options.tolerance)
        if not module.options.collapsed:
            return optimum._replace(converged=module.is_finished and optimum.converged)
        # Classes that crossed in training were relabelled with no fitting on, and the guide's covariance is not theirs.
        kept_order = is_ordered(module.problem.specification, q)
        if kept_order and isinstance(module.guide, JointGaussianGuide):
            _, root = module.guide.moments()
            optimum = optimum._replace(covariance=root @ root.T)
        return optimum._replace(elbo=self.estimate_elbo(), converged=module.is_finished and kept_order)


@contextmanager
def isolated_pyro(seed: int) -> Iterator[Any]:
    """Seed torch and give Pyro an empty parameter store, whose state is yielded. Both are restored afterwards."""
    with (
        torch.random.fork_rng(devices=range(torch.cuda.device_count())),
        torch.enable_grad(),
        pyro.get_param_store().scope() as state,
        warnings.catch_warnings(),
    ):
        # This ELBO suits a model with no discrete site too.
        warnings.filterwarnings("ignore", message="TraceEnum_ELBO found no sample sites")
        torch.manual_seed(seed)
        yield state
