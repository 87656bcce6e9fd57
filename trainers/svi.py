"""The SVI engine: from a specification and its rows to a fitted guide."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback
from pyro.infer import TraceEnum_ELBO

from fmvi.guides import JointGaussianGuide, MeanFieldGuide
from fmvi.guides.base import Guide
from fmvi.model.factors import Factors
from fmvi.model.ordering import is_ordered, put_in_order
from fmvi.model.program import MixtureModel
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.options import Options
from fmvi.results.fit import Fit
from fmvi.results.outcome import Outcome, default_tolerance
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.autograd import DEFAULT_OPTIMIZER, AutogradModule, isolated_pyro
from fmvi.trainers.batches import Batches
from fmvi.trainers.bound import Evaluation
from fmvi.trainers.monitors import HeldOut, MixtureLog, Snapshot, WeightPictures
from fmvi.trainers.natural import NaturalModule
from fmvi.trainers.run import check_options, is_watched, run
from fmvi.trainers.starts import Start, find_start

PARTICLE_ROWS = 4096  # autograd takes several draws a step while draws × rows is below this


class MixtureAutogradModule(AutogradModule):
    """Autograd on one of our own guides, which the monitors can look into."""

    guide: Guide

    @torch.no_grad()
    def factors(self) -> Factors:
        """Return the present factors."""
        return self.guide.factors()

    def evaluation(self, batch: Rows) -> Evaluation:
        """Return the paper's bound on a batch, in closed form."""
        return Evaluation.at(self.guide.specification.to(self.device), self.factors(), batch)


def fit_svi(specification: Specification, rows: Rows, snapshot: Snapshot, options: Options) -> Outcome:
    """Find a start, train from it under Lightning, and check the result on the whole sample."""
    check_options(options.trainer)
    rng = np.random.default_rng(options.seed)
    start = find_start(specification, rows, options.restarts, rng)
    train = _by_autograd if options.optimizer is not None or options.collapsed else _by_natural_gradients
    return train(MixtureModel(specification), rows, start, options, _monitors(snapshot, options), rng)


def _by_natural_gradients(
    model: MixtureModel,
    rows: Rows,
    start: Start,
    options: Options,
    monitors: Sequence[Callback],
    rng: np.random.Generator,
) -> Outcome:
    batches = Batches(
        rows, options.batch_size, rng, 1 if options.minibatch_epochs is None else options.minibatch_epochs
    )
    tolerance = options.tolerance or default_tolerance(rows._n_subjects)
    module = NaturalModule(MeanFieldGuide(model, start.q), batches, tolerance, start.n_rows)
    run(module, options.log_dir, options.trainer, monitors)
    optimizer = module.optimizer
    evaluation, converged = _conclude(optimizer.ascent, optimizer.specification, optimizer.q, rows)
    return _outcome(evaluation, converged, module.history, start)


def _by_autograd(
    model: MixtureModel,
    rows: Rows,
    start: Start,
    options: Options,
    monitors: Sequence[Callback],
    rng: np.random.Generator,
) -> Outcome:
    specification, batches = model.specification, Batches(rows, options.batch_size, rng)
    if options.collapsed and not is_ordered(specification, start.q):
        start = start._replace(q=put_in_order(specification, start.q))
    joint = options.guide == "joint_gaussian"
    guide = JointGaussianGuide(model, start.q) if joint else MeanFieldGuide(model, start.q, collapsed=options.collapsed)
    particles = int(np.clip(PARTICLE_ROWS * batches.per_epoch // len(rows), 1, 16))
    elbo = TraceEnum_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
    with isolated_pyro(options.seed):
        module = MixtureAutogradModule(model, guide, batches, options.optimizer or DEFAULT_OPTIMIZER, elbo)
        run(module, options.log_dir, options.trainer, monitors)
        collapsed_elbo = module.estimate_elbo() if options.collapsed else None

    # Noisy gradients cannot tell a plateau from an optimum. For the paper's bound, the closed form can.
    check, q = Ascent(options.tolerance or max(0.5, 1e-4 * rows._n_subjects)), module.factors()
    evaluation, _ = _conclude(check, specification, q, rows)
    if collapsed_elbo is None:
        return _outcome(evaluation, module.levelled_off and check.gap < check.tolerance, module.history, start)
    # Classes that crossed in training were relabelled with no fitting on, and the guide's covariance is not theirs.
    kept_order = is_ordered(specification, q)
    root = guide.moments()[1].detach() if isinstance(guide, JointGaussianGuide) and kept_order else None
    outcome = _outcome(evaluation, module.levelled_off and kept_order, module.history, start)
    return outcome._replace(elbo=collapsed_elbo, covariance=None if root is None else root @ root.T)


@torch.no_grad()
def _conclude(ascent: Ascent, specification: Specification, q: Factors, rows: Rows) -> tuple[Evaluation, bool]:
    """Return the best whole-sample evaluation, with its classes in order, and whether it has converged."""
    best = ascent.best
    if not ascent.finished:
        latest = Evaluation.at(specification, q, rows)
        ascent.advance(latest)
        best = ascent.best or latest
    assert best is not None
    if is_ordered(specification, best.q):
        return best, ascent.converged
    ordered = Evaluation.at(specification, put_in_order(specification, best.q), rows)
    return ordered, ascent.converged and ordered.elbo > best.elbo - ascent.tolerance


def _outcome(evaluation: Evaluation, converged: bool, history: list[dict[str, float]], start: Start) -> Outcome:
    sizes = evaluation.statistics.class_sizes.cpu().numpy()
    return Outcome(_on_cpu(evaluation.q), evaluation.elbo, converged, pd.DataFrame(history), sizes, start.rivals)


def _on_cpu(q: Factors) -> Factors:
    return {site: factor.to("cpu") for site, factor in q.items()}


def _monitors(snapshot: Snapshot, options: Options) -> list[Callback]:
    def from_any_device(q: Factors) -> Fit:
        return snapshot(_on_cpu(q))

    monitors: list[Callback] = []
    if is_watched(options.log_dir, options.trainer):
        monitors += [MixtureLog(), WeightPictures(from_any_device)]
    if options.validation is not None:
        monitors.append(HeldOut(from_any_device, options.validation))
    return monitors
