"""Run a module under Lightning, with quiet defaults that write no file."""

import inspect
import logging
import signal
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from fmvi.errors import InputError
from fmvi.progress import in_terminal
from fmvi.trainers.module import ElboModule
from fmvi.trainers.progress import Progress, StepLog
from fmvi.writing import require_writable

TRAINER_OPTIONS = frozenset(inspect.signature(Trainer.__init__).parameters) - {"self"}
PRECISIONS = ("32-true", "64-true", "bf16-mixed")


def check_options(options: Mapping[str, Any]) -> None:
    """Raise if an option is not one of Lightning's."""
    if unknown := options.keys() - TRAINER_OPTIONS:
        raise InputError(f"Unknown option {min(unknown)!r}. It is neither fmvi's nor one of Lightning's Trainer.")


def is_watched(log_dir: object, options: Mapping[str, Any]) -> bool:
    """Say whether any logger or callback could read the metrics, which otherwise are not worth their time."""
    return log_dir is not None or bool(options.get("logger") or options.get("callbacks"))


def run(
    module: ElboModule,
    log_dir: str | PathLike[str] | None,
    options: Mapping[str, Any],
    monitors: Sequence[Callback] = (),
) -> None:
    """Train the module. The user's `options` override the defaults, and add to the callbacks and loggers."""
    check_options(options)
    theirs = _as_list(options.get("callbacks"))
    has_bar = any(isinstance(callback, ProgressBar) for callback in theirs)
    ours = [StepLog(), *monitors] if is_watched(log_dir, options) else list(monitors)
    if options.get("enable_progress_bar", True) and not has_bar and in_terminal():
        ours.append(Progress())
    defaults = module.limits | {
        "accelerator": "cpu",
        "devices": 1,
        "logger": False,
        "log_every_n_steps": module.steps_a_report,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in theirs),
        "enable_model_summary": False,
    }
    settings: dict[str, Any] = defaults | dict(options) | {"callbacks": ours + theirs, "enable_progress_bar": has_bar}
    if log_dir is not None:
        others = [logger for logger in _as_list(options.get("logger")) if logger is not True]
        settings["logger"] = [_tensorboard(Path(log_dir)), *others]

    with _quiet_lightning():
        try:
            trainer = Trainer(**settings)
        except (MisconfigurationException, ValueError) as error:
            raise InputError(f"Lightning refused its options: {error}") from error
        if trainer.world_size > 1 and not module.shares_work:
            raise InputError("Only Mixture.fit trains on several devices. Pass devices=1.")
        if not isinstance(trainer.strategy, SingleDeviceStrategy) and type(trainer.strategy) is not DDPStrategy:
            raise InputError("fmvi shares out subjects, not parameters. Use strategy='ddp', 'ddp_spawn' or 'ddp_fork'.")
        if trainer.precision not in PRECISIONS:
            raise InputError(f"precision={trainer.precision!r} is too coarse for the bound. Use one of {PRECISIONS}.")
        _fit(trainer, module)


def _fit(trainer: Trainer, module: ElboModule) -> None:
    # On Ctrl-C Lightning exits the process, and leaves further ones ignored. A library must do neither.
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refused its options: {error}") from error
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


def _tensorboard(folder: Path) -> TensorBoardLogger:
    require_writable(folder, "logs")
    return TensorBoardLogger(folder, name="", default_hp_metric=False)


def _as_list(value: Any) -> list[Any]:
    if not value:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and a deprecation inside it that users cannot act on."""
    loggers = [logging.getLogger(f"lightning.{part}.utilities.rank_zero") for part in ("pytorch", "fabric")]
    loggers.append(logging.getLogger("lightning.fabric.utilities.distributed"))
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*LeafSpec")
            warnings.filterwarnings("ignore", message=".*sync_dist=True")  # every process logs the same value
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
