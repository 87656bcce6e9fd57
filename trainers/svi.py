"""The SVI engine: train a mixture under Lightning, in one process or in several."""

from contextlib import nullcontext

from fmvi.trainers.autograd import isolated_pyro
from fmvi.trainers.autograd_module import AutogradMixtureModule
from fmvi.trainers.checkpoints import FitCheckpoint
from fmvi.trainers.mixture_module import MixtureModule
from fmvi.trainers.natural_module import NaturalGradientModule
from fmvi.trainers.trainer import fit_quietly, make_trainer

from fmvi.inference.estimate import Estimate
from fmvi.inference.options import Options
from fmvi.model.assembly import Source


def make_module(source: Source, options: Options) -> MixtureModule:
    """Return the Lightning module that the options ask for."""
    return (AutogradMixtureModule if options.by_autograd else NaturalGradientModule)(source, options)


def train_mixture(source: Source, options: Options) -> Estimate:
    """Train from the best restart, or from a checkpoint, and check the result on the whole sample."""
    with isolated_pyro(options.seed) if options.by_autograd else nullcontext():
        module = make_module(source, options)
        saver = None if options.checkpoint is None else FitCheckpoint(options.checkpoint, options.checkpoint_every)
        trainer = make_trainer(module, options.log_dir, options.trainer, [saver] if saver else [])
        try:
            fit_quietly(trainer, module, saver.attach(trainer) if saver else None)
        except KeyboardInterrupt:
            # With a checkpoint nothing is lost. Otherwise the fit so far is returned, if one process can conclude it.
            if saver or not (options.returns_on_interrupt and module.history and trainer.world_size == 1):
                raise
            return module.estimate(interrupted=True)
        return module.estimate()
