"""Fit one sample by CAVI, SVI and Gibbs, and compare their means, sds, probabilities and times.

The data is `cows`, `meats`, `study2`, or a table that `fmvi.read_data` reads.
"""

import argparse
import time

import numpy as np
import pandas as pd

import fmvi

ENGINES = ("cavi", "svi", "gibbs")


def load(args: argparse.Namespace) -> tuple[fmvi.Data, str]:
    """Return the data and its family."""
    if args.data == "cows":
        return fmvi.examples.cows(), args.family or "zimp"
    family = args.family or "normal"
    if args.data == "meats":
        return fmvi.examples.meats(), family
    if args.data == "study2":
        return fmvi.simulate.study2(family=family).data, family
    curves = {prefix: f"{prefix}*" for prefix in args.curve}
    return fmvi.read_data(args.data, args.y, args.scalar, curves), family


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
