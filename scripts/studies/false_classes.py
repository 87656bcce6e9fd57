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
    "Study 1": lambda seed: fmvi.simulate.study1(seed=seed).data,
    "Study 2": lambda seed: fmvi.simulate.study2(seed=seed).data,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100, help="data sets for the warnings")
    parser.add_argument("--choices", type=int, default=20, help="data sets for choose_model")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fmvi.FitWarning)
    rows = {}
    for name, draw in (ONE_GROUP | TRUE_CLASSES).items():
        warned = [bool(DOUBTS.search(" ".join(fmvi.Mixture().fit(draw(seed)).warnings))) for seed in range(args.sets)]
        chosen = [fmvi.choose_model(fmvi.Mixture(), draw(seed)).n_classes for seed in range(args.choices)]
        is_right = pd.Series(chosen, dtype=float) == (1 if name in ONE_GROUP else 2)
        rows[name] = {"warns": pd.Series(warned, dtype=float).mean(), "chooses rightly": is_right.mean()}
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
