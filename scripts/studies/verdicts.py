"""How often stretches, intervals and warnings are right, each under settings that are drawn at random."""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from multiprocessing import Pool

import numpy as np
import pandas as pd
import torch
from samples import GRID, curves, many_curves
from scipy import signal, stats

import fmvi
from fmvi.results.parts import part_of
from fmvi.results.separation import narrow_bands

Shares = dict[str, float]


def respond(rng: np.random.Generator, eta: np.ndarray, gap: float = 4.0) -> tuple[np.ndarray, np.ndarray]:
    """Return a normal y, and the class that these log odds chose."""
    is_high = rng.logistic(size=len(eta)) < eta
    return rng.normal(gap * is_high), is_high


def covers(table: pd.DataFrame, row: object, value: float) -> bool:
    """Say whether a row's interval holds a value."""
    return bool(table.at[row, "lower"] < value < table.at[row, "upper"])


def has(fit: fmvi.Fit, code: fmvi.Code) -> bool:
    """Say whether a fit has such a warning."""
    return any(warning.code is code for warning in fit.warnings)


@cache
def humidity() -> np.ndarray:
    """Return real curves: the humidity in the 24 hours before some of New York's flights."""
    return np.unique(fmvi.examples.flights(fill_gaps=True).train.curves["humid"].values[::300], axis=0)


def stretches(seed: int, sizes: tuple[int, ...] = (96, 150, 300), is_real: bool = False) -> Shares:
    """One stretch, of a tenth to a quarter of the grid, gives the log odds an sd of 2.5."""
    rng = np.random.default_rng(seed)
    n, points, rho = rng.choice(sizes), rng.choice([20, 45, 100]), rng.uniform(0.5, 0.9)
    if is_real:
        x = rng.permutation(humidity())[:n]
    else:
        noise = rng.standard_t(rng.choice([4, 100]), (n, 2 * points))
        x = signal.lfilter([1], [1, -(rho ** (45 / points))], noise)[:, points:]
    width = max(round(x.shape[1] * rng.uniform(0.1, 0.25)), 1)
    first = rng.integers(x.shape[1] - width + 1)
    y, _ = respond(rng, 2.5 * stats.zscore(x[:, first : first + width].mean(axis=1)))
    table = fmvi.Mixture().fit(fmvi.Data(y, curves={"x": fmvi.Curves(x)})).stretches("x")
    meets = (table["t_from"] < first + width) & (table["t_to"] >= first)
    length = (table["t_to"] - table["t_from"] + 1).sum() / x.shape[1]
    return {"met": meets.any(), "in half the grid": meets.any() and length <= 0.5, "false": (~meets).any()}


def one_of_fourteen(seed: int, **settings: float) -> Shares:
    """One curve of 14 may matter, in 96 subjects."""
    is_active = fmvi.Mixture().fit(many_curves(seed, **settings)).tests()["p_value"] < 0.05  # type: ignore[arg-type]
    return {"x6 found": is_active["x6"], "another found": is_active.drop("x6").any()}


def few_treated(seed: int) -> Shares:
    """Two to five herds of 20 to 40 had a treatment that does nothing."""
    rng = np.random.default_rng(seed)
    herd = np.repeat(np.arange(count := rng.integers(20, 41)), rng.integers(10, 30))
    y, _ = respond(rng, rng.uniform(0.5, 1.2) * rng.normal(size=count)[herd])
    fit = fmvi.Mixture().fit(fmvi.Data(y, {"treated": (herd < rng.integers(2, 6)) * 1.0}, groups=herd))
    return {"covered": covers(fit.summary(), "treated[1]", 0)}


def confounded(rng: np.random.Generator, n: int, slope: float, share: float) -> fmvi.Data:
    """Return data in which a `marker` only follows the `cause`, which a high marker makes missing more often."""
    cause = rng.normal(size=n)
    marker = cause + rng.normal(size=n)
    y, _ = respond(rng, slope * cause)
    is_missing = rng.logistic(size=n) < stats.logistic.ppf(share) + marker / 3
    return fmvi.Data(y, {"cause": np.where(is_missing, np.nan, cause), "marker": marker})


def missing(seed: int, treatment: str) -> Shares:
    """A confounder is missing for 15% to 45% of the subjects."""
    rng = np.random.default_rng(seed)
    data = confounded(rng, rng.choice([400, 1500]), slope := rng.uniform(1, 2.5), rng.uniform(0.15, 0.45))
    fit = fmvi.Mixture(missing=treatment).fit(data)
    found = {"marker active": fit.tests().at["marker", "p_value"] < 0.05}
    return found | {
        "cause covered": covers(fit.summary(), "cause[1]", slope),
        "marker covered": covers(fit.summary(), "marker[1]", 0),
    }


