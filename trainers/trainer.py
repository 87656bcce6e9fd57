"""The `Trainer` that `Mixture.fit` and `train` use: quiet, and writing no file unless asked."""

import copy
import inspect
import logging
import re
import signal
import tempfile
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from fmvi.trainers.callbacks import Progress
from fmvi.trainers.checkpoints import PeriodicCheckpoint, SavedFitIO
from fmvi.trainers.distributed import check_trainer
from fmvi.trainers.mixture_module import MixtureModule
from fmvi.trainers.module import ElboModule
from fmvi.trainers.signals import TERMINATED
from lightning.fabric.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch.multiprocessing.spawn import ProcessException

from fmvi._utils.errors import InputError, did_you_mean
from fmvi._utils.progress import in_terminal
from fmvi._utils.writing import require_writable

TRAINER_OPTIONS = frozenset(inspect.signature(Trainer.__init__).parameters) - {"self"}
# A deprecation inside Lightning, and its advice on what fmvi has chosen on purpose.
NEEDLESS_WARNINGS = ".*(LeafSpec|PU available but not used|`srun` command is available)"


def run_trainer(
    module: ElboModule,
    options: Mapping[str, Any],
    log_dir: str | PathLike[str] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    resumes: bool = True,
) -> None:
    """Train a module under a trainer with these options. If it `resumes`, it goes on from a checkpoint that exists."""
    if checkpoint is None:
        _fit_quietly(_make_trainer(module, log_dir, options, []), module, None)
        return
    path = Path(checkpoint).absolute()
    trainer = _make_trainer(module, log_dir, options, [PeriodicCheckpoint(path, checkpoint_every)])
    if isinstance(module, MixtureModule):
        trainer.strategy.checkpoint_io = SavedFitIO(path, trainer.strategy.checkpoint_io)
    _fit_quietly(trainer, module, path if resumes and path.exists() else None)


def _make_trainer(
    module: ElboModule, log_dir: str | PathLike[str] | None, options: Mapping[str, Any], ours: list[Callback]
) -> Trainer:
    """Return the module's trainer. The user's `options` override the defaults, and add to the callbacks and loggers."""
    refuse_unknown_options(options)
    theirs, loggers, plugins = (_as_list(options.get(name)) for name in ("callbacks", "logger", "plugins"))
    has_bar = any(isinstance(callback, ProgressBar) for callback in theirs)
    is_bare = options.get("barebones")
    if options.get("enable_progress_bar", not is_bare) and not has_bar and in_terminal():
        ours = [*ours, Progress()]
    module.logs_metrics = bool(log_dir is not None or loggers or theirs)
    defaults = module.steps.limits | {
        "accelerator": "cpu",
        "devices": 1,
        "logger": False,
        "log_every_n_steps": 0 if is_bare else module.steps.steps_a_report,
        "num_sanity_val_steps": 0,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in theirs),
        "enable_model_summary": False,
    }
    settings: dict[str, Any] = (
        defaults | dict(options) | {"callbacks": [*ours, *theirs], "enable_progress_bar": has_bar}
    )
    if "strategy" in settings:  # a trainer changes its strategy, and one fit may make several trainers
        settings["strategy"] = copy.copy(settings["strategy"])
    if log_dir is not None:
        require_writable(Path(log_dir), "logs")
        board = TensorBoardLogger(Path(log_dir), name="", default_hp_metric=False)
        settings["logger"] = [board, *(logger for logger in loggers if logger is not True)]
    if not (settings["enable_checkpointing"] or True in loggers):
        # Under Slurm, Lightning resumes from any other model's hpc_ckpt file in this folder. So name one that has none.
        settings.setdefault("default_root_dir", Path(tempfile.gettempdir(), f"fmvi-{uuid.uuid4().hex}"))
    if _launches_itself(settings) and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        settings["plugins"] = [*plugins, LightningEnvironment()]
    with _quiet_lightning():
        try:
            trainer = Trainer(**settings)
        except (MisconfigurationException, ValueError, RuntimeError) as error:
            raise InputError(f"Lightning refused its options: {error}") from error
    check_trainer(trainer)
    return trainer


def refuse_unknown_options(options: Mapping[str, Any], others: Sequence[str] = ()) -> None:
    """Raise for an option that Lightning lacks. It may be a slip for one of the `others`."""
    if unknown := options.keys() - TRAINER_OPTIONS:
        hint = did_you_mean(min(unknown), [*others, *sorted(TRAINER_OPTIONS)])
        raise InputError(
            f"Unknown option {min(unknown)!r}. It is neither fmvi's nor one of Lightning's Trainer. {hint}".strip()
        )


def _fit_quietly(trainer: Trainer, module: ElboModule, ckpt_path: Path | None) -> None:
    """Run `trainer.fit`. Bad input, Ctrl-C and SIGTERM come out alike, whichever process met them."""
    first_only: Any = rank_zero_only
    handler, rank = signal.getsignal(signal.SIGINT), first_only.rank
    try:
        if trainer.world_size == 1:
            first_only.rank = 0  # Lightning reads SLURM_PROCID, and in all tasks but the first it would log nothing
        with _quiet_lightning():
            trainer.fit(module, ckpt_path=ckpt_path)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refused its options: {error}") from error
    except SIGTERMException:
        raise SystemExit(TERMINATED) from None
    except SystemExit as error:
        # On Ctrl-C Lightning exits the process, and leaves further ones ignored. A library must do neither.
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None
    except ProcessException as error:
        if getattr(error, "exit_code", None) == TERMINATED:
            raise SystemExit(TERMINATED) from None
        if messages := re.findall(r"^fmvi\.InputError: (.*)", str(error), re.MULTILINE):
            raise InputError(messages[-1]) from error
        raise
    finally:
        if trainer.world_size == 1:
            first_only.rank = rank


def _launches_itself(settings: Mapping[str, Any]) -> bool:
    """Say whether the processes that a cluster's scheduler has started, if any, have no part in this fit."""
    strategy, devices = settings.get("strategy", "auto"), settings["devices"]
    if settings.get("num_nodes", 1) > 1 or not isinstance(strategy, str):
        return False
    is_single = devices in (1, "1") or (isinstance(devices, list) and len(devices) == 1)
    return strategy.startswith(("ddp_spawn", "ddp_fork", "ddp_notebook")) or (strategy == "auto" and is_single)


def _as_list(value: Any) -> list[Any]:
    if not value:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and the warnings that users cannot act on."""
    loggers = [logging.getLogger(f"lightning.{part}.utilities.rank_zero") for part in ("pytorch", "fabric")]
    loggers += map(
        logging.getLogger, ["lightning.fabric.utilities.distributed", "lightning.pytorch.trainer.connectors"]
    )
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=NEEDLESS_WARNINGS)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
