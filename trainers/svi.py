"""The SVI engine: train a mixture, or its networks, under Lightning, in one process or in several."""

from contextlib import nullcontext
from pathlib import Path

from fmvi.trainers.autograd import isolated_pyro
from fmvi.trainers.mixture_module import MixtureModule
from fmvi.trainers.networks import NetworkSteps
from fmvi.trainers.trainer import run_trainer

from fmvi.design.encoder import Encoder
from fmvi.inference.estimate import Estimate
from fmvi.inference.options import Options
from fmvi.model.assembly import Source
from fmvi.model.definition import Definition
from fmvi.storage import archive
from fmvi.storage.checkpoints import trains_networks


def train_mixture(source: Source, options: Options) -> Estimate:
    """Train from the best restart, or from a checkpoint, and check the result on the whole sample."""
    path = options.checkpoint
    # Once the networks are trained, their checkpoint gives way to that of the rest of the fit.
    resumes = not (source.definition.modules and trains_networks(path))
    with isolated_pyro(options.seed) if options.by_autograd else nullcontext():
        module = MixtureModule(source, options)
        try:
            _train(module, resumes)
        except KeyboardInterrupt:
            # With a checkpoint nothing is lost. Otherwise the fit so far is returned, if one process can conclude it.
            can_conclude = options.returns_on_interrupt and module.history and module.trainer.world_size == 1
            if path or not can_conclude:
                raise
            return module.estimate(interrupted=True)
        return module.estimate()


def train_networks(source: Source, options: Options) -> tuple[Definition, bool]:
    """Return the model with its networks trained, and whether that converged. A checkpoint may be past that stage."""
    model = source.definition
    path = options.checkpoint
    if path is not None and Path(path).is_file() and not trains_networks(path):
        encoder = Encoder.from_state(archive.read(path)["encoder"])
        if encoder.networks.keys() >= model.untrained.keys():
            encoder.take_modules(model.modules)
            terms = {name: recipe.trained_as(encoder.networks[name].module) for name, recipe in model.untrained.items()}
            return model.with_terms(terms), True
    with isolated_pyro(options.seed):
        module = MixtureModule(source, options)
        _train(module, resumes=True)
    assert isinstance(module.steps, NetworkSteps)
    return module.steps.trained(), module.is_finished


def _train(module: MixtureModule, resumes: bool) -> None:
    options = module.options
    run_trainer(module, options.trainer, options.log_dir, options.checkpoint, options.checkpoint_every, resumes)
