"""Time each tool to within 0.001 and 0.0001 nat a subject of the optimum, with the projection left out.

The optimum is the log-likelihood at the posterior mode. Warm times are the median and range of several seeds, at the
tool's best setting for that gap. A cold time starts with the process. The full race takes about half an hour.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fmvi.report.style import CLASS_COLOURS, finished
from race.prepare import prepare
from race.watch import GAPS, first_arrival

WORKS = {"flights": "263,149 flights", "zimp": "A simulated ZIMP of 10⁶", "study2": "Study 2, n = 150"}
TOOLS = {
    "fmvi": "fmvi",
    "pyro": "Pyro",
    "numpyro": "NumPyro",
    "stepmix": "StepMix",
    "flexmix": "flexmix",
    "loop": "fmvi's plain loop",
}
Trace = list[tuple[float, float]]


def ask(**request: Any) -> Any:
    """Return the answer of a new process."""
    command = [sys.executable, "-m", "race.runner", json.dumps(request | {"spawned": time.time()})]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def race(tool: str, file: Path, args: argparse.Namespace) -> tuple[dict[str, Any], Trace] | None:
    """Return a tool's row and its median trace, or None if it cannot run."""
    request = {"tool": tool, "work": str(file), "budget": args.budget}
    if not (settings := ask(**request)):
        return None
    result = ask(**request, settings=settings, repeats=args.repeats)
    row: dict[str, Any] = {}
    for gap, cold in zip(GAPS, result["cold"], strict=True):
        times = np.array([[first_arrival(trace, gap) for trace in runs] for runs in result["traces"]])
        least = [np.median([min((g for _, g in trace), default=np.inf) for trace in runs]) for runs in result["traces"]]
        best = int(np.lexsort([np.array(least), np.median(times, axis=1)])[0])
        row |= {
            f"to {gap:g}": np.median(times[best]),
            f"min {gap:g}": times[best].min(),
            f"max {gap:g}": times[best].max(),
        }
        row |= {f"cold {gap:g}": cold, f"setting {gap:g}": " ".join(map(str, settings[best].values()))}
    runs = result["traces"][best]
    row |= {"least gap": least[best], "ends at": np.median([trace[-1][0] if trace else np.inf for trace in runs])}
    return row | {"runs": len(runs), "peak MB": result["peak"]}, runs[times[best].argsort()[len(runs) // 2]]


def draw(traces: dict[str, dict[str, Trace]], path: Path) -> None:
    """Plot each tool's gap against time."""
    figure, lines = Figure((3.7 * len(traces) + 0.5, 3.8), layout="constrained"), {}
    for ax, (work, tools) in zip(
        figure.subplots(1, len(traces), sharey=True, squeeze=False)[0], traces.items(), strict=True
    ):
        for gap in GAPS:
            ax.axhline(gap, color="0.8", linewidth=0.8)
        for tool, trace in tools.items():
            if trace:
                (seconds, gaps), k = np.array(trace).T, [*TOOLS].index(tool)
                style: dict[str, Any] = {
                    "color": CLASS_COLOURS[k],
                    "marker": "os^DvP"[k],
                    "markersize": 3,
                    "linewidth": 1,
                }
                (lines[TOOLS[tool]],) = ax.loglog(seconds, gaps.clip(1e-6, 1), **style)
        finished(ax, title=WORKS[work], xlabel="seconds, warm")
    figure.axes[0].set_ylabel("nats a subject below the optimum\n(cut off at 10⁻⁶ and 1)")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines), frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("--work", nargs="+", choices=list(WORKS), default=list(WORKS))
    parser.add_argument("--tool", nargs="+", choices=list(TOOLS), default=list(TOOLS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--budget", type=float, default=240, help="seconds for one run")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    rows, traces = {}, {name: dict[str, Trace]() for name in args.work}
    for name in args.work:
        work, floor = prepare(name)
        print(
            f"\n{WORKS[name]}: P = {work.x.shape[1]}, optimum {work.optimum:.5f}, start {work.gap(work.start):.4f} "
            f"below, floor {floor:.3g} s"
        )
        with tempfile.TemporaryDirectory() as folder:
            work.save(file := Path(folder) / "work.npz")
            for tool in args.tool:
                if (result := race(tool, file, args)) is None:
                    print(f"{TOOLS[tool]} does not suit this work, or is not installed.", flush=True)
                    continue
                rows[name, tool], traces[name][tool] = result[0] | {"floor": floor}, result[1]
                figures = (
                    f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
                    for key, value in result[0].items()
                )
                print(f"{TOOLS[tool]}: {', '.join(figures)}".replace(" inf", " never"), flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["work", "tool"])
    if "fmvi" in args.tool:
        for gap in GAPS:
            table[f"ratio {gap:g}"] = table[f"to {gap:g}"] / table[f"to {gap:g}"].xs("fmvi", level="tool")
        print("\nTimes fmvi's\n" + table.filter(like="ratio").round(2).to_string())
    table.to_csv(args.out / "race.csv")
    draw(traces, args.out / "race.png")
    print(f"The table and the plot are in {args.out}")


if __name__ == "__main__":
    main()
