"""Time everyday work beside another checkout's: many classes, choosing a model, many curves, and the command from cold.

Each checkout has a process of its own, and the two take turns. Imports and the simulation of data are not timed.
"""

import argparse
import compileall
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from against import ROOT, ask, start

# Each work, with how many times it is timed. Its ELBO is the mean over as many seeds.
WORKS = {
    "meats, 4 classes": 5,
    "meats, 5 classes": 5,
    "geyser, 4 classes": 5,
    "geyser, 5 classes": 5,
    "choose_model, 16 splines": 3,
    "choose_model": 3,
    "flights, 5 classes, saved": 1,
    "10,000 × 300 curves, saved": 1,
}
FIT = "fit meats.csv --y fat --curve nir=nir_* --overwrite"


def serve() -> None:
    """Answer each work's name and seed with its seconds and its ELBO."""
    import fmvi

    warnings.simplefilter("ignore", fmvi.FitWarning)
    meats, geyser, model = cache(fmvi.examples.meats), cache(fmvi.examples.geyser), fmvi.Mixture

    def saved(mixture: fmvi.Mixture, data: fmvi.Data, seed: int) -> fmvi.Fit:
        with tempfile.TemporaryDirectory() as folder:
            (fit := mixture.fit(data, seed=seed)).save(Path(folder, "fit"))
        return fit

    def chosen(mixture: fmvi.Mixture, data: fmvi.Data, seed: int) -> fmvi.Fit:
        return fmvi.choose_model(mixture, data, seed=seed).fit

    works: list[tuple[Callable[[], fmvi.Data], Callable[..., Any]]] = [
        *((load, model(n_classes=count).fit) for load in (meats, geyser) for count in (4, 5)),
        (meats, partial(chosen, model(terms={"nir": fmvi.Linear(16)}))),  # which is given no rival, and no finer basis
        (meats, partial(chosen, model())),
        (lambda: fmvi.examples.flights().train, partial(saved, model(n_classes=5, variance="by_class"))),
        (lambda: fmvi.simulate.many_curves(10_000, 300).data, partial(saved, model())),
    ]
    model(n_classes=4).fit(meats(), "cavi", restarts=1), model(regress=["nir"]).fit(meats(), "svi")  # for the imports
    for name, seed in map(json.loads, sys.stdin):
        load, work = works[[*WORKS].index(name)]
        data, began = load(), time.perf_counter()
        elbo = work(data, seed=seed).elbo
        print(json.dumps([time.perf_counter() - began, elbo]), flush=True)


def cold(root: Path, folder: str, *arguments: str) -> float:
    environment, began = os.environ | {"PYTHONPATH": str(root.resolve())}, time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def time_the_command(other: Path) -> None:
    for root, package in itertools.product((ROOT, other), ("fmvi", "guides", "trainers")):
        compileall.compile_dir(root / package, quiet=1)  # as pip does for torch, and for fmvi outside a checkout
    with tempfile.TemporaryDirectory() as folder:
        cold(ROOT, folder, "-m", "fmvi", "example", "meats")
        commands: dict[str, tuple[Any, ...]] = {
            "import torch": (ROOT, "-c", "import torch"),
            "fmvi fit": (ROOT, "-m", "fmvi", *FIT.split()),
            "fmvi fit --folds 0": (ROOT, "-m", "fmvi", *FIT.split(), "--folds", "0"),
            "the other's fmvi fit": (other, "-m", "fmvi", *FIT.split()),
        }
        rounds = [[cold(root, folder, *arguments) for root, *arguments in commands.values()] for _ in range(3)]
    seconds = [statistics.median(times) for times in zip(*rounds, strict=True)]
    for name, taken in zip(commands, seconds, strict=True):
        print(f"{name:28} {taken:6.2f} s, {taken / seconds[0]:.1f} times the import of torch")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--only", default="", help="a part of the works' names, or 'command'")
    args = parser.parse_args()
    with start(ROOT, __file__) as ours, start(args.other, __file__) as theirs:
        for own in (ours, theirs):  # so that neither is timed while the other is still starting
            ask(own, json.dumps([next(iter(WORKS)), 0]))
        for name in (name for name in WORKS if args.only in name):
            pairs = [[ask(own, json.dumps([name, seed])) for own in (ours, theirs)] for seed in range(WORKS[name])]
            this, that = (statistics.mean(pair[side][0] for pair in pairs) for side in (0, 1))
            gain = statistics.mean(first[1] - second[1] for first, second in pairs)
            print(f"{name:28} {this:6.2f} s, the other {that:6.2f} s: {that / this:4.1f} times as fast", end="")
            print(f", ELBO gained {gain:.2f}", flush=True)
    if args.only in "command":
        time_the_command(args.other)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
