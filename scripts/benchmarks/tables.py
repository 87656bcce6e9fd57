"""Time reading with ten times the rows, columns, curves or files, then `fmvi inspect`, and the whole of `fmvi fit`."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import fmvi

Work = Callable[[], object]


def wide(folder: Path, n: int, n_points: int, n_curves: int = 1) -> Work:
    values = np.random.default_rng(0).normal(size=(n_curves * n_points + 1, n)).round(3)
    names = ["y", *(f"c{curve}_{t}" for curve in range(n_curves) for t in range(n_points))]
    pyarrow.csv.write_csv(pa.table([*values], names), folder / "a.csv")
    return partial(fmvi.read_data, folder / "a.csv", "y", curves="{name}_{t}")


def apart(folder: Path, n: int, layout: str) -> Work:
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 50)).round(3), [f"s{k}" for k in range(n)])
    table.rename_axis("id")[0].rename("y").to_csv(folder / "lab.csv")
    curve: fmvi.WideCurve | fmvi.LongCurve | fmvi.ColumnCurve = fmvi.WideCurve("*", folder / "x")
    if layout == "rows":
        table.rename_axis("id").to_csv(folder / "x")
    elif layout == "columns":
        table.T.rename_axis("t").to_csv(folder / "x")
        curve = fmvi.ColumnCurve("t", folder / "x")
    else:
        (folder / "x").mkdir()
        for name, row in table.iterrows():
            row.rename("value").rename_axis("t").to_csv(folder / f"x/{name}.csv")
        curve = fmvi.LongCurve("t", "value", folder / "x")
    return partial(fmvi.read_data, folder / "lab.csv", "y", curves={"x": curve}, id="id")


GROWING: dict[str, tuple[int, Callable[[Path, int], Work]]] = {
    "rows": (50_000, lambda folder, size: wide(folder, size, 24)),
    "columns": (1000, lambda folder, size: wide(folder, 200, size)),
    "curves": (50, lambda folder, size: wide(folder, 200, 20, size)),
    "rows that are joined": (10_000, partial(apart, layout="rows")),
    "columns that are subjects": (500, partial(apart, layout="columns")),
    "files": (200, partial(apart, layout="files")),
}


def seconds(work: Work, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def python(*arguments: object) -> Work:
    return partial(subprocess.run, [sys.executable, *map(str, arguments)], check=True, capture_output=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[10_000, 100_000, 1_000_000], help="to fit")
    sizes = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for what, (size, prepare) in GROWING.items():
            few, many = (seconds(prepare(Path(tempfile.mkdtemp(dir=name)), own)) for own in (size, 10 * size))
            print(f"{size:,} {what}: {few:.2f} s. Ten times as many: {many / few:.1f} times as long.", flush=True)
        python("-m", "fmvi", "example", "meats", "--out", folder)()
        ours, theirs = (
            seconds(python(*line)) for line in (("-m", "fmvi", "inspect", folder / "meats.csv"), ("-c", "import torch"))
        )
        print(f"fmvi inspect on meats: {ours:.2f} s, {ours / theirs:.2f} times the import of torch")
        for n in sizes:
            data = fmvi.simulate.many_curves(n, 1, 1, 24).data
            columns = {f"x_{k}": values.round(3) for k, values in enumerate(data.curves["c001"].values.T)}
            pyarrow.csv.write_csv(pa.table({"id": range(n), "y": data.y, **columns}), folder / "a.csv")
            flags = ["--id", "id", "--y", "y", "--curve", "x_*", "--out", folder / f"run {n}"]
            taken = seconds(python("-m", "fmvi", "fit", folder / "a.csv", *flags), repeats=1)
            megabytes = (folder / f"run {n}/report.html").stat().st_size / 1e6
            print(f"fmvi fit on {n:,} rows: {taken:.0f} s, with a report of {megabytes:.2f} MB", flush=True)


if __name__ == "__main__":
    main()
