"""Whether intervals, tests and warnings hold when subjects are not independent. Seeds are 0, 1, …."""

import argparse
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from samples import CASES, herds

import fmvi
from fmvi.data.data import altered

Scores = dict[tuple[str, str], float]
IDLE = ["altitude", "barn"]
HUGE = 400  # times the usual size, for a sample whose estimates are as good as the truth


@cache
def truth_of(name: str) -> pd.Series:
    """Return what the estimates tend to. A herd's risk is not in the model, so that is not the generator's slope."""
    draw, family, n_classes = CASES[name]
    means = fmvi.Mixture(family, n_classes, gate=["age"]).fit(draw(10**6, HUGE)).summary()["mean"]
    return pd.concat([means, pd.Series(0.0, [f"altitude[{cls}]" for cls in range(1, n_classes)])])


def coverage(seed: int, method: str = "auto") -> Scores:
    """Coverage of 95% intervals and verdicts, with the groups and sampling weights declared, and without."""
    scores: Scores = {}
    for name, (draw, family, n_classes) in CASES.items():
        data, model, truth = draw(seed), fmvi.Mixture(family, n_classes), truth_of(name)
        fit, blind = model.fit(data, method), model.fit(altered(data, groups=None, sampling_weights=None), method)
        covered, blindly = (
            truth.between(*f.summary().loc[truth.index, ["lower", "upper"]].T.values) for f in (fit, blind)
        )
        verdicts, alone = (fit.importance()[column] for column in ("verdict", "p_alone"))
        own = {
            f"covers {row.split('[')[0]}": covered.filter(regex=rf"^{row.split('[')[0]}\b").mean()
            for row in truth.index
        }
        own |= {"covers all": covered.mean(), "undeclared, covers all": blindly.mean()}
        own |= {f"{idle} active": verdicts[idle] == "active" for idle in IDLE if idle in verdicts}
        own |= {"any idle active": (verdicts.filter(IDLE) == "active").any(), "age active": verdicts["age"] == "active"}
        own["any idle, alone"] = (alone.filter(IDLE) < 0.05).any()
        if data.curves:
            band = fit.weight_function("barn")
            own["covers barn"] = ((band["lower"] < 0) & (band["upper"] > 0)).mean()
            own["barn has a region"] = len(fit.regions("barn")) > 0
        own |= {"warns": bool(fit.warnings), "undeclared, warns": any("groups" in text for text in blind.warnings)}
        scores |= {(name, key): float(value) for key, value in own.items()}
    return scores


def arbitrary_groups(seed: int) -> Scores:
    """How many times as wide intervals become when independent subjects are put in groups of 5."""
    scores: Scores = {}
    for n in (150, 1000):
        data = fmvi.simulate.study2(n, integrals=True, scalars=True, seed=seed).data
        fits = [fmvi.Mixture().fit(each) for each in (altered(data, groups=np.arange(n) // 5), data)]
        tables = {"summary": [fit.summary() for fit in fits], "band": [fit.weight_function("x1") for fit in fits]}
        for part, pair in tables.items():
            grouped, plain = (table.eval("upper - lower") for table in pair)
            scores[f"n = {n}", part] = (grouped / plain).mean()
    return scores


def random_effects(seed: int) -> Scores:
    """A random effect for the herd, in place of groups. Its sd is 1, and given the herd the slope of age is 0.8."""
    scores: Scores = {}
    for n_herds, size in ((40, 25), (150, 8)):
        data = herds(seed, n_herds=n_herds, size=size)
        data = altered(data, scalars=data.scalars | {"herd": data.groups}, groups=None)
        fit = fmvi.Mixture(terms={"herd": fmvi.RandomEffect()}).fit(data)
        summary, verdicts = fit.summary(), fit.importance()["verdict"]
        truth = {"sd(herd)[1]": 1.0, "age[1]": 0.8, "altitude[1]": 0.0, "intercept[1]": 0.0}
        own = {
            f"covers {row}": summary.at[row, "lower"] < value < summary.at[row, "upper"] for row, value in truth.items()
        }
        own |= {"sd": summary.at["sd(herd)[1]", "mean"], "any idle active": (verdicts[IDLE] == "active").any()}
        scores |= {(f"{n_herds} herds of {size}", key): float(value) for key, value in own.items()}
    data = herds(seed, risk=0.0)
    fit = fmvi.Mixture(terms={"herd": fmvi.RandomEffect()}).fit(fmvi.Data(data.y, {"herd": data.groups}))
    return scores | {("herds that are alike", "herd active"): float(fit.importance().at["herd", "verdict"] == "active")}


def false_alarms(seed: int) -> Scores:
    """How often independent subjects get a warning that names groups."""
    makers = [fmvi.simulate.study1, fmvi.simulate.study2, fmvi.simulate.eeg, fmvi.simulate.herd]
    samples = {make.__name__: make(seed=seed).data for make in makers}  # type: ignore[operator]
    rng, n = np.random.default_rng(seed), 2000
    scalars = {"site": rng.choice([*"abcde"], n), "rare": rng.random(n) < 0.01, "age": rng.integers(20, 60, n)}
    coarse = {"events": rng.poisson(0.05, (n, 30)), "answers": rng.integers(1, 6, (n, 5))}
    curves = {name: fmvi.Curves(values) for name, values in coarse.items()}
    samples["coarse values"] = fmvi.Data(rng.normal(4.0 * (rng.random(n) < 0.5)), scalars, curves)
    return {
        (name, "warns"): float(any("groups" in text for text in fmvi.Mixture().fit(data, restarts=1).warnings))
        for name, data in samples.items()
    }


STUDIES: dict[str, Callable[[int], Scores]] = {
    study.__name__: study for study in (coverage, arbitrary_groups, random_effects, false_alarms)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--sets", type=int, default=200, help="data sets for each study")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fmvi.FitWarning)
    for name in args.study:
        means = pd.DataFrame([STUDIES[name](seed) for seed in range(args.sets)]).mean()
        print(f"\n{name}, {args.sets} data sets: {STUDIES[name].__doc__}")
        table = pd.Series(means.to_dict()).unstack(0, sort=False)
        print(table.round(3).to_string(na_rep=""), flush=True)


if __name__ == "__main__":
    main()
