"""Sweep subjects, curves, batch size and devices, on simulated data or on a table of your own.

"devices" is strong scaling: more devices share the same subjects. "weak" gives each device as many as it had alone.
Each case runs in new processes, which time their own phases after a small fit that pays for the imports. `seconds` is
the fit's, and `job_seconds` adds its checks, saving it, and predicting every subject. Each row goes to scaling.csv,
scaling.png and TensorBoard as it ends, beside the cost model of docs/scaling.md, and a failure goes to failures.txt.
"""

import argparse
import itertools
import json
import math
import platform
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
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from phases import JOB_PHASES, PhaseClock
from torch.utils.tensorboard import SummaryWriter

import fmvi
from fmvi.report.style import colour_of, finished, legend_below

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
        "curves": [{"subjects": args.with_curves, "curves": count, "active": 5, "points": 50} for count in args.curves],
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
    for sweep in args.sweep:
        for change, accelerator in itertools.product(changes[sweep], args.accelerator):
            yield sweep, base | change | {"accelerator": accelerator}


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
    clock = PhaseClock(folder / "phases.json", case.get("threads", torch.get_num_threads()))
    run_job(fmvi.Mixture(), fmvi.simulate.many_curves(2000, 2, 1).data, 0, clock, {"accelerator": accelerator})
    peak, runs = [0.0], []
    with own_memory(peak):
        for seed in range(1 if "cache_dir" in options else repeats):
            fit = None  # the last one's rows must not count towards the memory
            fit, seconds = run_job(model, data, seed, clock, options)
            runs.append(seconds | {"converged": fit.converged, "ELBO": fit.elbo})
    assert fit is not None
    median = sorted(runs, key=lambda run: run["job_seconds"])[len(runs) // 2]
    return median | {"own_GB": max(peak) / 1e9, "guide": fit.settings["guide"]} | ({} if own else errors(fit, truth))


def run_job(
    model: fmvi.Mixture, data: fmvi.Data | fmvi.Stream, seed: int, clock: PhaseClock, options: dict[str, Any]
) -> tuple[fmvi.Fit, dict[str, float]]:
    """Fit, save and predict as a user would, and return the fit with the seconds of each phase."""
    started = time.perf_counter()
    if isinstance(data, fmvi.Data):
        for curve in data.curves.values():
            fmvi.Curves(curve.values, curve.grid)  # which checks the array, as a user's call would
    fit = model.fit(data, "svi", seed, callbacks=[clock], **options)
    fitted = time.perf_counter()
    fit.save(clock.path.with_name("fit.fmvi"))
    saved = time.perf_counter()
    fit.predict_proba(data)
    predicted = time.perf_counter()

    row = json.loads(clock.path.read_text())
    # All that the clock does not see: the checks of the input and of the fit, and starting any processes.
    row["checks_seconds"] = fitted - started - row["seconds"] - row.pop("measuring_seconds")
    row["save_seconds"] = saved - fitted
    row["prediction_seconds"] = predicted - saved
    return fit, row | {"job_seconds": sum(row[f"{phase}_seconds"] for phase in JOB_PHASES)}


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
    figure = Figure((3.6 * max(len(swept), 2), 4.2), layout="constrained")
    figure.suptitle(f"The whole job, on {max(table['hardware'], key=len)}", fontsize="medium", wrap=True)
    for position, (sweep, part) in enumerate(swept.items(), start=1):
        ax = figure.add_subplot(1, len(swept), position)
        draw = draw_growth if sweep in ("subjects", "curves") else draw_phases
        draw(part.assign(x=part[SWEEPS[sweep]].astype(int)), ax)
        label = {"devices": "devices (strong scaling)", "weak": "devices (weak scaling)"}.get(sweep, sweep)
        finished(ax, xlabel=label, ylabel="seconds")
    figure.savefig(out / "scaling.png", dpi=100)
    row = table.iloc[-1]
    step = int(row[SWEEPS[row["sweep"]] or "subjects"])
    with SummaryWriter(out / row["accelerator"]) as writer:
        writer.add_text("hardware", row["hardware"])
        for column in ("seconds", "job_seconds", "own_GB", "device_GB", *(f"{name}_seconds" for name in JOB_PHASES)):
            writer.add_scalar(f"{row['sweep']}/{column}", row[column], step)


def draw_growth(table: pd.DataFrame, ax: Axes) -> None:
    """Draw each accelerator's time against a size, x, beside a time that is proportional to it."""
    for place, (accelerator, part) in enumerate(table.groupby("accelerator"), start=1):
        ax.plot(part["x"], part["job_seconds"], "o-", color=colour_of(place), label=f"{accelerator}: the job")
        ax.plot(
            part["x"], part["seconds"], "o--", color=colour_of(place), fillstyle="none", label=f"{accelerator}: its fit"
        )
    x, last = table["x"].unique(), table.iloc[-1]
    ax.loglog(x, x * last["job_seconds"] / last["x"], ":", color="0.4", label="proportional")
    ax.set_xticks(x, [f"{value:,}" for value in x])
    ax.set_xticks([], minor=True)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
    legend_below(ax, columns=2)


def draw_phases(table: pd.DataFrame, ax: Axes) -> None:
    """Draw a bar of the phases for each case."""
    names = [f"{row.x:,}\n{row.accelerator}" for row in table.itertuples()]
    bottom = np.zeros(len(table))
    for place, phase in enumerate(JOB_PHASES):
        seconds = table[f"{phase}_seconds"].to_numpy()
        ax.bar(names, seconds, 0.6, bottom, color=f"C{place}", label=phase.replace("_", " "))
        bottom += seconds
    ax.set_ylim(0, 1.6 * bottom.max())
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper left")


def run_apart(case: dict[str, Any], seconds: float) -> dict[str, Any]:
    """Measure a case in a new process, and raise `SubprocessError` if it fails or takes longer than this."""
    command = [sys.executable, *sys.argv, "--case", json.dumps(case)]
    timeout = seconds if math.isfinite(seconds) else None
    ended = subprocess.run(command, capture_output=True, text=True, check=True, timeout=timeout)
    return json.loads(ended.stdout.splitlines()[-1])


def run_cases(args: argparse.Namespace) -> int:
    """Run each case that there is time for, write what it gave, and return how many failed."""
    rows, failures = [], []
    deadline = time.monotonic() + args.seconds
    for sweep, case in cases(args):
        try:
            # One case that hangs must leave time for the others.
            result = run_apart(case, max(min(deadline - time.monotonic(), args.seconds / 3), 0))
        except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
            cause = error.stderr if isinstance(error, subprocess.CalledProcessError) else "It ran out of time."
            failures.append(f"{sweep} failed: {case}\n{cause}")
            print(failures[-1], flush=True)
            (args.out / "failures.txt").write_text("\n\n".join(failures), encoding="utf-8")
            continue
        rows.append(row := {"sweep": sweep} | case | result)
        print(", ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items()), flush=True)
        write(pd.DataFrame(rows), args.out)
    return len(failures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--sweep", nargs="+", choices=SWEEPS, help="which to run, if not all that apply")
    parser.add_argument("--data", help="a table of your own, in any format that fmvi.read_data takes")
    parser.add_argument("--y", default="y", help="its column of the response")
    parser.add_argument("--scalars", nargs="+", default=[], help="its columns of scalars")
    parser.add_argument("--patterns", nargs="+", default=[], help="a pattern of its columns for each curve")
    parser.add_argument("--family", default="normal", help="of its response")
    parser.add_argument("--classes", type=int, help="in its model, if not the family's default")
    parser.add_argument(
        "--accelerator", nargs="+", choices=["cpu", "cuda"], default=["cpu"], help="each runs all cases"
    )
    parser.add_argument("--seconds", type=float, default=math.inf, help="for all the cases. One may take a third.")
    sweeps = {
        "subjects": [10_000, 100_000, 1_000_000],
        "curves": [50, 500],
        "batch": [4096, 32768, 262144],
        "devices": [1, 2],
    }
    for name, values in sweeps.items():
        parser.add_argument(f"--{name}", type=int, nargs="+", default=values, help="the values of its sweep")
    parser.add_argument("--with-curves", type=int, default=20_000, help="subjects, in the sweep of curves")
    parser.add_argument("--on-disk", type=int, default=1_000_000, help="subjects, of 5.3 kB each on disk")
    parser.add_argument("--streamed", type=int, default=10_000_000, help="subjects, of 0.4 kB each on disk")
    parser.add_argument("--repeats", type=int, default=3, help="of a fit in memory")
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"), help="for the results and the scratch files")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if "cuda" in args.accelerator and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device.")
    args.out.mkdir(parents=True, exist_ok=True)
    own = None if args.data is None else (fmvi.Mixture(args.family, args.classes), own_data(args))
    if args.case:
        case = json.loads(args.case)
        with tempfile.TemporaryDirectory(dir=args.out) as folder:
            row = measure(case, case["accelerator"], args.repeats, Path(folder), own)
        print(json.dumps(row | {"hardware": hardware(case["accelerator"])}))
        return
    possible = [*SWEEPS][: 4 if own else None]
    args.sweep = args.sweep or possible
    if set(args.sweep) - set(possible):
        parser.error(f"With --data, the sweeps are {', '.join(possible)}.")
    if own:
        args.subjects = sorted({min(n, len(own[1])) for n in args.subjects})
    n_failed = run_cases(args)
    print(f"The table, the plot and the logs are in {args.out}")
    sys.exit(f"{n_failed} of the cases failed: see failures.txt." if n_failed else 0)


if __name__ == "__main__":
    main()
