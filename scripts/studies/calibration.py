"""Whether the tests keep their promise under settings that are drawn at random, and on real covariates.

Every simulated set has covariates that are idle given the others. Some follow one that matters, and the model that is
fitted is often not the one that made the data. A false find is any idle covariate that is called active.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from multiprocessing import Pool
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from samples import GRID
from scipy import special

import fmvi
from fmvi.data.data import altered

LEVELS = (0.01, 0.05, 0.1, 0.5)
CHOICES: dict[str, tuple[Any, ...]] = {
    "n": (60, 120, 300, 800),
    "groups": (0, 0, 12, 30),
    "share": (0.5, 0.25, 0.1),
    "tails": ("normal", "t2", "lognormal", "cauchy"),
    "family": ("normal", "student_t", "poisson", "zinb", "gamma"),
    "link": ("logit", "logit", "probit", "cloglog"),
    "gap": (1.5, 3.0, 6.0),
    "missing": (0.0, 0.0, 0.3),
    "curves": (0, 1, 3, 8),
    "part": ("gate", "gate", "mean"),
    "effect": (0.0, 1.0, 2.0),
}
TAILS: dict[str, Callable[[np.random.Generator, Any], np.ndarray]] = {
    "normal": lambda rng, size: rng.normal(size=size),
    "t2": lambda rng, size: rng.standard_t(2, size),
    "lognormal": lambda rng, size: rng.lognormal(0, 1.5, size),
    "cauchy": lambda rng, size: rng.standard_cauchy(size),
}


class Outcome(NamedTuple):
    """Whether one set had a false find, a withheld verdict, and a true find, and its idle covariates' own p-values."""

    false_find: bool
    withheld: bool
    found: float
    p_values: list[float]


def settings_of(seed: int) -> dict[str, Any]:
    """Return one setting."""
    rng = np.random.default_rng([seed, 0])
    return {name: values[rng.integers(len(values))] for name, values in CHOICES.items()}


def draw(own: dict[str, Any], rng: np.random.Generator) -> tuple[fmvi.Mixture, fmvi.Data]:
    """Return a model and its data. Only `cause` matters, and `marker` follows it."""
    n, noise = own["n"], TAILS[own["tails"]]
    group = np.sort(rng.integers(own["groups"], size=n)) if own["groups"] else np.arange(n)

    def shared(*shape: int) -> np.ndarray:
        return noise(rng, (n, *shape))[group]

    cause, of_group = rng.normal(size=n), rng.normal(size=n)[group] * bool(own["groups"])
    scalars: dict[str, Any] = {"cause": cause, "marker": 0.7 * cause + 0.7 * noise(rng, n), "site": shared()}
    scalars["breed"] = np.where(np.arange(n) % 25 == 0, "rare", rng.choice(["a", "b"], n))
    waves = np.cos(np.pi * np.outer(np.arange(8), GRID)) / (1 + np.arange(8)[:, None] / 2)
    curves = {f"x{k}": fmvi.Curves((shared(8) + noise(rng, (n, 8)) / 2) @ waves, GRID) for k in range(own["curves"])}
    moved = own["effect"] * cause + of_group
    in_gate, in_mean = (moved, 0.0) if own["part"] == "gate" else (of_group, moved / 2)
    is_high = rng.logistic(size=n) < special.logit(own["share"]) + in_gate
    location, family = own["gap"] * is_high + in_mean, own["family"]
    if family in ("normal", "student_t"):
        y = location + rng.standard_t(6, n)
    else:
        mean = np.exp(0.5 + 0.4 * location)
        y = rng.gamma(6, mean / 6) if family == "gamma" else rng.poisson(mean * rng.gamma(20, 1 / 20, n))
    if family == "zinb" and own["part"] == "gate":
        y = y * is_high + (np.arange(n) < 2)
    scalars["cause"] = np.where(rng.random(n) < own["missing"], np.nan, cause)
    data = fmvi.Data(y, scalars, curves, groups=group if own["groups"] else None)
    parts: dict[str, Any] = {"gate": [], "regress": [*scalars, *curves]} if own["part"] == "mean" else {}
    terms = dict.fromkeys(curves, fmvi.Linear(8))
    return fmvi.Mixture(family, 2, own["link"], terms=terms, **parts), data


