"""Records of visits and outcomes, made with NumPy and SciPy, and a table of models that covers every kind."""

import numpy as np
import pandas as pd
from helpers import smooth_curves
from scipy import special

import fmvi


def outcome_at(family, location, rng):
    """Return values of a family whose location, on its own scale, is given."""
    mean, zero = np.exp(location), np.zeros_like(location)
    return {
        "normal": lambda: rng.normal(location, 0.5),
        "student_t": lambda: location + 0.5 * rng.standard_t(4, len(location)),
        "poisson": lambda: rng.poisson(2 * mean) + zero,
        "negbin": lambda: rng.negative_binomial(5, 5 / (5 + 2 * mean)) + zero,
        "binomial": lambda: (rng.logistic(location - 1) > 0) + zero,
        "gamma": lambda: rng.gamma(6, mean / 6),
        "lognormal": lambda: rng.lognormal(location, 0.4),
        "weibull": lambda: mean * rng.weibull(2, len(location)),
        "ordinal": lambda: np.digitize(rng.logistic(1.5 * location), [0, 1.5, 3]) + 1.0,
        "categorical": lambda: np.array(["b", "c", "a"], dtype=object)[np.digitize(rng.logistic(2 * location), [1, 3])],
    }[family.removeprefix("cure_").removeprefix("zero_").replace("zimp", "poisson")]()


def people(families, n=60, visits=4, level=0.4, slope=0.0, trend=0.3, gaps=0.15, seed=0):
    """Return shuffled visits of two classes, and the classes in order of first appearance.

    Class 1 starts 2 higher and falls by `trend` a week. Age and the curve x predict it.
    """
    rng = np.random.default_rng(seed)
    scores, age = rng.normal(size=(n, 4)), rng.normal(size=n)
    ill = rng.random(n) < special.expit(age + scores[:, 1])
    person = rng.permutation(np.arange(n).repeat(rng.integers(min(2, visits), visits + 1, n)))
    week, y, censored = rng.uniform(-2, 2, len(person)), {}, None
    for name, family in families.items():
        effects = rng.normal(size=(2, n))[:, person]
        y[name] = outcome_at(
            family, (2 - trend * week) * ill[person] + level * effects[0] + slope * effects[1] * week, rng
        )
        if family.endswith("weibull"):
            end = rng.uniform(10, 40, len(person))
            y[name] = np.where(ill[person] | (family == "weibull"), y[name], np.inf)
            y[name], censored = np.minimum(y[name], end), y[name] > end
        elif family.startswith("z"):
            y[name] = y[name] * ill[person]
        is_first = ~pd.Series(person).duplicated().to_numpy() & (name == next(iter(families)))
        y[name][(rng.random(len(person)) < gaps) & ~is_first] = np.nan
    curves = {"x": fmvi.Curves(smooth_curves(scores, t := np.linspace(0, 1, 12))[person], t)}
    data = fmvi.Data(y, {"week": week, "age": age[person]}, curves, subjects=person + 100, censored=censored)
    return data, ill[data.subject_ids - 100]


COURSE = {"regress": ["week"]}
RECORDS = {
    "level": ("normal", COURSE | {"random": ["intercept"]}),
    "own slopes": ("normal", COURSE | {"random": ["intercept", "week"], "random_covariance": "by_class"}),
    "smooth": ("normal", COURSE | {"terms": {"week": fmvi.Smooth(5)}, "variance": "by_class", "random": ["week"]}),
    "counts": ("poisson", COURSE | {"random": ["intercept"]}),
    "ordinal": ("ordinal", COURSE | {"random": ["intercept"]}),
    "cure": ("cure_weibull", COURSE),
    "conjugate": ({"days": "zimp", "fever": "normal", "gait": "categorical", "coat": "categorical"}, {}),
    "mixed": ({"gait": "categorical", "cells": fmvi.Response("gamma", regress=["week"]), "pain": "ordinal"}, {}),
}
CONJUGATE = ("level", "own slopes", "smooth", "conjugate")


def record_model(name, n=60, **sizes):
    """Return a model with a sample from it, and the true classes."""
    family, options = RECORDS[name]
    named = family if isinstance(family, dict) else {"y": family}
    sizes = {
        "level": 0.4 * ("intercept" in options.get("random", ())),
        "slope": 0.2 * ("week" in options.get("random", ())),
    } | sizes
    sizes = {"trend": 0.3 * ("regress" in options)} | sizes
    data, classes = people({key: getattr(own, "family", own) for key, own in named.items()}, n, **sizes)
    terms = {"x": fmvi.Linear(4)} | options.get("terms", {})
    return fmvi.Mixture(family, 2, gate=["age", "x"], **options | {"terms": terms}), data, classes
