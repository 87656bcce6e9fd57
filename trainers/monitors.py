"""Callbacks that report on a mixture while it trains."""

from typing import Any

import numpy as np
from lightning.pytorch import Callback
from lightning.pytorch.loggers import TensorBoardLogger

from fmvi.data.data import Data, weights_of
from fmvi.data.stream import Stream, each_batch
from fmvi.model.rows import Rows


class MixtureLog(Callback):
    """Logs the ELBO's parts, the component parameters and the class shares."""

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Rows, *_: Any) -> None:
        if len(module.history) % module.steps_a_report:
            return
        evaluation = module.evaluation(batch)
        metrics = {f"elbo_parts/{name}": float(part) for name, part in evaluation.parts.items()}
        sizes = evaluation.statistics.class_sizes
        metrics |= {f"class_share/{cls}": share for cls, share in enumerate((sizes / sizes.sum()).tolist())}
        family = evaluation.specification.family
        for site, parameter in family.parameters.items():
            values = evaluation.q[site].typical_value().flatten() ** parameter.power
            for name, value in zip(family.labels(site), values.tolist(), strict=True):
                metrics[f"components/{name}"] = value
        module.log_dict(metrics, batch_size=len(batch))


class HeldOut(Callback):
    """Scores a validation set after an epoch, into the history and the logs."""

    def __init__(self, validation: Data | Stream) -> None:
        self._validation = validation
        self._next_step = 0

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if len(module.history) > self._next_step:
            self._next_step = len(module.history) + module.steps_a_report - 1
            fit = module.snapshot()
            sums = each_batch(self._validation, lambda b: (weights_of(b) @ fit.log_likelihood(b), weights_of(b).sum()))
            density = float(np.divide(*np.sum([*sums], axis=0)))
            module.history[-1]["held_out_log_density"] = density
            module.log("held_out_log_density", density)


class WeightPictures(Callback):
    """Sends TensorBoard a picture of the weight functions at ever longer intervals, and at the end."""

    def __init__(self) -> None:
        self._next_step = 1

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if trainer.global_step >= self._next_step:
            self._next_step = 8 * trainer.global_step
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        fit = module.snapshot()
        if boards and trainer.is_global_zero and fit.curve_names and fit.n_classes > 1:
            from fmvi.report.plots import as_image, weight_function_figure

            image = as_image(weight_function_figure(fit))
            for board in boards:
                board.experiment.add_image("weight_functions", image, trainer.global_step, dataformats="HWC")
