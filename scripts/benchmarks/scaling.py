"""Sweep subjects, curves, batch size and devices, and fit from disk and from a stream. All data are simulated.

Each case runs in a new process, after a small fit that pays for the imports. The results go to scaling.csv,
scaling.png and TensorBoard, beside the cost model of docs/scaling.md.
"""

import argparse
import json
import platform
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import fmvi
from fmvi.inference.objective.elbo import Elbo
from fmvi.report.style import colour_of, finished

BASE = {"subjects": 1_000_000, "curves": 6, "active": 3, "points": 24, "source": "memory", "batch": None, "devices": 1}
CHUNK = 50_000
SWEEPS = ("subjects", "curves", "batch", "devices", "disk", "stream")


def cases(args: argparse.Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each sweep's name with each of its cases."""
    changes: dict[str, list[dict[str, Any]]] = {
        "subjects": [{"subjects": n} for n in args.subjects],
        "curves": [{"subjects": 20_000, "curves": count, "active": 5, "points": 50} for count in args.curves],
        "batch": [{"subjects": max(args.subjects), "batch": size} for size in args.batch],
        "devices": [{"subjects": max(args.subjects), "devices": count} for count in args.devices],
        "disk": [{"subjects": args.on_disk, "curves": 20, "active": 5, "points": 50, "source": "disk"}],
        "stream": [{"subjects": args.streamed, "source": "stream"}],
    }
    return ((sweep, BASE | change) for sweep in args.sweep for change in changes[sweep])


def batches(case: dict[str, Any]) -> Iterator[fmvi.Data]:
    """Generate a case's subjects afresh."""
    for start in range(0, case["subjects"], CHUNK):
        size = min(CHUNK, case["subjects"] - start)
        yield fmvi.simulate.many_curves(size, case["curves"], case["active"], case["points"], seed=start).data


def on_disk(case: dict[str, Any], like: fmvi.Data, folder: Path) -> fmvi.Data:
    """Write each curve to a file, and map it."""
    responses = []
    for batch in batches(case):
        responses.append(np.asarray(batch.y))
        for name, curves in batch.curves.items():
            with (folder / name).open("ab") as file:
                curves.values.tofile(file)
    shape = case["subjects"], case["points"]
    mapped = {
        k: fmvi.Curves(np.memmap(folder / k, np.float32, "r", shape=shape), c.grid) for k, c in like.curves.items()
    }
    return fmvi.Data(np.concatenate(responses), curves=mapped)


@contextmanager
def own_memory(peak: list[float]) -> Iterator[None]:
    """Note the bytes that this process and its children hold, less the pages of files that the system can drop."""
    done, process = threading.Event(), psutil.Process()

    def poll() -> None:
        while not done.wait(0.05):
            with suppress(psutil.Error):
                sizes = [member.memory_info() for member in (process, *process.children(recursive=True))]
                peak.append(sum(size.rss - getattr(size, "shared", 0) for size in sizes))

    thread = threading.Thread(target=poll)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def measure(case: dict[str, Any], accelerator: str, repeats: int, folder: Path) -> dict[str, Any]:
    """Fit one case, and compare it with the truth."""
    sizes = case["curves"], case["active"], case["points"]
    truth, model, peak, times = fmvi.simulate.many_curves(5000, *sizes, seed=1), fmvi.Mixture(), [0.0], []
    model.fit(fmvi.simulate.many_curves(2000, 2, 1).data, "svi", accelerator=accelerator)
    options: dict[str, Any] = {"accelerator": accelerator, "batch_size": case["batch"]}
    data: Any = fmvi.Stream(partial(batches, case), case["subjects"])
    if case["source"] == "memory":
        data = fmvi.simulate.many_curves(case["subjects"], *sizes).data
    else:
        data, options["cache_dir"] = on_disk(case, truth.data, folder) if case["source"] == "disk" else data, folder
    if case["devices"] > 1:
        options |= {"devices": case["devices"], "strategy": "ddp_spawn"}
    with own_memory(peak):
        for seed in range(repeats if case["source"] == "memory" and case["devices"] == 1 else 1):
            fit, began = None, time.perf_counter()
            fit = model.fit(data, "svi", seed, **options)
            times.append(time.perf_counter() - began)
    assert fit is not None
    summary, verdicts = fit.summary().loc[["mu[0]", "mu[1]", "sigma"]], fit.importance()["verdict"] == "active"
    is_active = pd.Series({name: w.any() for name, w in truth.weight_functions.items()})
    return {
        "seconds": statistics.median(times),
        "own_GB": max(peak) / 1e9,
        "converged": fit.converged,
        "guide": fit.settings["guide"],
        "whole_steps": int((fit.history["batch_size"] == case["subjects"]).sum()),
        "found": int((verdicts & is_active).sum()),
        "false": int((verdicts & ~is_active).sum()),
        "largest_z": float(((summary["mean"] - pd.Series(truth.parameters)) / summary["sd"]).abs().max()),
        "rmse_p": float(np.sqrt(np.mean((fit.predict_proba(truth.data) - truth.probabilities) ** 2))),
    } | step_costs(fit, accelerator)


def step_costs(fit: fmvi.Fit, accelerator: str) -> dict[str, float]:
    """Time one pass over the rows and size its exchange, beside the model's. A fit under DDP keeps no rows."""
    if fit.estimate.training is None:
        return {}
    rows, device, posterior = (
        fit.estimate.training.problem.rows,
        torch.device(accelerator.replace("gpu", "cuda")),
        fit.estimate.posterior,
    )
    specification, times = fit.estimate.training.problem.specification, []
    q = {site: factor.to(device) for site, factor in vars(posterior)["q"].items()}
    n, width = rows.x.shape
    entries = width**2 if not specification.in_blocks else sum(w**2 for w in specification.gate.blocks.widths)
    for _ in range(3):
        began = time.perf_counter()
        elbo = Elbo.at(specification, q, rows)
        float(elbo.total)
        times.append(time.perf_counter() - began)
    flops = n * (4 * entries + 8 * width)
    return {
        "columns": width,
        "pass_seconds": statistics.median(times),
        "model_GFLOP": flops / 1e9,
        "GFLOP_a_second": flops / 1e9 / statistics.median(times),
        "rows_GB": sum(part.nbytes for part in rows.tensors().values()) / 1e9,
        "model_rows_GB": n * (4 * width + 8) / 1e9,
        "exchanged_kB": sum(part.nbytes for part in elbo.sums.values()) / 1e3,
        "model_exchanged_kB": 8 * (entries + width) / 1e3,
    }


def hardware(accelerator: str) -> str:
    """Name what the fits ran on."""
    info = Path("/proc/cpuinfo")
    names = [
        line.partition(":")[2].strip()
        for line in (info.read_text() if info.exists() else "").splitlines()
        if "model name" in line
    ]
    cpu = f"{names[0] if names else platform.processor()}, {torch.get_num_threads()} threads"
    return f"{cpu if accelerator == 'cpu' else f'{torch.cuda.get_device_name()}; {cpu}'}, torch {torch.__version__}"


def write(table: pd.DataFrame, out: Path) -> None:
    """Write the CSV, the plot and the logs."""
    table.to_csv(out / "scaling.csv", index=False)
    swept = {name: part for name, part in table.groupby("sweep", sort=False) if name in table}
    figure = Figure((3 * max(len(swept), 2), 3.2), layout="constrained")
    figure.suptitle(f"The whole fit, on {table['hardware'].iloc[0]}", fontsize="medium")
    with SummaryWriter(out) as writer:
        writer.add_text("hardware", table["hardware"].iloc[0])
        for position, (name, part) in enumerate(swept.items(), start=1):
            ax, x = figure.add_subplot(1, len(swept), position), part[name].astype(int)
            ax.plot(x, part["seconds"], "o-", color=colour_of(1), label="measured")
            if name in ("subjects", "curves"):
                ax.loglog(x, x * part["seconds"].iloc[-1] / x.iloc[-1], ":", color="0.4", label="proportional")
                ax.legend(frameon=False)
            else:
                ax.set(xscale="log", ylim=(0, 1.15 * part["seconds"].max()))
            ax.set_xticks(x, [f"{value:,}" for value in x])
            ax.set_xticks([], minor=True)
            finished(ax, xlabel=name, ylabel="seconds")
            for column in ("seconds", "own_GB"):
                for step, value in zip(x, part[column], strict=True):
                    writer.add_scalar(f"{name}/{column}", value, step)
    figure.savefig(out / "scaling.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--sweep", nargs="+", choices=SWEEPS, default=SWEEPS, help="which to run")
    parser.add_argument("--accelerator", choices=["cpu", "cuda"], default="cpu", help="Lightning's")
    sweeps = {
        "subjects": [10_000, 100_000, 1_000_000],
        "curves": [50, 500],
        "batch": [4096, 32768, 262144],
        "devices": [1, 2],
    }
    for name, values in sweeps.items():
        parser.add_argument(f"--{name}", type=int, nargs="+", default=values, help="the values of its sweep")
    parser.add_argument("--on-disk", type=int, default=1_000_000, help="subjects, of 5.3 kB each on disk")
    parser.add_argument("--streamed", type=int, default=10_000_000, help="subjects, of 0.4 kB each on disk")
    parser.add_argument("--repeats", type=int, default=3, help="of a fit in memory on one device")
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"), help="for the results and the scratch files")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.accelerator == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device.")
    args.out.mkdir(parents=True, exist_ok=True)
    if args.case:
        with tempfile.TemporaryDirectory(dir=args.out) as folder:
            print(json.dumps(measure(json.loads(args.case), args.accelerator, args.repeats, Path(folder))))
        return
    rows = []
    for sweep, case in cases(args):
        command = [sys.executable, *sys.argv, "--case", json.dumps(case)]
        result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])
        rows.append({"sweep": sweep} | case | result | {"hardware": hardware(args.accelerator)})
        print(
            ", ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in rows[-1].items()), flush=True
        )
    write(pd.DataFrame(rows), args.out)
    print(f"The table, the plot and the logs are in {args.out}")


if __name__ == "__main__":
    main()
