"""Time the flights' fit in the benchmark form, from arrays in memory to a `Fit`, beside the floor.

The floor is the least that any fit must do: project the curves, then form one X' diag(h) X, in float32.
It is timed in NumPy and in torch, and the faster counts. Imports are left out.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from fmvi.guides import MeanFieldGuide
from fmvi.trainers.mixture_module import MixtureModule
from fmvi.trainers.natural_gradient import NaturalGradient
from fmvi.trainers.trainer import run_trainer

import fmvi
from fmvi._utils.workers import own_threads
from fmvi.data.data import altered
from fmvi.inference.objective.elbo import Objective
from fmvi.inference.optimisation.restarts import find_start
from fmvi.inference.options import Options
from fmvi.model.assembly import assemble

N_BASIS = 8


def seconds(work: Callable[[], object]) -> float:
    """Time one call, straight after an untimed one, so that its threads and its memory are warm."""
    work()
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def floor(train: fmvi.Data, convert: Callable[[np.ndarray], Any], join: Callable[..., Any]) -> Callable[[], object]:
    """Return the floor's work in one array library, with its inputs already in float32."""
    rng = np.random.default_rng(0)
    curves = [convert(curve.values.astype(np.float32)) for curve in train.curves.values()]
    projection, scalars, h = (
        convert(rng.random(shape, dtype=np.float32)) for shape in [(24, N_BASIS), (len(train), 5), (len(train), 1)]
    )

    def work() -> object:
        x = join([scalars, *(values @ projection for values in curves)], 1)
        return x.T @ (h * x)

    return work


def loops(model: fmvi.Mixture, train: fmvi.Data) -> dict[str, Callable[[], object]]:
    """Return the same start and steps, on rows that are already projected: under Lightning, and in a bare loop."""
    problem = assemble(model, train)
    start = find_start(problem.specification, problem.rows, None, 0)

    @own_threads()
    def under_lightning() -> MixtureModule:
        module = MixtureModule(problem, Options())
        module.start = start
        module.guide.set_factors(start.q)
        run_trainer(module, {})
        return module

    done: Any = under_lightning()

    @own_threads()
    def bare() -> None:
        guide = MeanFieldGuide(done.model, start.q)
        on_minibatch = fmvi.ClosedFormELBO(problem.rows.x.dtype, first_order=True)
        optimizer = NaturalGradient(guide, tolerance=done.optimizer.tolerance)
        for batch, step in zip(done.batches.rest_of_epoch(0), done.history, strict=False):
            optimizer.param_groups[0]["lr"] = step["step_size"]
            optimizer.step(partial(on_minibatch.evaluate, done.model, guide, batch))
        optimizer.param_groups[0]["lr"] = 1.0
        while not optimizer.finished:
            optimizer.step(partial(Objective, problem.specification, problem.rows))

    return {"Lightning": under_lightning, "bare loop": bare}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    repeats = parser.parse_args().repeats

    # All but one of the fits take the flights as independent, as the other tools do.
    warnings.simplefilter("ignore", fmvi.FitWarning)
    by_day, test = fmvi.examples.flights(fill_gaps=True, by_day=True)
    train = altered(by_day, groups=None)
    table = {name: np.asarray(column) for name, column in train.scalars.items()}
    model = fmvi.Mixture(prior=fmvi.NormalPrior(2.5), terms=dict.fromkeys(train.curves, fmvi.Linear(N_BASIS)))

    def fit_from_arrays(groups: np.ndarray | None = None) -> fmvi.Fit:
        curves = {name: fmvi.Curves(curve.values, curve.grid) for name, curve in train.curves.items()}
        return model.fit(fmvi.Data(train.y, table, curves, groups=groups), method="svi")

    works: dict[str, Callable[[], object]] = {
        "floor, NumPy": floor(train, np.asarray, np.concatenate),
        "floor, torch": floor(train, torch.from_numpy, torch.cat),
        "fit": fit_from_arrays,
        "fit by day": partial(fit_from_arrays, by_day.groups),
        **loops(model, train),
    }
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(repeats)]
    medians = {name: statistics.median(each[name] for each in times) for name in works}
    print(f"{len(train):,} flights, {torch.get_num_threads()} threads, median and range of {repeats}")
    for name, median in medians.items():
        own = [each[name] for each in times]
        print(f"  {name:13} {median:.3f} s  ({min(own):.3f} to {max(own):.3f})")
    print(f"  fit / floor   {medians['fit'] / min(medians['floor, NumPy'], medians['floor, torch']):.1f}")
    print(f"  by day / fit  {statistics.median(each['fit by day'] / each['fit'] for each in times):.2f}")
    print(f"  Lightning / bare loop  {statistics.median(each['Lightning'] / each['bare loop'] for each in times):.2f}")

    fit = fit_from_arrays()
    print(f"held-out mean log density: {fit.log_likelihood(test).mean():.4f}, converged: {fit.converged}")
    optimum = model.fit(train, method="svi", batch_size=len(train), tolerance=1e-3).elbo
    print("nats a flight below the full-batch optimum, worst of 5 seeds")
    limits: dict[str, dict[str, Any]] = {
        "1 pass": {"max_epochs": 1},
        "2 passes": {"max_epochs": 2},
        "2 passes, minibatches only": {"max_epochs": 2, "minibatch_epochs": 2},
    }
    for label, options in limits.items():
        worst = min(model.fit(train, method="svi", seed=seed, **options).elbo for seed in range(5))
        print(f"  {label:27} {(optimum - worst) / len(train):.7f}")


if __name__ == "__main__":
    main()
