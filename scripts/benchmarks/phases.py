"""A callback that times the phases of a fit inside its processes, so that starting them does not count."""

import json
import resource
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback

import fmvi
from fmvi.inference.objective.elbo import Elbo

PHASES = ("projection", "restarts", "minibatches", "whole_steps", "intervals")
JOB_PHASES = ("checks", *PHASES, "save", "prediction")


class PhaseClock(Callback):
    """Writes a fit's seconds by phase, the cost of one pass, and the most memory that any device held, as JSON."""

    def __init__(self, path: Path, threads: int) -> None:
        self.path, self._threads = path, threads

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        module.logs_metrics, self._seconds = False, dict.fromkeys(PHASES, 0.0)
        torch.set_num_threads(self._threads)
        if module.is_spawned:
            fmvi.Mixture().fit(fmvi.simulate.many_curves(2000, 2, 1).data, "cavi")
            torch.optim.SGD([torch.zeros(1)]).zero_grad()  # the first optimiser imports much of torch
        if (device := trainer.strategy.root_device).type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        self._lap(trainer)

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        self._seconds["projection"] = self._lap(trainer)

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._seconds["restarts"] = self._lap(trainer)

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        if len(module.history) == module.batches.minibatch_steps:
            self._seconds["minibatches"] = self._lap(trainer)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._seconds["whole_steps"] = self._lap(trainer)
        module.estimate()
        self._seconds["intervals"] = self._lap(trainer)
        row = {"seconds": sum(self._seconds.values())} | {f"{k}_seconds": value for k, value in self._seconds.items()}
        row["whole_steps"] = len(module.history) - module.batches.minibatch_steps
        row["device_GB"] = max(module.problem.rows.processes.gather(peak_bytes(trainer.strategy.root_device))) / 1e9
        measuring = time.perf_counter()
        row |= self._pass_costs(trainer, module)
        row["measuring_seconds"] = time.perf_counter() - measuring
        if trainer.is_global_zero:
            self.path.write_text(json.dumps(row))

    def _lap(self, trainer: Any) -> float:
        """Wait for every device, and return the seconds since the last such call."""
        if (device := trainer.strategy.root_device).type == "cuda":
            torch.cuda.synchronize(device)
        trainer.strategy.barrier()
        last, self._last = getattr(self, "_last", 0.0), time.perf_counter()
        return self._last - last

    @torch.no_grad()
    def _pass_costs(self, trainer: Any, module: Any) -> dict[str, float]:
        """Time one pass over the rows and size its exchange, beside the cost model's."""
        specification, rows, times = module.problem.specification, module.batches.rows, []
        for _ in range(3):
            self._lap(trainer)
            elbo = Elbo.at(specification, module.guide.factors(), rows)
            times.append(self._lap(trainer))
        n, width, count = rows.n_rows, rows.x.shape[1], specification.family.n_classes - 1
        entries = sum(w**2 for w in specification.gate.blocks.widths) if specification.in_blocks else width**2
        seconds, flops = statistics.median(times), n * count * (4 * entries + 8 * width)
        return {
            "columns": width,
            "pass_seconds": seconds,
            "model_GFLOP": flops / 1e9,
            "GFLOP_a_second": flops / 1e9 / seconds,
            "rows_GB": sum(rows.processes.gather(sum(part.nbytes for part in rows.tensors().values()))) / 1e9,
            "model_rows_GB": n * (4 * width + 8) / 1e9,
            "exchanged_kB": sum(part.nbytes for part in elbo.sums.tensors()) / 1e3,
            "model_exchanged_kB": 8 * count * (entries + width) / 1e3,
        }


def peak_bytes(device: torch.device) -> int:
    """Return the most that this process has held on its device. On a CPU that is its peak resident size."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