def outcome(model: fmvi.Mixture, data: fmvi.Data, part: str, active: list[str]) -> Outcome:
    """Fit one set, and judge its tests."""
    with warnings.catch_warnings(action="ignore", category=fmvi.FitWarning):
        table = model.fit(data, restarts=2, tolerance=0.01).tests(part=part)
    idle = table.drop(active)
    found = float((table["p_value"][active] < 0.05).mean()) if active else np.nan
    tested = idle[idle["withheld"] == ""]
    return Outcome(bool((idle["p_value"] < 0.05).any()), len(tested) < len(idle), found, [*tested["p_unadjusted"]])


def simulated(seeds: tuple[int, int]) -> Outcome:
    """Run one set of one setting."""
    own = settings_of(seeds[0])
    return outcome(*draw(own, np.random.default_rng([*seeds, 1])), own["part"], ["cause"] if own["effect"] else [])


@cache
def real_sets() -> dict[str, tuple[fmvi.Data, dict[str, Any]]]:
    """Return real data, with the arguments of a model of each."""
    meats, days = fmvi.examples.meats(), fmvi.examples.cancellations(by_day=True).train
    days = days[np.isin(np.asarray(days.groups), np.unique(np.asarray(days.groups))[::4])]
    return {
        "meats": (meats, {}),
        "meats, in the mean": (meats, {"n_classes": 1, "regress": ["nir"]}),
        "geyser": (fmvi.examples.geyser(), {}),
        "biochemists": (fmvi.examples.biochemists(), {"family": "zimp"}),
        "cancellations by day": (days, {"family": "negbin"}),
    }


def shuffled(task: tuple[str, int]) -> Outcome:
    """Run real covariates with the responses shuffled. Groups of one size exchange theirs, in a new order."""
    (data, arguments), rng = real_sets()[task[0]], np.random.default_rng(task[1])
    order = rng.permutation(len(data))
    if data.groups is not None:
        members = pd.Series(np.arange(len(data))).groupby(data.groups).agg(list)
        for _, alike in members.groupby(members.map(len)):
            order[np.concatenate(alike.tolist())] = rng.permuted(rng.permutation(alike.tolist()), axis=1).ravel()
    moved = altered(data[order], scalars=data.scalars, curves=data.curves, groups=data.groups)
    return outcome(fmvi.Mixture(**arguments), moved, "mean" if "regress" in arguments else "gate", [])


def summary(outcomes: list[Outcome]) -> dict[str, float]:
    """Return the shares of some sets."""
    false = float(np.mean([own.false_find for own in outcomes]))
    p_values = np.concatenate([own.p_values for own in outcomes])
    shares: dict[str, Any] = {
        "sets": len(outcomes),
        "false finds": false,
        "error": np.sqrt(0.05 * 0.95 / len(outcomes)),
    }
    shares |= {f"p < {level}": np.mean(p_values < level) for level in LEVELS}
    found = pd.Series([own.found for own in outcomes]).mean()
    return shares | {"withheld": float(np.mean([own.withheld for own in outcomes])), "cause found": found}


def main() -> None:
    """Print the shares, overall and in each stratum."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", type=int, default=200)
    parser.add_argument("--sets", type=int, default=5, help="of each setting")
    parser.add_argument("--shuffles", type=int, default=200, help="of each real set")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first setting")
    arguments = parser.parse_args()
    with Pool(2, torch.set_num_threads, (1,)) as pool:
        seeds = [(arguments.first + k, own) for k in range(arguments.settings) for own in range(arguments.sets)]
        found = [*zip(map(settings_of, (seed for seed, _ in seeds)), pool.map(simulated, seeds, 1), strict=True)]
        strata = {"all": [own for _, own in found]} | {
            f"{name} = {value}": [own for settings, own in found if settings[name] == value]
            for name, values in CHOICES.items()
            for value in values
        }
        for name in real_sets() if arguments.shuffles else ():
            strata[name] = pool.map(shuffled, [(name, seed) for seed in range(arguments.shuffles)])
    rows = {name: summary(outcomes) for name, outcomes in strata.items() if outcomes}
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    print(f"The worst is {((table['false finds'] - 0.05) / table['error']).idxmax()}.")


if __name__ == "__main__":
    main()