def later(seed: int) -> Shares:
    """Classes that are 2 to 4 sds apart differ in a later cost, which age also moves, and in a later yes or no."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=rng.choice([300, 500, 1000]))
    y, is_high = respond(rng, age + rng.uniform(-1, 1), rng.uniform(2, 4))
    fit = fmvi.Mixture().fit(data := fmvi.Data(y, {"age": age}))
    step, noise = rng.uniform(1, 6), rng.normal(size=len(age))
    plain, adjusted = (
        fit.class_means(data, step * is_high + noise),
        fit.class_differences(data, step * is_high + age + noise, covariates=["age"]),
    )
    shares = fit.class_means(data, np.where(rng.random(len(age)) < 0.2 + 0.5 * is_high, "yes", "no"))
    return {
        "means covered": (covers(plain, 0, 0) + covers(plain, 1, step)) / 2,
        "difference covered": covers(adjusted, (1, 0), step),
        "share covered": covers(shares, ("yes", 1), 0.7),
        "false difference": fit.class_differences(data, noise)["p_value"].iloc[0] < 0.05,
    }


def direct(seed: int) -> Shares:
    """Age moves y by 0.4 to 1 sd within the classes, and may move the class too."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=rng.choice([400, 1000]))
    y = respond(rng, rng.choice([0, 1]) * age, rng.uniform(3, 5))[0] + rng.uniform(0.4, 1) * age
    warnings = fmvi.Mixture().fit(fmvi.Data(y, {"age": age})).warnings
    return {"names regress": any("regress" in warning for warning in warnings)}


def zeros(seed: int) -> Shares:
    """A longer watch makes class 0 less likely, by 0.7 to 1.5 in the log odds for each factor of e."""
    rng = np.random.default_rng(seed)
    watch = rng.lognormal(0, 0.7, rng.choice([300, 1000]))
    y = rng.poisson(4 * watch) * (rng.logistic(size=len(watch)) < rng.uniform(0.7, 1.5) * np.log(watch))
    return {"warned": has(fmvi.Mixture("zimp", 2).fit(fmvi.Data(y, exposure=watch)), fmvi.Code.ZEROS_FOLLOW_EXPOSURE)}


def clean(seed: int) -> Shares:
    """Data from the very model that is fitted, with classes that are well apart."""
    rng = np.random.default_rng(seed)
    n, kind = rng.choice([200, 500, 1500]), rng.choice(["shared", "by_class", "zimp", "survey"])
    x, age, watch = curves(rng, n), rng.normal(size=n), rng.lognormal(0, 0.4, n)
    y, is_high = respond(
        rng, rng.uniform(0, 1.5) * stats.zscore(x[:, 10]) + rng.uniform(0, 1) * age, rng.uniform(3.5, 6)
    )
    y = rng.poisson(5 * watch * is_high) if kind == "zimp" else y + is_high * rng.normal(1, 1, n) * (kind == "by_class")
    parts = {"zimp": {"exposure": watch}, "survey": {"sampling_weights": watch}}.get(kind, {})
    model = fmvi.Mixture("zimp", 2) if kind == "zimp" else fmvi.Mixture(variance="shared" if kind == "survey" else kind)
    fit = model.fit(fmvi.Data(y, {"age": age}, {"x": fmvi.Curves(x, GRID)}, **parts))  # type: ignore[arg-type]
    new = (fmvi.Code.DIRECT_EFFECT, fmvi.Code.ZEROS_FOLLOW_EXPOSURE, fmvi.Code.CLASS_AGAINST_Y)
    found = {"any warning": bool(fit.warnings), "bands": bool(narrow_bands(part_of(fit.estimate, "gate"), "x"))}
    return found | {code.value: has(fit, code) for code in new}


def bands(seed: int) -> Shares:
    """The log odds have an sd of 1 to 30. Each figure is among the sets that it names."""
    rng = np.random.default_rng(seed)
    x = curves(rng, rng.choice([80, 150, 400]))
    y, _ = respond(
        rng, rng.choice([1, 2, 4, 7, 12, 30]) * stats.zscore(x @ np.sin(2 * np.pi * GRID)), rng.choice([3, 6])
    )
    data = fmvi.Data(y, curves={"x": fmvi.Curves(x, GRID)})
    fit, exact = fmvi.Mixture().fit(data), fmvi.Mixture().fit(data, "gibbs", draws=800, warmup=200, chains=2)
    ratio = float(np.divide(*(own.weight_function("x").eval("upper - lower").mean() for own in (fit, exact))))
    is_warned = bool(narrow_bands(part_of(fit.estimate, "gate"), "x"))
    if ratio < 0.8:
        return {"under 0.8 of Gibbs's": True, "warned of those": is_warned}
    return {"under 0.8 of Gibbs's": False, "warned of the rest": is_warned, "their width": ratio}


STUDIES: dict[str, Callable[[int], Shares]] = {
    "stretches": stretches,
    "stretches in 2,000 subjects": partial(stretches, sizes=(2000,)),
    "stretches of real humidity": partial(stretches, sizes=(150, 300, 700), is_real=True),
    "one of 14": one_of_fourteen,
    "one of 14 that are alike": partial(one_of_fourteen, correlation=0.7),
    "few treated": few_treated,
    "missing": partial(missing, treatment="indicator"),
    "imputed": partial(missing, treatment="impute"),
    "later": later,
    "direct": direct,
    "zeros": zeros,
    "clean": clean,
    "bands": bands,
}


def _start() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", fmvi.FitWarning)


def main() -> None:
    """Print each study's shares."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES], help="the default is all")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="seed")
    arguments = parser.parse_args()
    with Pool(2, _start) as pool:
        for name in arguments.studies:
            found = pool.map(STUDIES[name], range(arguments.first, arguments.first + arguments.sets), 1)
            print(f"{name}: {pd.DataFrame(found).astype(float).mean().round(3).to_dict()}", flush=True)


if __name__ == "__main__":
    main()
