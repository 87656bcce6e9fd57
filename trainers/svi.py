"""The SVI engine: train a mixture, or its networks, under Lightning, in one process or in several."""

from contextlib import nullcontext
from pathlib import Path

from fmvi.trainers.autograd import isolated_pyro
from fmvi.trainers.autograd_module import AutogradMixtureModule
from fmvi.trainers.checkpoints import FitCheckpoint, holds_networks
from fmvi.trainers.mixture_module import MixtureModule
from fmvi.trainers.natural_module import NaturalGradientModule
from fmvi.trainers.network_module import NetworkModule
from fmvi.trainers.trainer import fit_quietly, make_trainer

from fmvi.design.encoder import Encoder
from fmvi.design.network import Network
from fmvi.inference.estimate import Estimate
from fmvi.inference.options import Options
from fmvi.model.assembly import Source
from fmvi.model.definition import Definition
from fmvi.storage import archive


def make_module(source: Source, options: Options) -> MixtureModule:
    """Return the Lightning module that the model and the options ask for."""
    if source.definition.untrained:
        return NetworkModule(source, options)
    return (AutogradMixtureModule if options.by_autograd else NaturalGradientModule)(source, options)


def train_mixture(source: Source, options: Options) -> Estimate:
    """Train from the best restart, or from a checkpoint, and check the result on the whole sample."""
    with isolated_pyro(options.seed) if options.by_autograd else nullcontext():
        module = make_module(source, options)
        try:
            _train(module)
        except KeyboardInterrupt:
            # With a checkpoint nothing is lost. Otherwise the fit so far is returned, if one process can conclude it.
            if options.checkpoint or not (
                options.returns_on_interrupt and module.history and module.trainer.world_size == 1
            ):
                raise
            return module.estimate(interrupted=True)
        return module.estimate()


def train_networks(source: Source, options: Options) -> tuple[Definition, bool]:
    """Return the model with its networks trained, and whether that converged. A checkpoint may be past that stage."""
    model, path = source.definition, options.checkpoint
    if path is not None and Path(path).is_file() and not holds_networks(path):
        encoder = Encoder.from_state(archive.read(path)["encoder"])
        if encoder.networks.keys() >= model.untrained.keys():
            encoder.take_modules({name: term.module for name, term in model.terms.items() if isinstance(term, Network)})
            terms = {name: recipe.trained_as(encoder.networks[name].module) for name, recipe in model.untrained.items()}
            return model.with_terms(terms), True
    with isolated_pyro(options.seed):
        _train(module := NetworkModule(source, options))
    return module.trained(), bool(module.levelled_off)


def _train(module: MixtureModule) -> None:
    options, model = module.options, module.source.definition
    saver = None if options.checkpoint is None else FitCheckpoint(options.checkpoint, options.checkpoint_every)
    trainer = make_trainer(module, options.log_dir, options.trainer, [saver] if saver else [])
    resumed = saver.attach(trainer) if saver else None
    # Once the networks are trained, their checkpoint gives way to that of the rest of the fit.
    is_past = not model.untrained and any(isinstance(term, Network) for term in model.terms.values())
    fit_quietly(trainer, module, None if resumed and is_past and holds_networks(resumed) else resumed)
