"""Callbacks that show how training goes."""

from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from fmvi._utils.progress import progress_bar
from fmvi.inference.board import weight_picture


class Progress(Callback):
    """One bar on standard error that counts subjects. It has no end, since training stops by itself."""

    def on_train_start(self, trainer: Any, *_: Any) -> None:
        self._bar = progress_bar(desc="Fitting", unit=" subjects", unit_scale=True, disable=not trainer.is_global_zero)

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        step = module.history[-1]
        # Reading a minibatch's ELBO would make the host wait for the device.
        elbo = f", ELBO {step['elbo']:,.1f}" if isinstance(step["elbo"], float) else ""
        self._bar.set_postfix_str(f"pass {step['epoch'] + 1}{elbo}", refresh=False)
        self._bar.update(step["batch_size"])

    def on_train_end(self, *_: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class WeightPictures(Callback):
    """Sends TensorBoard a picture of the weight functions at ever longer intervals."""

    def __init__(self) -> None:
        self._next_step = 1

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if trainer.global_step >= self._next_step and (boards := boards_of(trainer)):
            self._next_step, image = 8 * trainer.global_step, weight_picture(module.snapshot())
            for board in boards if image is not None else ():
                board.experiment.add_image("weight_functions", image, trainer.global_step, dataformats="HWC")


def boards_of(trainer: Trainer) -> list[TensorBoardLogger]:
    """Return the TensorBoard loggers that this process writes to."""
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger) and trainer.is_global_zero]
