"""The arguments of `Mixture.fit`, checked."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from typing import Any, NamedTuple

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up, positive_number, whole_number
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi._utils.version import __version__
from fmvi.data.data import Data
from fmvi.data.stream import Stream
from fmvi.inference.estimate import Estimate
from fmvi.inference.optimisation.restarts import Start
from fmvi.model.assembly import Assembled, Source
from fmvi.model.definition import Definition

LEAST = {"seed": 0, "restarts": 1, "batch_size": 1, "minibatch_epochs": 0, "chains": 1, "draws": 8, "warmup": 0}
GUIDES = ("mean_field", "blocks", "joint_gaussian")


@dataclass(frozen=True)
class Options:
    """None stands for "not given". `Mixture.fit` says what each option means."""

    seed: int = 0
    restarts: int | None = None
    tolerance: float | None = None
    batch_size: int | None = None
    minibatch_epochs: int | None = None
    optimizer: Callable[..., Any] | None = None
    bound: str | None = None
    guide: str | None = None
    validation: Data | Stream | None = None
    log_dir: str | PathLike[str] | None = None
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    cache_dir: str | PathLike[str] | None = None
    checkpoint: str | PathLike[str] | None = None
    checkpoint_every: float | None = None
    trainer: dict[str, Any] = field(default_factory=dict)
    returns_on_interrupt: bool = False
    is_watched: bool = True
    is_checked: bool = True
    init: Estimate | None = None
    start: Start | None = None  # that has been found already
    model: type | None = None

    def __post_init__(self) -> None:
        for name, least in LEAST.items():
            if name == "seed" or getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(getattr(self, name), name, least))
        if self.tolerance is not None:
            positive_number(self.tolerance, "tolerance")
        for name, choices in {"bound": ("paper", "collapsed"), "guide": GUIDES}.items():
            if getattr(self, name) is not None:
                look_up(dict.fromkeys(choices), getattr(self, name), name)
        if self.guide == "joint_gaussian" and self.bound == "paper":
            raise InputError(
                f"The joint Gaussian guide has no factor for the class. Use it with {Remedy('bound', 'collapsed')}."
            )
        if self.checkpoint_every is not None and self.checkpoint_every != 0:
            positive_number(self.checkpoint_every, "checkpoint_every")
        if self.checkpoint_every is not None and self.checkpoint is None:
            raise InputError("checkpoint_every needs a file to write. Pass checkpoint='some/path' too.")
        if self.checkpoint is not None and self.by_autograd:
            raise InputError("Only natural gradients resume from a checkpoint. Leave out optimizer and bound.")

    @property
    def collapsed(self) -> bool:
        """Whether the class is summed out inside the model."""
        return self.bound == "collapsed" or self.guide == "joint_gaussian"

    @property
    def by_autograd(self) -> bool:
        """Whether SVI follows Pyro's gradients, and not the natural ones."""
        return self.optimizer is not None or self.collapsed

    @property
    def needs_trainer(self) -> bool:
        """Whether anyone watches the training, or asks for more than whole-sample natural gradients."""
        return self.is_watched or self.by_autograd or bool(self.trainer) or self.batch_size is not None

    @property
    def chooses_devices(self) -> bool:
        """Whether Lightning has yet to say where training runs, and in how many processes."""
        return bool(self.trainer.keys() & {"accelerator", "devices", "num_nodes", "strategy"})

    def problem(self, source: Source, processes: ProcessGroup = SINGLE_PROCESS) -> Assembled:
        """Return this process's share of the problem, under the edited program if there is one."""
        problem = source.for_process(processes)
        if self.model is None or problem.specification.edit is not None:
            return problem
        from fmvi.inference.editing.edit import with_edit  # which imports Pyro

        return with_edit(problem, self.model)

    def settings(self, problem: Assembled, method: str) -> dict[str, Any]:
        """Return what `Fit.settings` shows."""
        model, rows = problem.definition, problem.rows
        sampling = {
            "n_groups": problem.specification.n_groups,
            "n_sampled": rows.sampling_weights is not None and rows.n_rows,
        }
        given: dict[str, Any] = sampling | {"limits": model.limits and [*model.limits], "resolution": model.resolution}
        given |= {"truncated": model.truncated and [*model.truncated], "random": model.random, "common": model.common}
        given |= {"model": self.model and self.model.__name__}
        given |= {"random_covariance": model.random and model.random_covariance}
        family = problem.specification.family
        if family.has_records:
            given["outcomes"] = [[own.name, own.family.name] for own in family.outcomes]
        for name, predictor in problem.specification.predictors.items():
            if predictor.role.first_column and problem.encoder.designs[name].random_effects:
                given[f"{predictor.site}_unit"] = predictor.unit  # that their learned sds are in
        return {
            "family": model.family if isinstance(model.family, str) else family.name,
            "n_classes": model.n_classes,
            "link": model.link,
            "prior": {"name": model.prior.name} | asdict(model.prior),
            "variance": model.variance,
            "regress": model.regress,
            "missing": model.missing,
            "family_options": model.family_options,
            "parameter_priors": [[name, *moments] for name, moments in model.parameter_priors.items()],
            "n_probability_priors": len(model.probability_priors),
            "method": method,
            "bound": "collapsed" if self.collapsed else "paper",
            "guide": "blocks" if problem.specification.in_blocks else self.guide or "mean_field",
            "seed": self.seed,
            "version": __version__,
        } | {name: value for name, value in given.items() if value}

    def unwatched(self) -> "Options":
        """Return the options for fitting again afresh, with no logs, validation or callbacks."""
        watchers = {"callbacks", "logger", "enable_checkpointing", "default_root_dir", "profiler"}
        trainer = {name: value for name, value in self.trainer.items() if name not in watchers}
        unused: dict[str, Any] = dict.fromkeys(
            ("validation", "log_dir", "checkpoint", "checkpoint_every", "init", "start")
        )
        return replace(self, **unused, trainer=trainer, returns_on_interrupt=False, is_watched=False)


class Procedure(NamedTuple):
    """How a fit was made: the arguments of `fit_mixture`, with which other subjects can be fitted in the same way."""

    model: Definition
    method: str
    options: Options
