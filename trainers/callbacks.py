"""Callbacks that show how training goes."""

import math
from typing import Any

import numpy as np
from lightning.pytorch import Callback
from lightning.pytorch.loggers import TensorBoardLogger

from fmvi._utils.progress import progress_bar
from fmvi.inference.estimate import Estimate
from fmvi.model.roles import Gate

MOST_PANELS = 24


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
    """Sends TensorBoard a picture of the weight functions at ever longer intervals, and at the end."""

    def __init__(self) -> None:
        self._next_step = 1

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if trainer.global_step >= self._next_step:
            self._next_step = 8 * trainer.global_step
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        _, encoder, specification, _ = module.problem
        if boards and trainer.is_global_zero and encoder.design.curves and specification.n_gates:
            image = weight_picture(module.snapshot())
            for board in boards:
                board.experiment.add_image("weight_functions", image, trainer.global_step, dataformats="HWC")


def weight_picture(estimate: Estimate) -> np.ndarray:
    """Return the pixels of a sketch, (height, width, 3). A surface, an image or a volume's middle slice is a map."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    posterior, gate = estimate.posterior, Gate(estimate.posterior.family, estimate.posterior.link)
    design, classes = estimate.encoder.design, gate.classes
    panels = [(term, cls) for term in map(design.functions.__getitem__, design.curves) for cls in classes][:MOST_PANELS]
    n_columns = min(len(panels), 3 if len(panels) <= 9 else 4)
    n_rows = math.ceil(len(panels) / n_columns)
    figure = Figure((3.4 * n_columns, 2.4 * n_rows), layout="constrained")
    for position, (term, cls) in enumerate(panels, start=1):
        ax, (first, *others) = figure.add_subplot(n_rows, n_columns, position), term.mesh().values()
        mesh = np.meshgrid(first, *others[:1], *(np.median(axis) for axis in others[1:]), indexing="ij")
        contrasts = design.function_contrasts(term, np.column_stack([axis.ravel() for axis in mesh]))
        mean, sd, _ = posterior.marginals(gate, contrasts, np.eye(len(classes))[[cls - 1]])
        if others:
            limit = np.abs(mean).max()
            figure.colorbar(
                ax.pcolormesh(others[0], first, mean.reshape(len(first), -1), cmap="RdBu_r", vmin=-limit, vmax=limit)
            )
        else:
            ax.axhline(0, color="0.5", linewidth=0.8)
            ax.fill_between(first, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.2)
            ax.plot(first, mean)
        ax.set_title(", ".join([term.name, *term.by_levels[:1], f"class {cls}"]), parse_math=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
