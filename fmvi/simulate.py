"""Simulated samples with known classes, for the paper's two studies and in the shapes of its two applications."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from fmvi._utils.errors import look_up, whole_number
from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.design.bases import CubicBSplines

__all__ = ["Simulation", "eeg", "herd", "many_curves", "study1", "study2"]

SCALAR_EFFECTS = {"z1": 0.8, "z2": -0.5}
ELECTRODES = [f"e{number:02}" for number in range(1, 15)]
NEIGHBOURS = 0.5  # the correlation between neighbouring electrodes


@dataclass(frozen=True)
class Simulation:
    """A simulated sample and the truth behind it.

    Attributes:
        classes: (n,) the true classes.
        probabilities: (n, L) the true gate.
        parameters: true values, under the row names of `Fit.summary`.
        weight_functions: for each curve, (L − 1, T) on its grid.
    """

    data: Data
    classes: np.ndarray
    probabilities: np.ndarray
    parameters: dict[str, float]
    weight_functions: dict[str, np.ndarray]


def study2(
    n: int = 150, family: str = "normal", *, integrals: bool = False, scalars: bool = False, seed: int = 0
) -> Simulation:
    """Simulate the paper's Study 2: two rough curves of 256 points, `x1` on [0, 10] and `x2` on [0, 1].

    Args:
        family: "normal" (means 0 and 9, variance 18) or "zimp" (rates 2 and 8.5).
        integrals: integrate w(t) X(t), so that the classes overlap. The paper sums it over the grid, which
            makes them nearly separable.
        scalars: add a standard normal `z1` and a binary `z2` to the gate.
    """
    rng = np.random.default_rng(seed)
    n = whole_number(n, "n", least=1)
    t, s = np.linspace(0, 10, 256), np.linspace(0, 1, 256)
    splines = CubicBSplines(13)(s).T
    curves = {
        "x1": Curves(rng.normal(0.1, 1, (n, 13)) @ rng.uniform(size=(13, 13)) @ splines, t),
        "x2": Curves(rng.normal(0.0, 1, (n, 13)) @ rng.uniform(size=(13, 13)) @ splines, s),
    }
    weights = {
        "x1": stats.norm.pdf(t, 7.5, 0.5) - stats.norm.pdf(t, 2, 0.5),
        "x2": 2 * np.sin(10 * np.pi * s / 3),
    }
    if not integrals:
        weights = {name: weights[name] / (curve.grid[1] - curve.grid[0]) for name, curve in curves.items()}
    columns = {"z1": rng.normal(size=n), "z2": rng.integers(2, size=n)} if scalars else {}
    return _respond(family, (2.0, 8.5), curves, weights, columns, integrals, rng)


def study1(n: int = 100, family: str = "normal", *, seed: int = 0) -> Simulation:
    """Simulate in the spirit of the paper's Study 1, which gives pictures of its curves but no generator.

    `x1` has 45 points on [16, 60] and `x2` has 30 on [0, 1]. Each is a few smooth shapes of random size,
    plus noise.

    Args:
        family: "normal" (means 0 and 9, variance 18) or "zimp" (rates 2 and 10).
    """
    rng = np.random.default_rng(seed)
    n = whole_number(n, "n", least=1)
    t, s = np.linspace(16, 60, 45), np.linspace(0, 1, 30)
    bumps = np.exp(-0.5 * ((t - np.array([[24.0], [38.0], [52.0]])) / 5) ** 2)
    waves = np.stack([np.ones_like(s), np.sin(2 * np.pi * s), np.cos(2 * np.pi * s)])
    curves = {
        name: Curves(rng.normal(size=(n, 3)) @ shapes + rng.normal(0, 0.1, (n, len(grid))), grid)
        for name, shapes, grid in (("x1", bumps, t), ("x2", waves, s))
    }
    weights = {"x1": 0.3 * (bumps[2] - bumps[0]), "x2": 6 * waves[1]}
    return _respond(family, (2.0, 10.0), curves, weights, {}, True, rng)


def eeg(n: int = 96, n_active: int = 3, *, seed: int = 0) -> Simulation:
    """Simulate in the shape of the paper's EEG study: 2 scalars, and 14 spectra of 45 frequencies from 4 to 15 Hz.

    Each spectrum is standardised, and neighbouring electrodes are correlated. `n_active` of them, spaced evenly, each
    add an sd of 1 to the log odds of responding. The scalars `sex` and `chronic` have no effect. The classes are
    about those that the paper finds: means of 0.9 and 11.5, and an sd of 4.
    """
    rng, hertz = np.random.default_rng(seed), np.linspace(4, 15, 45)
    n, n_active = whole_number(n, "n", least=2), whole_number(n_active, "n_active", least=0)
    peaks = np.exp(-0.5 * ((hertz - np.linspace(4, 15, 10)[:, None]) / 0.9) ** 2)
    active = np.linspace(1, len(ELECTRODES) - 2, n_active).round()
    heights, curves, weights = rng.normal(size=(n, len(peaks))), {}, {}
    for number, name in enumerate(ELECTRODES):
        heights = NEIGHBOURS * heights + (1 - NEIGHBOURS**2) ** 0.5 * rng.normal(size=heights.shape)
        spectra = stats.zscore(2 * peaks[5] - hertz / 5 + heights @ peaks + rng.normal(0, 0.2, (n, 45)), axis=1)
        shape = np.sin(2 * np.pi * (hertz - 4) / 11 + number) * (number in active)
        curves[name], weights[name] = Curves(spectra, hertz), shape / (np.trapezoid(spectra * shape, hertz).std() or 1)
    scalars = {"sex": rng.choice(["female", "male"], n), "chronic": rng.choice(["no", "yes"], n)}
    return _application("normal", (0.9, 11.5, 4.0), curves, weights, scalars, rng)


def herd(n: int = 258, *, seed: int = 0) -> Simulation:
    """Simulate in the shape of the paper's dairy study: days of sickness, 4 scalars, and 4 curves of 30 days.

    A cow is healthy, mildly ill (1.6 days) or badly ill (8.5). Only `milk` and `rumination` have an effect.
    """
    rng, days = np.random.default_rng(seed), np.arange(1.0, 31)
    n = whole_number(n, "n", least=2)
    levels = {"milk": (30, 5), "rumination": (480, 60), "activity": (400, 50), "lying": (650, 70)}
    smooth = CubicBSplines(7)((days - 1) / 29).T
    curves = {
        name: Curves(mean + sd * (rng.normal(size=(n, 7)) @ smooth + rng.normal(0, 0.25, (n, 30))), days)
        for name, (mean, sd) in levels.items()
    }
    weights = dict.fromkeys(levels, 0 * days) | {
        "milk": -0.06 * np.exp(-0.5 * ((days - 8) / 4) ** 2),
        "rumination": -0.005 * np.exp(-0.5 * ((days - 20) / 4) ** 2),
    }
    scalars = {
        "parity": rng.integers(1, 6, n),
        "condition": rng.normal(3.2, 0.3, n).round(2),
        "season": rng.choice(["summer", "winter"], n),
        "twins": rng.choice(["no", "yes"], n, p=[0.9, 0.1]),
    }
    return _application("zimp", (1.6, 8.5), curves, weights, scalars, rng)


def many_curves(
    n: int = 2000, n_curves: int = 50, n_active: int = 5, n_points: int = 50, *, seed: int = 0
) -> Simulation:
    """Simulate curves `c001`, `c002`, … in float32, of which `n_active`, spaced evenly, drive two normal classes.

    Neighbouring curves are correlated. The truth is the same for every `seed`, so samples can be batches of one stream.
    """
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, whole_number(n_points, "n_points", least=2))
    n, n_curves = whole_number(n, "n", least=1), whole_number(n_curves, "n_curves", least=1)
    waves = np.cos(np.pi * np.outer(np.arange(8), t))
    shapes = (waves / np.sqrt(np.arange(1, 9))[:, None]).astype(np.float32)
    active = np.linspace(0, n_curves - 1, whole_number(n_active, "n_active", least=0)).round()
    scores, curves, functions, eta = rng.standard_normal((n, 8), np.float32), {}, {}, np.zeros((n, 2))
    for number in range(n_curves):
        scores = NEIGHBOURS * scores + (1 - NEIGHBOURS**2) ** 0.5 * rng.standard_normal((n, 8), np.float32)
        name, w = f"c{number + 1:03}", 2.5 * waves[1 + number % 3] * (number in active)
        curves[name], functions[name] = Curves(scores @ shapes, t), w[None]
        eta[:, 1] += scores @ np.trapezoid(shapes * w, t)
    return _draw("normal", (0.0, 9.0, 3.0), eta, {}, curves, {"intercept[1]": 0.0}, functions, rng)


def _application(
    family: str,
    components: tuple[float, ...],
    curves: dict[str, Curves],
    weights: dict[str, np.ndarray],
    scalars: dict[str, Any],
    rng: np.random.Generator,
) -> Simulation:
    """Respond to the curves alone. A zimp's mild class takes half of each weight function."""
    multiples, shifts = ([1.0], [0.0]) if family == "normal" else ([0.5, 1.0], [-0.7, -1.8])
    functions = {name: np.outer(multiples, w) for name, w in weights.items()}
    eta = np.sum([np.trapezoid(c.values[:, None] * functions[name], c.grid) for name, c in curves.items()], axis=0)
    intercepts = shifts - eta.mean(axis=0)
    parameters = {f"intercept[{cls}]": float(value) for cls, value in enumerate(intercepts, start=1)}
    eta = np.pad(eta + intercepts, [(0, 0), (1, 0)])
    return _draw(family, components, eta, scalars, curves, parameters, functions, rng)


