"""Time this checkout against another, such as an earlier release, in one run.

Each checkout has a process of its own, and the two take turns, so that a change in the machine's speed affects both.
Get the other with: git worktree add ../release COMMIT
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORKS = ("flights, benchmark form", "Study 2 by CAVI", "Study 2 by SVI")


def serve() -> None:
    """Answer each work's name on standard input with its seconds and its ELBO."""
    import fmvi

    warnings.simplefilter("ignore", fmvi.FitWarning)
    train = fmvi.examples.flights(fill_gaps=True).train
    benchmark = fmvi.Mixture(prior="normal", terms=dict.fromkeys(train.curves, fmvi.Linear(8)))
    small = [fmvi.simulate.study2(seed=seed).data for seed in range(5)]

    def study_2(method: str) -> float:
        return sum(fmvi.Mixture().fit(data, method).elbo for data in small)

    works: list[Callable[[], float]] = [
        lambda: benchmark.fit(train, "svi").elbo,
        partial(study_2, "cavi"),
        partial(study_2, "svi"),
    ]
    for line in sys.stdin:
        began = time.perf_counter()
        elbo = works[WORKS.index(line.strip())]()
        print(json.dumps([time.perf_counter() - began, elbo]), flush=True)


def start(root: Path, script: str = __file__) -> subprocess.Popen[str]:
    """Start a script's server, with the fmvi of a checkout, once that has compiled what it needs."""
    environment, pipe = os.environ | {"PYTHONPATH": str(root.resolve())}, subprocess.PIPE
    if (root / "fmvi/compiling.py").exists():
        subprocess.run([sys.executable, "-m", "fmvi.compiling"], env=environment, cwd=root, check=True)
    return subprocess.Popen([sys.executable, script, "--serve"], env=environment, stdin=pipe, stdout=pipe, text=True)


def ask(server: subprocess.Popen[str], work: str) -> list[float]:
    assert server.stdin is not None
    assert server.stdout is not None
    time.sleep(0.2)  # the other process's threads spin for a moment after their work
    print(work, file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--repeats", type=int, default=15)
    args = parser.parse_args()
    if not (args.other / "fmvi/__init__.py").exists():
        parser.error(f"{args.other} is not a checkout of fmvi.")

    with start(ROOT) as ours, start(args.other) as theirs:
        print(f"{'':24} this, s  other, s  ratio (quartiles)    ELBO gained")
        for work in WORKS:
            # The first pair pays for the imports. Each process goes first in half of the others.
            pairs = [
                [ask(server, work) for server in (ours, theirs)[::way]][::way]
                for way in ([1, -1] * args.repeats)[: args.repeats + 1]
            ][1:]
            this, other = (statistics.median(pair[side][0] for pair in pairs) for side in (0, 1))
            low, ratio, high = statistics.quantiles(first[0] / second[0] for first, second in pairs)
            gain = pairs[0][0][1] - pairs[0][1][1]
            print(f"{work:24} {this:7.3f}  {other:8.3f}  {ratio:.2f} ({low:.2f} to {high:.2f})  {gain:11.4f}")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
