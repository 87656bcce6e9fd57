"""Time reading, and the whole of `fmvi fit`, on simulated CSV files of 10⁴, 10⁵ and 10⁶ rows with one curve."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

import fmvi


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    rows = {}
    for n in parser.parse_args().rows:
        data = fmvi.simulate.many_curves(n, 1, 1, 24).data
        columns = {f"x_{k}": values.round(3) for k, values in enumerate(data.curves["c001"].values.T)}
        with tempfile.TemporaryDirectory() as folder:
            file, out = Path(folder, "subjects.csv"), Path(folder, "run")
            pyarrow.csv.write_csv(pa.table({"id": range(n), "y": data.y, **columns}), file)
            read, began = fmvi.read_data, time.perf_counter()
            read(file, "y", curves={"x": "x_*"}, id="id")
            middle, flags = time.perf_counter(), ["--id", "id", "--y", "y", "--curve", "x_*", "--out", str(out)]
            subprocess.run([sys.executable, "-m", "fmvi", "fit", file, *flags], check=True, capture_output=True)
            rows[n] = [middle - began, time.perf_counter() - middle, (out / "report.html").stat().st_size / 1e6]
    print(pd.DataFrame.from_dict(rows, "index", columns=["reading, s", "fmvi fit, s", "report, MB"]).round(2))


if __name__ == "__main__":
    main()