def _respond(
    family: str,
    rates: tuple[float, float],
    curves: dict[str, Curves],
    weights: dict[str, np.ndarray],
    scalars: dict[str, np.ndarray],
    integrals: bool,
    rng: np.random.Generator,
) -> Simulation:
    """Draw classes and responses. The second logit of a zimp takes half of w₁ and minus a quarter of w₂."""
    n_gates = look_up({"normal": 1, "zimp": 2}, family, "family")
    multiples = np.array([[1.0, 0.5], [1.0, -0.25]])[:, :n_gates]
    functions = {name: np.outer(multiple, weights[name]) for name, multiple in zip(curves, multiples, strict=True)}
    n = len(curves["x1"])
    eta = np.zeros((n, n_gates + 1))
    for name, curve in curves.items():
        quadrature = np.gradient(curve.grid)
        quadrature[[0, -1]] /= 2 if integrals else 1
        eta[:, 1:] += curve.values @ (functions[name] * quadrature).T
    parameters = {f"intercept[{cls}]": 0.0 for cls in range(1, n_gates + 1)}
    for (name, column), multiple in zip(scalars.items(), multiples, strict=False):
        effects = SCALAR_EFFECTS[name] * multiple
        eta[:, 1:] += np.outer(column, effects)
        parameters |= {f"{name}[{cls}]": float(effect) for cls, effect in enumerate(effects, start=1)}
    return _draw(
        family, (0.0, 9.0, 18**0.5) if family == "normal" else rates, eta, scalars, curves, parameters, functions, rng
    )


def _draw(
    family: str,
    components: tuple[float, ...],
    eta: np.ndarray,
    scalars: dict[str, Any],
    curves: dict[str, Curves],
    parameters: dict[str, float],
    functions: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> Simulation:
    """Draw classes and responses. `components` are two means and an sd, or two rates."""
    probabilities = special.softmax(eta, axis=1)
    classes = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
    if family == "normal":
        y, names = rng.normal(np.array(components)[classes], components[2]), ["mu[0]", "mu[1]", "sigma"]
    else:
        y, names = rng.poisson(np.array([0.0, *components])[classes]).astype(float), ["rate[1]", "rate[2]"]
    parameters = dict(zip(names, components, strict=True)) | parameters
    return Simulation(Data(y, scalars, curves), classes, probabilities, parameters, functions)
