"""Training one of our own guides by autograd."""

import numpy as np
import torch
from pyro.infer import TraceEnum_ELBO

from fmvi.guides import JointGaussianGuide, MeanFieldGuide
from fmvi.guides.base import Guide
from fmvi.model.factors import Factors
from fmvi.model.ordering import is_ordered, put_in_order
from fmvi.model.program import MixtureModel
from fmvi.model.rows import Rows
from fmvi.results.outcome import Outcome
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.autograd import DEFAULT_OPTIMIZER, AutogradModule
from fmvi.trainers.batches import Batches
from fmvi.trainers.bound import Evaluation
from fmvi.trainers.mixture_module import MixtureModule

PARTICLE_ROWS = 4096  # several draws are taken a step while draws × rows is below this


class MixtureAutogradModule(MixtureModule, AutogradModule):
    """Follows Pyro's gradients of the paper's bound or the collapsed one."""

    guide: Guide

    def prepare(self) -> None:
        options, specification = self.options, self.run.specification
        self.start = self._find_start()
        model, q = MixtureModel(specification), self.start.q
        if options.collapsed and not is_ordered(specification, q):
            q = put_in_order(specification, q)
        joint = options.guide == "joint_gaussian"
        guide = JointGaussianGuide(model, q) if joint else MeanFieldGuide(model, q, collapsed=options.collapsed)
        batches = Batches(self.run.rows, options.batch_size, np.random.default_rng(options.seed))
        particles = int(np.clip(PARTICLE_ROWS * batches.per_epoch // batches.n_rows, 1, 16))
        torch.manual_seed(options.seed)  # a spawned process has its own generator
        elbo = TraceEnum_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
        self.begin(model, guide, batches, options.optimizer or DEFAULT_OPTIMIZER, elbo)

    @torch.no_grad()
    def factors(self) -> Factors:
        return self.guide.factors()

    def evaluation(self, batch: Rows) -> Evaluation:
        return Evaluation.at(self.guide.specification.to(self.device), self.factors(), batch)

    def outcome(self, interrupted: bool = False) -> Outcome:
        # Noisy gradients cannot tell a plateau from an optimum. For the paper's bound, the closed form can.
        check, q = Ascent(self.options.tolerance or max(0.5, 1e-4 * self._n_subjects)), self.cpu().factors()
        outcome = self._checked(check, q)
        if not self.options.collapsed:
            return outcome._replace(converged=self.levelled_off and check.gap < check.tolerance)
        # Classes that crossed in training were relabelled with no fitting on, and the guide's covariance is not theirs.
        kept_order, guide = is_ordered(self.run.specification, q), self.guide
        root = guide.moments()[1].detach() if isinstance(guide, JointGaussianGuide) and kept_order else None
        return outcome._replace(
            elbo=self.estimate_elbo(),
            converged=self.levelled_off and kept_order,
            covariance=None if root is None else root @ root.T,
        )
