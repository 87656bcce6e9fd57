"""Callbacks that report the progress of any `ElboModule`."""

import time
from typing import Any

from lightning.pytorch import Callback

from fmvi.progress import progress_bar


class StepLog(Callback):
    """Logs `elbo`, `step_size` and `subjects_per_second`."""

    def on_train_batch_start(self, *_: Any) -> None:
        self._began = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        step = module.history[-1]
        speed = step["batch_size"] / (time.perf_counter() - self._began)
        metrics = {"elbo": float(step["elbo"]), "step_size": step["step_size"], "subjects_per_second": speed}
        module.log_dict(metrics, batch_size=step["batch_size"])


class Progress(Callback):
    """One bar on standard error that counts subjects. It has no end, since training stops by itself."""

    def on_train_start(self, trainer: Any, *_: Any) -> None:
        self._bar = progress_bar(desc="Fitting", unit=" subjects", unit_scale=True, disable=not trainer.is_global_zero)

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        step = module.history[-1]
        # Reading a minibatch's bound would make the host wait for the device.
        bound = f", ELBO {step['elbo']:,.1f}" if isinstance(step["elbo"], float) else ""
        self._bar.set_postfix_str(f"pass {step['epoch'] + 1}{bound}", refresh=False)
        self._bar.update(step["batch_size"])

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()
