"""The SVI engine: from a specification and its rows to a fitted mean field."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback
from pyro.infer import TraceEnum_ELBO

from fmvi.data.data import Data
from fmvi.guides import MeanFieldGuide
from fmvi.model.factors import Factors
from fmvi.model.ordering import is_ordered, put_in_order
from fmvi.model.program import MixtureModel
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.results.outcome import Outcome
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.autograd import AutogradModule, OptimizerFactory, isolated_pyro
from fmvi.trainers.batches import Batches
from fmvi.trainers.bound import Evaluation
from fmvi.trainers.module import ElboModule
from fmvi.trainers.monitors import HeldOut, MixtureLog, Snapshot, WeightPictures
from fmvi.trainers.natural import NaturalModule
from fmvi.trainers.run import check_options, is_watched, run
from fmvi.trainers.starts import find_start

PARTICLE_ROWS = 4096  # autograd takes several draws a step while draws × rows is below this


@dataclass(frozen=True)
class SviOptions:
    """The arguments of `Mixture.fit` that only SVI takes."""

    batch_size: int | None = None
    minibatch_epochs: int = 1
    optimizer: OptimizerFactory | None = None
    validation: Data | None = None
    log_dir: str | PathLike[str] | None = None
    trainer: dict[str, Any] = field(default_factory=dict)


class MixtureAutogradModule(AutogradModule):
    """Autograd on our own guide, which the monitors can look into."""

    guide: MeanFieldGuide

    @torch.no_grad()
    def factors(self) -> Factors:
        """Return the present factors."""
        return self.guide.factors()

    def evaluation(self, batch: Rows) -> Evaluation:
        """Return the bound on a batch, in closed form."""
        return Evaluation.at(self.guide.specification.to(self.device), self.factors(), batch)


def fit_svi(
    specification: Specification,
    rows: Rows,
    snapshot: Snapshot,
    *,
    seed: int,
    restarts: int | None,
    tolerance: float | None,
    options: SviOptions,
) -> Outcome:
    """Find a start, train from it under Lightning, and check the result on the whole sample."""
    check_options(options.trainer)
    rng = np.random.default_rng(seed)
    natural = options.optimizer is None
    batches = Batches(rows, options.batch_size, rng, options.minibatch_epochs if natural else np.inf)
    start = find_start(specification, rows, restarts, rng)
    model = MixtureModel(specification)
    guide = MeanFieldGuide(model, start.q)
    monitors = _monitors(snapshot, options)

    module: ElboModule
    if options.optimizer is None:
        module = NaturalModule(guide, batches, tolerance or _natural_tolerance(len(rows)), start.n_rows)
        run(module, options.log_dir, options.trainer, monitors)
        evaluation, converged = _conclude(module.optimizer.ascent, module.optimizer.specification, guide, rows)
    else:
        particles = int(np.clip(PARTICLE_ROWS * batches.per_epoch // len(rows), 1, 16))
        elbo = TraceEnum_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
        with isolated_pyro(seed):
            module = MixtureAutogradModule(model, guide, batches, options.optimizer, elbo)
            run(module, options.log_dir, options.trainer, monitors)
        # Noisy gradients cannot tell a plateau from an optimum, but the closed form can.
        check = Ascent(tolerance or _autograd_tolerance(len(rows)))
        evaluation, _ = _conclude(check, specification, guide, rows)
        converged = module.levelled_off and check.gap < check.tolerance

    return Outcome(
        q=on_cpu(evaluation.q),
        elbo=evaluation.elbo,
        converged=converged,
        history=pd.DataFrame(module.history),
        class_sizes=evaluation.statistics.class_sizes.cpu().numpy(),
        start_elbos=start.elbos,
    )


def on_cpu(q: Factors) -> Factors:
    """Return the factors on the CPU."""
    return {site: factor.to("cpu") for site, factor in q.items()}


def _natural_tolerance(n: int) -> float:
    """Far less than the half nat that one posterior sd of one parameter costs, and above float32's noise."""
    return float(np.clip(2e-7 * n, 1e-5, 0.05))


def _autograd_tolerance(n: int) -> float:
    return max(0.5, 1e-4 * n)


@torch.no_grad()
def _conclude(
    ascent: Ascent, specification: Specification, guide: MeanFieldGuide, rows: Rows
) -> tuple[Evaluation, bool]:
    """Return the best whole-sample evaluation, with its classes in order, and whether it has converged."""
    best = ascent.best
    if not ascent.finished:
        q = {site: factor.to(specification.device) for site, factor in guide.factors().items()}
        latest = Evaluation.at(specification, q, rows)
        ascent.advance(latest)
        best = ascent.best or latest
    assert best is not None
    if is_ordered(specification.family, best.q):
        return best, ascent.converged
    ordered = Evaluation.at(specification, put_in_order(specification.family, best.q), rows)
    return ordered, ascent.converged and ordered.elbo > best.elbo - ascent.tolerance


def _monitors(snapshot: Snapshot, options: SviOptions) -> list[Callback]:
    def from_any_device(q: Factors) -> Any:
        return snapshot(on_cpu(q))

    monitors: list[Callback] = []
    if is_watched(options.log_dir, options.trainer):
        monitors += [MixtureLog(), WeightPictures(from_any_device)]
    if options.validation is not None:
        monitors.append(HeldOut(from_any_device, options.validation))
    return monitors
