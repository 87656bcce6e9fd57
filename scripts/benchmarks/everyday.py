"""Time everyday work beside another checkout's: more classes, choosing their number, and the command from cold."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from against import ROOT, ask, start

WORKS = ("flights, 2 classes", "flights, 3 by class", "flights, 4 by class", "choose_classes on meats")
FIT = "fit meats.csv --y fat --curve nir=nir_* --overwrite"


def serve() -> None:
    """Answer each work's name with its seconds and its ELBO."""
    import fmvi

    warnings.simplefilter("ignore", fmvi.FitWarning)
    flights, meats = fmvi.examples.flights().train, fmvi.examples.meats()
    fmvi.Mixture(n_classes=4).fit(meats, "cavi", restarts=1), fmvi.Mixture().fit(flights)  # pays for the imports
    for line in sys.stdin:
        n_classes, began = 2 + WORKS.index(line.strip()), time.perf_counter()
        if line.startswith("flights"):
            fit = fmvi.Mixture(n_classes=n_classes, variance="shared" if n_classes == 2 else "by_class").fit(flights)
        else:
            fit = fmvi.choose_classes(fmvi.Mixture(), meats).fit
        print(json.dumps([time.perf_counter() - began, fit.elbo]), flush=True)


def cold(root: Path, folder: str, *arguments: str) -> float:
    environment, began = os.environ | {"PYTHONPATH": str(root.resolve())}, time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    other = parser.parse_args().other
    with start(ROOT, __file__) as ours, start(other, __file__) as theirs:
        ask(ours, WORKS[0]), ask(theirs, WORKS[0])
        for work in WORKS:
            (this, elbo), (that, its_elbo) = sorted(ask(ours, work) for _ in range(3))[1], ask(theirs, work)
            print(f"{work:24} {this:5.1f} s, the other {that:5.1f} s, ELBO gained {elbo - its_elbo:.2f}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        cold(ROOT, folder, "-m", "fmvi", "example", "meats")
        commands = {
            "import torch": (ROOT, "-c", "import torch"),
            "fmvi fit": (ROOT, "-m", "fmvi", *FIT.split()),
            "fmvi fit --folds 0": (ROOT, "-m", "fmvi", *FIT.split(), "--folds", "0"),
            "the other's fmvi fit": (other, "-m", "fmvi", *FIT.split()),
        }
        rounds = [[cold(root, folder, *arguments) for root, *arguments in commands.values()] for _ in range(3)]
    seconds = [statistics.median(times) for times in zip(*rounds, strict=True)]
    for name, taken in zip(commands, seconds, strict=True):
        print(f"{name:24} {taken:5.1f} s, {taken / seconds[0]:.1f} times the import of torch")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
