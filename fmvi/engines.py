"""The table of engines. Each takes an assembled problem and the options, and returns an `Estimate`."""

import gc
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi._utils.writing import require_writable
from fmvi.inference.board import write_run
from fmvi.inference.direct import fit_directly
from fmvi.inference.estimate import Estimate
from fmvi.inference.options import Options
from fmvi.model.assembly import Assembled, Source
from fmvi.reference.cavi import fit_cavi
from fmvi.reference.gibbs import fit_gibbs

SHORT_FIT = 300_000  # P × (n + 10 P), summed over the linear predictors, which grows with the cost of a step
COLLECT_FROM = 1 << 26  # values of a design, whose fit takes far longer than a collection of garbage


class Engine(NamedTuple):
    """How to run an engine, and which options are its own."""

    run: Callable[[Source, Options], Estimate]
    options: tuple[str, ...] = ()


def fit_svi(source: Source, options: Options) -> Estimate:
    """The SVI engine. Importing Lightning takes seconds, so the small fits of folds and of rivals go without it."""
    if not options.needs_trainer:
        source = options.problem(source)
        if not source.specification.in_blocks:
            return fit_directly("svi", source, options)
    from fmvi.trainers.svi import train_mixture

    estimate = train_mixture(source, options)
    # A trainer and its module refer to each other, so they would keep the rows long after the fit is dropped.
    if estimate.training is not None and estimate.training.problem.rows.x.numel() >= COLLECT_FROM:
        gc.collect()
    return estimate


def reference(run: Callable[[Source, Options], Estimate]) -> Callable[[Source, Options], Estimate]:
    """Return an engine that has no trainer, with logs that are written when it ends."""

    def with_logs(source: Source, options: Options) -> Estimate:
        if options.log_dir is not None:
            require_writable(Path(options.log_dir), "logs")
        elif options.validation is not None:
            raise InputError(
                f"This engine only logs the density of {Remedy('validation')}. Pass {Remedy('log_dir')} too."
            )
        estimate = run(source, options)
        if options.log_dir is not None:
            write_run(options.log_dir, estimate, options.validation)
        return estimate

    return with_logs


WATCHING = ("validation", "log_dir")  # "auto" takes SVI for these, since only that logs as it goes
SVI_OPTIONS = "batch_size minibatch_epochs optimizer bound guide validation log_dir checkpoint checkpoint_every"
ENGINES = {
    "svi": Engine(fit_svi, tuple(SVI_OPTIONS.split())),
    "cavi": Engine(reference(fit_cavi), WATCHING),
    "gibbs": Engine(reference(fit_gibbs), (*WATCHING, "chains", "draws", "warmup")),
}


def check_method(method: str, options: Options) -> str:
    """Return the engine's name, or "auto" if only the size of the data can decide. Raise if it cannot do the work."""
    look_up({"auto": None, **ENGINES}, method, "method")
    if options.trainer:
        _check_spelling(options)
    if options.model is not None and method == "gibbs":
        raise InputError(
            f"{Remedy('method', method)} does not cover an edited program. For exact draws, run Pyro's NUTS on "
            "Mixture.prepare's model, and pass it to to_fit."
        )
    # An option that several engines take counts as the chosen one's, and otherwise as the first's.
    engines = [*reversed(ENGINES.items()), *([(method, ENGINES[method])] if method in ENGINES else [])]
    owners = {name: key for key, engine in engines for name in engine.options if getattr(options, name) is not None}
    owners |= dict.fromkeys(options.trainer, "svi")
    if method == "auto" and "svi" in owners.values():
        method = "svi"
    for name, owner in owners.items():
        if owner != method:
            raise InputError(
                f"{Remedy(name)} is not an option of {Remedy('method', method)}. Leave it out, "
                f"or use {Remedy('method', owner)}."
            )
    return method


def _check_spelling(options: Options) -> None:
    """Any option that fmvi lacks is taken for Lightning's, and so for SVI's, though it may be a slip."""
    from fmvi.trainers.trainer import refuse_unknown_options

    own = [
        field.name
        for field in fields(options)
        if field.name not in ("trainer", "is_checked", "is_watched", "start", "returns_on_interrupt")
    ]
    refuse_unknown_options(options.trainer, ["method", *own])


def needs_watching(problem: Assembled) -> bool:
    """Say whether a fit may take so long that "auto" gives it a trainer, which shows progress and can be stopped."""
    n_rows = problem.rows.n_rows
    predictors = problem.specification.predictors.values()
    return sum(each.count * each.width * (n_rows + 10 * each.width) for each in predictors) > SHORT_FIT
