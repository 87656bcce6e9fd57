"""Run the CUDA tests, and then time the whole job on the GPU and on this machine's CPU, in under eight minutes.

It goes on past a failure, and writes each result to the folder as it ends: summary.txt, checks.txt, scaling.csv,
scaling.png, TensorBoard's logs, and any failures.txt. It exits with 1 if anything failed.
"""

import argparse
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Seconds from the start, by which each stage is stopped.
TESTS_END, SCALING_END = 150, 465
LAST_WRITES = 15  # seconds that the scaling script needs beyond its cases
SIZES = {
    "cuda": "--subjects 10000 100000 1000000 --curves 20 100 --with-curves 20000 --accelerator cuda cpu",
    "cpu": "--subjects 2000 20000 --curves 5 10 --with-curves 2000 --accelerator cpu",
}
MACHINE = """
import platform, sys, torch
cards = [torch.cuda.get_device_name(number) for number in range(torch.cuda.device_count())]
print(f"GPU: {', '.join(cards) or 'none'}. Python {platform.python_version()}, torch {torch.__version__}.")
sys.exit(not cards)
"""


class Stage:
    """A Python program that runs in a process group of its own, so that all its children can be stopped with it."""

    def __init__(self, name: str, *arguments: object) -> None:
        self.name = name
        self._process = subprocess.Popen([sys.executable, *map(str, arguments)], process_group=0)

    def wait_until(self, deadline: float) -> str:
        """Return how it ended: "passed", "failed" or "ran out of time"."""
        try:
            return "failed" if self._process.wait(max(deadline - time.monotonic(), 0)) else "passed"
        except subprocess.TimeoutExpired:
            return "ran out of time"
        finally:
            self.stop()

    def stop(self) -> None:
        """End whatever is left of it."""
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)


def timings(out: Path) -> str:
    """Return a table of the seconds that each job and its phases took, if any job ended."""
    import pandas as pd

    if not (out / "scaling.csv").exists():
        return "No job was timed."
    table = pd.read_csv(out / "scaling.csv").set_index(["subjects", "curves", "accelerator"])
    table["fit_seconds"] = table["seconds"] - table["projection_seconds"]
    phases = {f"{phase}_seconds": phase for phase in ("checks", "projection", "fit", "save", "prediction", "job")}
    seconds = table[[*phases]].rename(columns=phases).round(2)
    return f"Seconds on {max(table['hardware'], key=len)}:\n{seconds.to_string()}"


def main() -> None:
    parser = argparse.ArgumentParser("scripts/gpu", description=__doc__)
    parser.add_argument("--accelerator", choices=SIZES, default="cuda", help="cpu makes a small trial, with no GPU")
    parser.add_argument("--out", type=Path, help="an empty folder. The default is a new one in runs/gpu.")
    args = parser.parse_args()
    start = time.monotonic()
    machine = subprocess.run([sys.executable, "-c", MACHINE], stdout=subprocess.PIPE, text=True)
    if machine.returncode and args.accelerator == "cuda":
        parser.error(f"{sys.executable} finds no CUDA device. Name another Python in PYTHON, or try --accelerator cpu.")
    out = args.out or Path("runs/gpu", time.strftime("%Y-%m-%d_%H-%M-%S"))
    out.mkdir(parents=True, exist_ok=True)
    if any(out.iterdir()):
        parser.error(f"{out} is not empty. Choose another --out.")
    outcomes = []

    def record(line: str) -> None:
        print(line, flush=True)
        with (out / "summary.txt").open("a", encoding="utf-8") as file:
            print(line, file=file)

    def finish(stage: Stage, end: float) -> None:
        outcomes.append(stage.wait_until(start + end))
        record(f"{stage.name} {outcomes[-1]}, {time.monotonic() - start:.0f} s from the start.")

    record(machine.stdout.strip())
    name = "The CUDA tests" if args.accelerator == "cuda" else "The CUDA tests, on an imitated device,"
    finish(Stage(name, ROOT / "tests/cuda_checks.py", args.accelerator, out), TESTS_END)
    seconds = start + SCALING_END - LAST_WRITES - time.monotonic()
    flags = f"--sweep subjects curves --repeats 1 --seconds {seconds} {SIZES[args.accelerator]}".split()
    finish(Stage("The scaling experiment", ROOT / "scripts/benchmarks/scaling.py", *flags, "--out", out), SCALING_END)
    record(timings(out))
    print(f"The results are in {out}")
    sys.exit(set(outcomes) != {"passed"})


if __name__ == "__main__":
    main()
