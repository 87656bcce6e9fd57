"""The arguments of `Mixture.fit`, checked, and which engines take which."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

from fmvi.data.data import Data
from fmvi.data.stream import Stream
from fmvi.errors import InputError, look_up, positive_number, whole_number

LEAST = {"seed": 0, "restarts": 1, "batch_size": 1, "minibatch_epochs": 0, "chains": 1, "draws": 8, "warmup": 0}
OWN_OPTIONS = {
    "svi": (
        *("batch_size", "minibatch_epochs", "optimizer", "bound", "guide"),
        *("validation", "log_dir", "checkpoint", "checkpoint_every"),
    ),
    "cavi": (),
    "gibbs": ("chains", "draws", "warmup"),
}
GUIDES = ("mean_field", "blocks", "joint_gaussian")
CAVI_UP_TO = 300_000  # (L − 1) × P × (n + 10 P), which grows with the cost of a sweep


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
            raise InputError("The joint Gaussian guide has no factor for the class. Use it with bound='collapsed'.")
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

    def unwatched(self) -> "Options":
        """Return the options for fitting again with no logs, validation or callbacks."""
        watchers = {"callbacks", "logger", "enable_checkpointing", "default_root_dir", "profiler"}
        trainer = {name: value for name, value in self.trainer.items() if name not in watchers}
        unused: dict[str, Any] = dict.fromkeys(("validation", "log_dir", "checkpoint", "checkpoint_every"))
        return replace(self, **unused, trainer=trainer, returns_on_interrupt=False)

    def choose_engine(self, method: str, svi_only: str | None) -> str:
        """Return the engine to run, or "auto" if nothing but the size of the data can decide.

        Args:
            svi_only: the part of the model that the reference engines lack, if any.
        """
        look_up({"auto": (), **OWN_OPTIONS}, method, "method")
        given = {
            name: engine for engine, names in OWN_OPTIONS.items() for name in names if getattr(self, name) is not None
        }
        given |= dict.fromkeys(self.trainer, "svi")
        if method == "auto" and (svi_only or "svi" in given.values()):
            method = "svi"
        for name, engine in given.items():
            if engine != method:
                raise InputError(
                    f"{name} is not an option of method={method!r}. Leave it out, or use method={engine!r}."
                )
        if method != "svi" and svi_only:
            raise InputError(f"method={method!r} does not cover {svi_only}. Use method='svi'.")
        return method


def quicker_engine(n_rows: int, n_columns: int, n_gates: int) -> str:
    """Return the engine that "auto" stands for."""
    return "cavi" if n_gates * n_columns * (n_rows + 10 * n_columns) <= CAVI_UP_TO else "svi"
