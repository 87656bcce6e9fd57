"""The SVI engine: train a mixture under Lightning, in one process or in several."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from lightning.pytorch import Callback
from torch.multiprocessing.spawn import ProcessException

from fmvi.engines import Run
from fmvi.errors import InputError
from fmvi.options import Options
from fmvi.results.fit import Fit, load
from fmvi.team import Team
from fmvi.trainers.autograd import isolated_pyro
from fmvi.trainers.mixture_autograd import MixtureAutogradModule
from fmvi.trainers.mixture_module import FAULT_FILE, FIT_FILE, MixtureModule
from fmvi.trainers.monitors import HeldOut, MixtureLog, WeightPictures
from fmvi.trainers.natural import NaturalModule
from fmvi.trainers.run import is_watched, run


def fit_svi(build: Callable[[Team], Run], options: Options) -> Fit:
    """Train from a start that each team finds, and check the result on the whole sample."""
    module = (MixtureAutogradModule if options.by_autograd else NaturalModule)(build, options)
    with ExitStack() as stack:
        if options.by_autograd:
            stack.enter_context(isolated_pyro(options.seed))
        if options.trainer.keys() & {"strategy", "devices", "num_nodes"}:
            module.outbox = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            run(module, options.log_dir, options.trainer, _monitors(options))
        except KeyboardInterrupt:
            if (fit := _after_interrupt(module)) is None:
                raise
            return fit
        except ProcessException as error:
            if module.outbox is None or not (module.outbox / FAULT_FILE).exists():
                raise
            raise InputError((module.outbox / FAULT_FILE).read_text(encoding="utf-8")) from error
        if module.outbox is not None and (module.outbox / FIT_FILE).exists():
            return load(module.outbox / FIT_FILE)
        return module.result or module.run.conclude(module.outcome())


def _after_interrupt(module: MixtureModule) -> Fit | None:
    """Save the fit so far if there is a checkpoint, and otherwise return it if one process can."""
    if checkpoints := getattr(module, "checkpoints", None):
        checkpoints.write()
    elif module.options.returns_on_interrupt and hasattr(module, "optimizer") and module.run.rows._team.size == 1:
        return module.run.conclude(module.outcome(interrupted=True), interrupted=True)
    return None


def _monitors(options: Options) -> list[Callback]:
    monitors: list[Callback] = [MixtureLog(), WeightPictures()] if is_watched(options.log_dir, options.trainer) else []
    return monitors if options.validation is None else [*monitors, HeldOut(options.validation)]
