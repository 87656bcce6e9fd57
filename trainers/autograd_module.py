"""Training a mixture by autograd, through Pyro's `TraceEnum_ELBO`."""

import numpy as np
import torch
from fmvi.guides.base import Guide
from fmvi.guides.joint_gaussian import JointGaussianGuide
from fmvi.guides.mean_field import mean_field_guide
from fmvi.trainers.autograd import DEFAULT_OPTIMIZER, AutogradModule
from fmvi.trainers.batches import Batches
from fmvi.trainers.mixture_module import MixtureModule
from pyro.infer import TraceEnum_ELBO
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import Optimum, noisy_tolerance
from fmvi.inference.optimisation.lbfgs import LBFGS
from fmvi.inference.optimisation.relabelling import is_ordered, put_in_order

PARTICLE_ROWS = 4096  # several draws are taken a step while draws × rows is below this
MOST_PARTICLES = 16


class AutogradMixtureModule(AutogradModule, MixtureModule):
    """Follows Pyro's gradients of the paper's ELBO or the collapsed one."""

    def make_guide(self) -> Guide:
        self.start, options, specification = self.find_start(), self.options, self.problem.specification
        q = self.start.q
        if options.collapsed and not is_ordered(specification, q):
            q = put_in_order(specification, q)
        if options.guide == "joint_gaussian":
            return JointGaussianGuide(self.model, q)
        return mean_field_guide(self.model, q, collapsed=options.collapsed)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit":
            return
        options = self.options
        self.batches = batches = Batches(self.problem.rows, options.batch_size, np.random.default_rng(options.seed))
        particles = int(np.clip(PARTICLE_ROWS * batches.per_epoch // batches.n_rows, 1, MOST_PARTICLES))
        torch.manual_seed(options.seed)  # a spawned process has its own generator
        elbo = TraceEnum_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
        self.begin(self.model, self.guide, options.optimizer or DEFAULT_OPTIMIZER, elbo)

    def training_step(self, batch: Rows) -> Tensor:
        loss = super().training_step(batch)
        if self.logs_metrics and not len(self.history) % self.steps_a_report:
            with torch.no_grad():
                self.log_details(Elbo.at(self.problem.specification, self.guide.factors(), batch))
        return loss

    def optimum(self, interrupted: bool) -> Optimum:
        # Noisy gradients cannot tell a plateau from an optimum. For the paper's ELBO, the closed form can.
        (_, _, specification, rows), q = self.problem, self.factors()
        check = LBFGS.begin(specification, rows, q, self.options.tolerance or noisy_tolerance(rows.n_subjects))
        is_near, optimum = check.gap < check.tolerance, check.optimum()
        if not self.options.collapsed:
            return optimum._replace(converged=self.levelled_off and is_near)
        # Classes that crossed in training were relabelled with no fitting on, and the guide's covariance is not theirs.
        kept_order, guide = is_ordered(specification, q), self.guide
        root = guide.moments()[1] if isinstance(guide, JointGaussianGuide) and kept_order else None
        return optimum._replace(
            elbo=self.estimate_elbo(),
            converged=self.levelled_off and kept_order,
            covariance=None if root is None else root @ root.T,
        )
