"""Sweep subjects, curves, batch size and devices, on simulated data or on a table of your own.

"devices" is strong scaling: more devices share the same subjects. "weak" gives each device as many as it had alone.
Each case runs in new processes, which time their own phases after a small fit that pays for the imports. Each row goes
to scaling.csv, scaling.png and TensorBoard as it ends, beside the cost model of docs/scaling.md.
"""

import argparse
import json
import platform
import subprocess
import sys
import tempfile
import threading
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
from phases import PHASES, PhaseClock
from torch.utils.tensorboard import SummaryWriter

import fmvi
from fmvi.report.style import colour_of, finished

BASE = {
    "subjects": 1_000_000,
    "curves": 6,
    "active": 3,
    "points": 24,
    "source": "memory",
    "batch": "auto",
    "devices": 1,
}
CHUNK = 50_000
# What each sweep varies. The last three need simulated data.
SWEEPS = {
    "subjects": "subjects",
    "batch": "batch",
    "devices": "devices",
    "weak": "devices",
    "curves": "curves",
    "disk": None,
    "stream": None,
}


def cases(args: argparse.Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each sweep's name with each of its cases."""
    most, most_devices = max(args.subjects), max(args.devices)
    threads = max(torch.get_num_threads() // most_devices, 1)  # a process has as many alone as it has among the most
    changes: dict[str, list[dict[str, Any]]] = {
        "subjects": [{"subjects": n} for n in args.subjects],
        "curves": [{"subjects": 20_000, "curves": count, "active": 5, "points": 50} for count in args.curves],
        "batch": [{"subjects": most, "batch": size} for size in args.batch],
        "devices": [{"subjects": most, "devices": count, "threads": threads} for count in args.devices],
        "weak": [
            {"subjects": most * count // most_devices, "devices": count, "threads": threads} for count in args.devices
        ],
        "disk": [
            {"subjects": n, "curves": count, "active": 5, "points": 50, "source": "disk"}
            for n, count in ((args.on_disk, 20), (20_000, max(args.curves)))
        ],
        "stream": [{"subjects": args.streamed, "source": "stream"}],
    }
    base = BASE if args.data is None else {"source": args.data, "batch": "auto", "devices": 1}
    base = base | {"threads": torch.get_num_threads()}
    return ((sweep, base | change) for sweep in args.sweep for change in changes[sweep])


def own_data(args: argparse.Namespace) -> fmvi.Data:
    """Read the user's table, in a random order so that its first rows are a fair sample."""
    data = fmvi.read_data(args.data, args.y, args.scalars, args.patterns)
    return data[np.random.default_rng(0).permutation(len(data))]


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


def measure(
    case: dict[str, Any],
    accelerator: str,
    repeats: int,
    folder: Path,
    own: tuple[fmvi.Mixture, fmvi.Data] | None = None,
    strategy: str = "ddp_spawn",
) -> dict[str, Any]:
    """Fit one case, and return the phases of its median run. A simulated one is compared with the truth."""
    options: dict[str, Any] = {
        "accelerator": accelerator,
        "batch_size": None if case["batch"] == "auto" else case["batch"],
    }
    if case["devices"] > 1:
        options |= {"devices": case["devices"], "strategy": strategy}
    if own is None:
        sizes = case["curves"], case["active"], case["points"]
        model, truth = fmvi.Mixture(), fmvi.simulate.many_curves(5000, *sizes, seed=1)
        data: Any = fmvi.Stream(partial(batches, case), case["subjects"])
        if case["source"] == "memory":
            data = fmvi.simulate.many_curves(case["subjects"], *sizes).data
        else:
            data, options["cache_dir"] = on_disk(case, truth.data, folder) if case["source"] == "disk" else data, folder
    else:
        model, data = own[0], own[1][: case["subjects"]]
    fmvi.Mixture().fit(fmvi.simulate.many_curves(2000, 2, 1).data, "svi", accelerator=accelerator)
    peak, runs, clock = [0.0], [], PhaseClock(folder / "phases.json", case.get("threads", torch.get_num_threads()))
    with own_memory(peak):
        for seed in range(1 if "cache_dir" in options else repeats):
            fit = None  # the last one's rows must not count towards the memory
            fit = model.fit(data, "svi", seed, callbacks=[clock], **options)
            runs.append(json.loads(clock.path.read_text()) | {"converged": fit.converged, "ELBO": fit.elbo})
    assert fit is not None
    median = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    return median | {"own_GB": max(peak) / 1e9, "guide": fit.settings["guide"]} | ({} if own else errors(fit, truth))


def errors(fit: fmvi.Fit, truth: Any) -> dict[str, float]:
    """Compare a fit with the model that its data came from."""
    summary, verdicts = fit.summary().loc[["mu[0]", "mu[1]", "sigma"]], fit.importance()["verdict"] == "active"
    is_active = pd.Series({name: w.any() for name, w in truth.weight_functions.items()})
    return {
        "found": int((verdicts & is_active).sum()),
        "false": int((verdicts & ~is_active).sum()),
        "largest_z": float(((summary["mean"] - pd.Series(truth.parameters)) / summary["sd"]).abs().max()),
        "rmse_p": float(np.sqrt(np.mean((fit.predict_proba(truth.data) - truth.probabilities) ** 2))),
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
    """Write the CSV and the plot of the rows so far, and log the last row."""
    table.to_csv(out / "scaling.csv", index=False)
    swept = {sweep: part for sweep, part in table.groupby("sweep", sort=False) if SWEEPS[sweep]}
    figure = Figure((3 * max(len(swept), 2), 3.4), layout="constrained")
    figure.suptitle(f"The whole fit, on {table['hardware'].iloc[0]}", fontsize="medium")
    for position, (sweep, part) in enumerate(swept.items(), start=1):
        ax, x = figure.add_subplot(1, len(swept), position), part[SWEEPS[sweep]].astype(int)
        if sweep in ("subjects", "curves"):
            ax.plot(x, part["seconds"], "o-", color=colour_of(1), label="measured")
            ax.loglog(x, x * part["seconds"].iloc[-1] / x.iloc[-1], ":", color="0.4", label="proportional")
            ax.set_xticks(x, [f"{value:,}" for value in x])
            ax.set_xticks([], minor=True)
        else:
            parts = part[[f"{phase}_seconds" for phase in PHASES]].to_numpy().T
            for place, (phase, top) in enumerate(zip(PHASES, parts.cumsum(0), strict=True)):
                names = [f"{value:,}" for value in x]
                ax.bar(
                    names, parts[place], 0.6, top - parts[place], color=colour_of(place), label=phase.replace("_", " ")
                )
            ax.set_ylim(0, 1.6 * part["seconds"].max())
        ax.legend(frameon=False, fontsize="small", ncols=1 if sweep in ("subjects", "curves") else 2, loc="upper left")
        label = {"devices": "devices (strong scaling)", "weak": "devices (weak scaling)"}.get(sweep, sweep)
        finished(ax, xlabel=label, ylabel="seconds")
    figure.savefig(out / "scaling.png", dpi=100)
    row = table.iloc[-1]
    with SummaryWriter(out) as writer:
        writer.add_text("hardware", row["hardware"])
        for column in ("seconds", "own_GB", "device_GB", *(f"{phase}_seconds" for phase in PHASES)):
            writer.add_scalar(f"{row['sweep']}/{column}", row[column], int(row[SWEEPS[row["sweep"]] or "subjects"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--sweep", nargs="+", choices=SWEEPS, help="which to run, if not all that apply")
    parser.add_argument("--data", help="a table of your own, in any format that fmvi.read_data takes")
    parser.add_argument("--y", default="y", help="its column of the response")
    parser.add_argument("--scalars", nargs="+", default=[], help="its columns of scalars")
    parser.add_argument("--patterns", nargs="+", default=[], help="a pattern of its columns for each curve")
    parser.add_argument("--family", default="normal", help="of its response")
    parser.add_argument("--classes", type=int, help="in its model, if not the family's default")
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
    parser.add_argument("--repeats", type=int, default=3, help="of a fit in memory")
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"), help="for the results and the scratch files")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.accelerator == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device.")
    args.out.mkdir(parents=True, exist_ok=True)
    own = None if args.data is None else (fmvi.Mixture(args.family, args.classes), own_data(args))
    if args.case:
        with tempfile.TemporaryDirectory(dir=args.out) as folder:
            print(json.dumps(measure(json.loads(args.case), args.accelerator, args.repeats, Path(folder), own)))
        return
    rows, possible = [], [*SWEEPS][: 4 if own else None]
    args.sweep = args.sweep or possible
    if set(args.sweep) - set(possible):
        parser.error(f"With --data, the sweeps are {', '.join(possible)}.")
    if own:
        args.subjects = sorted({min(n, len(own[1])) for n in args.subjects})
    for sweep, case in cases(args):
        command = [sys.executable, *sys.argv, "--case", json.dumps(case)]
        result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])
        rows.append(row := {"sweep": sweep} | case | result | {"hardware": hardware(args.accelerator)})
        print(", ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items()), flush=True)
        write(pd.DataFrame(rows), args.out)
    print(f"The table, the plot and the logs are in {args.out}")


if __name__ == "__main__":
    main()
