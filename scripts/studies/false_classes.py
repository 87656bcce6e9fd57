"""How often a default fit doubts its classes or its data, and what `choose_model` takes. Seeds are 0, 1, …."""

import argparse
import re
import warnings
from collections.abc import Callable

import pandas as pd
from samples import ONE_GROUP

import fmvi

DOUBTS = re.compile("slices of|has a heap|has only|may be a slip|code for missing|details of")
TRUE_CLASSES: dict[str, Callable[[int], fmvi.Data]] = {
    "Study 1, n = 100": lambda seed: fmvi.simulate.study1(100, seed=seed).data,
    "Study 1, n = 300": lambda seed: fmvi.simulate.study1(300, seed=seed).data,
    "Study 2": lambda seed: fmvi.simulate.study2(seed=seed).data,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100, help="data sets for the warnings")
    parser.add_argument("--choices", type=int, default=30, help="data sets for choose_model")
    parser.add_argument("--data", nargs="+", choices=[*ONE_GROUP, *TRUE_CLASSES], default=[*ONE_GROUP, *TRUE_CLASSES])
    args = parser.parse_args()
    warnings.simplefilter("ignore", fmvi.FitWarning)
    print(f"{'':20} warns  chooses rightly")
    for name in args.data:
        draw = (ONE_GROUP | TRUE_CLASSES)[name]
        warned = [bool(DOUBTS.search(" ".join(fmvi.Mixture().fit(draw(seed)).warnings))) for seed in range(args.sets)]
        chosen = [fmvi.choose_model(fmvi.Mixture(), draw(seed)).n_classes for seed in range(args.choices)]
        is_right = pd.Series(chosen, dtype=float) == (1 if name in ONE_GROUP else 2)
        print(f"{name:20} {pd.Series(warned, dtype=float).mean():5.2f}  {is_right.mean():5.2f}", flush=True)


if __name__ == "__main__":
    main()
