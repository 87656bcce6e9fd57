"""Fit one sample by CAVI, SVI and Gibbs, and compare their means, sds, probabilities and times.

The data is `cows`, `meats`, `study2`, or a CSV file: with decimal points and one header row.
"""

import argparse
import codecs
import io
import time
from pathlib import Path

import numpy as np
import pandas as pd

import fmvi

ENGINES = ("cavi", "svi", "gibbs")


def read_table(path: str) -> pd.DataFrame:
    """Read a CSV file, without its blank rows and the spaces around its cells."""
    raw = Path(path).read_bytes()
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise fmvi.InputError(f"{path} is in an encoding that it does not name. Save it as UTF-8.") from error
    separator = max(",;\t", key=text.partition("\n")[0].count)
    cells = pd.read_csv(io.StringIO(text), sep=separator, dtype=str, index_col=False).dropna(how="all")
    cells = cells.rename(columns=str.strip).apply(lambda column: column.str.strip())
    return pd.read_csv(io.StringIO(cells.to_csv(index=False)))


def load(args: argparse.Namespace) -> tuple[fmvi.Data, str]:
    """Return the data and its family."""
    if args.data == "cows":
        return fmvi.examples.cows(), args.family or "zimp"
    family = args.family or "normal"
    if args.data == "meats":
        return fmvi.examples.meats(), family
    if args.data == "study2":
        return fmvi.simulate.study2(family=family).data, family
    table = read_table(args.data)
    if absent := [name for name in (args.y, *args.scalar) if name not in table]:
        raise fmvi.InputError(f"{args.data} has no column {absent[0]!r}. Its columns are {list(table)}.")
    for name in args.scalar:
        is_text = pd.to_numeric(table[name], errors="coerce").isna() & table[name].notna()
        if is_text.any() and table[name].astype(str).str.fullmatch(r"[^A-Za-z]*\d[^A-Za-z]*").any():
            raise fmvi.InputError(f"Column {name!r} looks numeric, but holds {table[name][is_text].iloc[0]!r}.")
    curves = {}
    for prefix in args.curve:
        names = [name for name in table if name.startswith(prefix)]
        if not names:
            raise fmvi.InputError(f"{args.data} has no column that starts with {prefix!r}.")
        curves[prefix] = fmvi.Curves(table[names], grid=[name.removeprefix(prefix) for name in names])
    return fmvi.Data(table[args.y], table[args.scalar], curves), family


def compare(model: fmvi.Mixture, data: fmvi.Data, draws: int | None) -> None:
    fits, seconds = {}, {}
    for engine in ENGINES:
        # A tiny fit first pays for the engine's imports.
        fmvi.Mixture(n_classes=1).fit(fmvi.Data(np.arange(50.0)), engine)
        began = time.perf_counter()
        fits[engine] = model.fit(data, engine, draws=draws if engine == "gibbs" else None)
        seconds[engine] = time.perf_counter() - began

    summaries = pd.concat({engine: fit.summary()[["mean", "sd"]] for engine, fit in fits.items()}, axis=1)
    for engine in ENGINES[:-1]:
        gap = summaries[engine, "mean"] - summaries["gibbs", "mean"]
        summaries["gap in Gibbs's sds", engine] = gap / summaries["gibbs", "sd"]
    print(summaries.round(3).to_string(), end="\n\n")

    exact, rows = fits["gibbs"].predict_proba(data), {}
    for engine, fit in fits.items():
        gaps = np.abs(fit.predict_proba(data) - exact)
        rows[engine] = {"seconds": seconds[engine], "mean gap in p": gaps.mean(), "largest": gaps.max()}
        rows[engine] |= fit.diagnostics
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string(na_rep=""))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--family", help="normal or zimp")
    parser.add_argument("--classes", type=int)
    parser.add_argument("--prior", default="adaptive")
    parser.add_argument("--draws", type=int, help="for each of Gibbs's chains")
    parser.add_argument("--y", default="y", help="the response's column")
    parser.add_argument("--scalar", action="append", default=[], help="a column; repeat it for more")
    parser.add_argument("--curve", action="append", default=[], help="the prefix of columns such as milk_1, milk_2")
    args = parser.parse_args()
    try:
        data, family = load(args)
        compare(fmvi.Mixture(family, args.classes, prior=args.prior), data, args.draws)
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
