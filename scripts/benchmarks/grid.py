"""Time default fits, and saving them, over a grid of models and sizes, so that no slow corner can hide.

Times are in floors. A floor projects the curves, and forms one X' diag(h) X in float32 for each linear predictor.
With the folder of another checkout, that fits each cell too, if it can. The whole grid takes hours, so narrow it.
"""

import argparse
import itertools
import json
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from against import ROOT, ask, start

import fmvi

FAMILIES = ("normal", "student_t", "zero_gamma", "zimp", "zinb", "cure_weibull", "courses", "outcomes")
SIZES = ("200", "20000", "flights")
N_CURVES, N_POINTS, N_BASIS, N_VISITS = 6, 24, 16, 5
WORST = 5


class Cell(NamedTuple):
    size: str
    family: str
    classes: int
    regress: bool
    groups: bool


@cache
def flights() -> fmvi.Data:
    return fmvi.examples.flights(shared=True).train


def subjects(cell: Cell) -> fmvi.Data:
    """Return the flights, where early counts as no delay for a positive family, or a sample from the cell's model."""
    has_zeros, more = cell.family.startswith("z"), dict[str, Any]()
    if cell.size == "flights":
        data = flights()
        assert data.y is not None
        y, scalars, curves = data.y.clip(min=0) if has_zeros else data.y, data.scalars, data.curves
    else:
        rng, n = np.random.default_rng(0), int(cell.size)
        values, hour = rng.normal(size=(N_CURVES, n, N_POINTS)).cumsum(axis=2), rng.normal(size=n)
        eta = np.outer(values[0, :, 8] / 3 + hour / 2, np.linspace(0, 2, cell.classes))
        classes = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
        mean = 3.0**classes * np.exp(0.1 * hour * cell.regress)
        draws = {
            "normal": rng.normal(3.5 * classes + hour * cell.regress),
            "student_t": 5 * classes + hour * cell.regress + rng.standard_t(4, n),
            "zero_gamma": rng.gamma(10, mean / 10),
            "zimp": rng.poisson(mean),
            "zinb": rng.poisson(rng.gamma(20, mean / 20)),
        }
        scalars, curves = {"hour": hour}, {f"x{number}": fmvi.Curves(each) for number, each in enumerate(values)}
        if cell.family == "cure_weibull":
            times = np.where(classes > 0, mean * rng.weibull(3, n), np.inf)
            y, more = times.clip(max=3.0**cell.classes), {"censored": times > 3.0**cell.classes}
        elif cell.family == "outcomes":
            y = pd.DataFrame({"first": draws["normal"], "second": rng.normal(classes % 2, 0.5), "count": draws["zimp"]})
        elif cell.family == "courses":
            person, week = np.arange(n).repeat(N_VISITS), np.tile(np.arange(N_VISITS, dtype=float), n)
            y = rng.normal(draws["normal"][person] + week * (classes[person] % 2), 0.5)
            scalars, more = {"hour": hour[person], "week": week}, {"subjects": person}
            curves = {name: each.shared_by(person) for name, each in curves.items()}
        else:
            y = draws[cell.family] * (classes >= has_zeros)
    units = more.get("subjects", np.arange(len(scalars["hour"])))
    more |= {"groups": units * min((units[-1] + 1) // 5, 300) // (units[-1] + 1)} if cell.groups else {}
    return fmvi.Data(y, scalars, curves, **more)


def model_of(cell: Cell) -> fmvi.Mixture:
    regress = ["hour"] * cell.regress
    if cell.family == "courses":
        return fmvi.Mixture("normal", cell.classes, regress=["week", *regress], random=["intercept"])
    if cell.family == "outcomes":
        first = fmvi.Response("normal", regress=regress)
        return fmvi.Mixture({"first": first, "second": "normal", "count": "poisson"}, cell.classes)
    variance = "by_class" if cell.size == "flights" and cell.family != "zimp" else "shared"
    return fmvi.Mixture(cell.family, cell.classes, variance=variance, regress=regress)


def floor_seconds(cell: Cell) -> float:
    """Return the least of 9, since the threads of the fit before can hold up a small product for a moment."""
    rng, n = np.random.default_rng(0), len(flights()) if cell.size == "flights" else int(cell.size)
    shapes = (N_CURVES, n, N_POINTS), (N_POINTS, N_BASIS), (n, 1)
    values, projection, h = (rng.random(shape, dtype=np.float32) for shape in shapes)
    n_regressions, times = cell.regress * (cell.classes - cell.family.startswith("z")), []
    for _ in range(9):
        began = time.perf_counter()
        x = np.hstack([h, *(each @ projection for each in values)])
        for columns in [x] * (cell.classes - 1) + [h] * n_regressions:
            columns.T @ (h * columns)
        times.append(time.perf_counter() - began)
    return min(times)


def serve() -> None:
    """Answer each cell on standard input with the seconds to fit and to save, the ELBO and convergence, or with NaN."""
    warnings.simplefilter("ignore")
    fmvi.Mixture().fit(subjects(Cell("200", "normal", 2, False, False)), "svi")  # pays for the imports
    for line in sys.stdin:
        cell = Cell(*json.loads(line))
        try:
            data, model = subjects(cell), model_of(cell)
        except (TypeError, AttributeError, fmvi.InputError):  # a checkout from before there was such a model
            print(json.dumps([np.nan] * 4), flush=True)
            continue
        with tempfile.TemporaryDirectory() as folder:
            began, fit, fitted = time.perf_counter(), model.fit(data), time.perf_counter()
            fit.save(Path(folder, "fit"))
            print(json.dumps([fitted - began, time.perf_counter() - fitted, fit.elbo, fit.converged]), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, nargs="?", help="the folder of another checkout")
    parser.add_argument("--size", nargs="+", choices=SIZES, default=SIZES)
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--classes", nargs="+", type=int, default=[2, 3, 4, 5])
    parser.add_argument("--regress", nargs="+", type=int, choices=[0, 1], default=[0, 1])
    parser.add_argument("--groups", nargs="+", type=int, choices=[0, 1], default=[0, 1])
    args, rows = parser.parse_args(), []
    with ExitStack() as stack:
        ours, *others = (stack.enter_context(start(root, __file__)) for root in (ROOT, args.other) if root)
        for server in (ours, *others):  # so that none is timed while it or the other is still starting
            ask(server, json.dumps(Cell("200", "normal", 3, True, True)))
        for cell in itertools.starmap(Cell, itertools.product(*(getattr(args, name) for name in Cell._fields))):
            if cell.size == "flights" and cell.family in FAMILIES[-3:]:  # they have one outcome, and no events
                continue
            seconds, saving, elbo, converged = ask(ours, json.dumps(cell))
            row = cell._asdict() | {"fit, s": seconds, "save, s": saving}
            row |= {"floors": (seconds + saving) / floor_seconds(cell), "elbo": elbo, "converged": converged}
            for other in others:
                *theirs, their_elbo, _ = ask(other, json.dumps(cell))
                row |= {"time / other's": (seconds + saving) / sum(theirs), "elbo gained": elbo - their_elbo}
            rows.append(row)
            print(pd.DataFrame([row]).round(2).to_string(index=False, header=len(rows) == 1, col_space=10), flush=True)
    table = pd.DataFrame(rows)
    table["× its size's median"] = table["floors"] / table.groupby("size")["floors"].transform("median")
    print("\nThe worst cells", table.nlargest(WORST, "× its size's median").round(2).to_string(index=False), sep="\n")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
