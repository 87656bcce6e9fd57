"""Simulated samples that break the model's assumptions. In each, `age` matters, and `altitude` and `barn` do not."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

import fmvi

GRID = np.linspace(0, 1, 40)


def curves(rng: np.random.Generator, n: int) -> np.ndarray:
    """Return smooth random curves, (n, points)."""
    frequencies = np.arange(8)
    return rng.normal(size=(n, 8)) / (1 + frequencies / 2) @ np.cos(np.pi * np.outer(frequencies, GRID))


def herds(
    seed: int,
    times: int = 1,
    n_herds: int = 40,
    size: int = 25,
    *,
    unequal: float = 0.0,
    risk: float = 1.0,
    shared_noise: float = 0.0,
    means: tuple[float, ...] = (0.0, 4.0),
    counts: bool = False,
) -> fmvi.Data:
    """Herds differ in their risk by this sd, and each has one `altitude` and one `barn` curve.

    Args:
        times: how many times as many herds to draw.
        unequal: the sd of the log of their sizes.
        shared_noise: the correlation of y within a herd and a class.
    """
    rng, n_herds = np.random.default_rng(seed), n_herds * times
    herd = np.repeat(np.arange(n_herds), np.ceil(size * rng.lognormal(-(unequal**2) / 2, unequal, n_herds)).astype(int))
    age, steps = rng.normal(size=len(herd)), np.linspace(0, 1, len(means))
    eta = np.outer(risk * rng.normal(size=n_herds)[herd] + 0.8 * age, steps)
    mean = np.array(means)[(eta + rng.gumbel(size=eta.shape)).argmax(axis=1)]
    noise = shared_noise**0.5 * rng.normal(size=n_herds)[herd] + (1 - shared_noise) ** 0.5 * rng.normal(size=len(herd))
    y = rng.poisson(mean) if counts else mean + noise
    barn = fmvi.Curves(curves(rng, n_herds), GRID).shared_by(herd)
    return fmvi.Data(y, {"age": age, "altitude": rng.normal(size=n_herds)[herd]}, {"barn": barn}, groups=herd)


def visits(seed: int, times: int = 1) -> fmvi.Data:
    """150 people come six times, and keep their class, their covariates and most of their y."""
    rng, n = np.random.default_rng(seed), 150 * times
    person, (age, altitude) = np.repeat(np.arange(n), 6), rng.normal(size=(2, n))
    level = rng.normal(5.0 * (rng.logistic(size=n) < age))
    y = level[person] + rng.normal(0, 0.4, len(person))
    return fmvi.Data(y, {"age": age[person], "altitude": altitude[person]}, groups=person)


def survey(seed: int, times: int = 1, villages: bool = False) -> fmvi.Data:
    """Those with a high y are sampled four times as often, so that ignoring the weights biases everything."""
    rng, n = np.random.default_rng(seed), 1500 * times
    village, (age, altitude) = np.arange(n) // 25, rng.normal(size=(2, n))
    risk = rng.normal(size=n // 25)[village] * villages
    y = rng.normal(4.0 * (rng.logistic(size=n) < age - 1 + risk))
    chance = np.where(y > 2, 0.8, 0.2)
    scalars = {"age": age, "altitude": altitude[village] if villages else altitude}
    data = fmvi.Data(y, scalars, groups=village if villages else None, sampling_weights=1000 / chance)
    return data[rng.random(n) < chance]


def many_curves(seed: int, n_active: int = 1, correlation: float = 0.0) -> fmvi.Data:
    """96 subjects with 14 curves, and classes 3 sds apart. The curve `x6` may give the log odds an sd of 1.5."""
    rng = np.random.default_rng(seed)
    values: list[np.ndarray] = []
    for number in range(14):
        fresh = curves(rng, 96)
        values.append(correlation * values[-1] + (1 - correlation**2) ** 0.5 * fresh if number else fresh)
    signal = values[6] @ np.sin(2 * np.pi * GRID)
    y = rng.normal(3.0 * (rng.random(96) < special.expit(n_active * 1.5 * (signal - signal.mean()) / signal.std())))
    return fmvi.Data(y, curves={f"x{number}": fmvi.Curves(x, GRID) for number, x in enumerate(values)})


class Case(NamedTuple):
    """How to draw a sample, from a seed and a multiple of its size, and the arguments of its `Mixture`."""

    draw: Callable[..., fmvi.Data]
    family: str = "normal"
    n_classes: int = 2


CASES = {
    "40 herds of 25": Case(herds),
    "20 herds of 50": Case(partial(herds, n_herds=20, size=50)),
    "unequal herds": Case(partial(herds, unequal=1.0)),
    "correlated noise": Case(partial(herds, shared_noise=0.3, means=(0.0, 5.0))),
    "counts": Case(partial(herds, means=(0.0, 2.0, 9.0), counts=True), "zimp", 3),
    "three classes": Case(partial(herds, means=(0.0, 4.0, 8.0)), n_classes=3),
    "repeated visits": Case(visits),
    "survey": Case(survey),
    "survey of villages": Case(partial(survey, villages=True)),
}


def one_trend(seed: int, explained: float = 0.8) -> fmvi.Data:
    """One group of 300, whose y is a straight-line function of a curve, plus noise."""
    rng = np.random.default_rng(seed)
    x = curves(rng, 300)
    signal = x @ np.exp(-(((GRID - 0.3) / 0.15) ** 2))
    y = explained**0.5 * signal / signal.std() + (1 - explained) ** 0.5 * rng.normal(size=300)
    return fmvi.Data(y, curves={"x": fmvi.Curves(x, GRID)})


ONE_GROUP: dict[str, Callable[[int], fmvi.Data]] = {
    "a trend": one_trend,
    "a weak trend": partial(one_trend, explained=0.3),
    "log-normal": lambda seed: fmvi.Data(np.random.default_rng(seed).lognormal(3, 0.6, 500)),
    "gamma": lambda seed: fmvi.Data(np.random.default_rng(seed).gamma(2.0, 5.0, 500)),
    "a five-point scale": lambda seed: fmvi.Data(np.random.default_rng(seed).normal(3.3, 1, 500).round().clip(1, 5)),
}
