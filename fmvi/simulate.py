"""Simulated samples with known classes, for the paper's two studies."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.design.bases import CubicBSplines
from fmvi.errors import look_up, whole_number

__all__ = ["Simulation", "study1", "study2"]

SCALAR_EFFECTS = {"z1": 0.8, "z2": -0.5}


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

    probabilities = special.softmax(eta, axis=1)
    classes = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
    if family == "normal":
        y = rng.normal(9.0 * classes, 18**0.5)
        components = {"mu[0]": 0.0, "mu[1]": 9.0, "sigma": 18**0.5}
    else:
        y = rng.poisson(np.array([0.0, *rates])[classes]).astype(float)
        components = {"rate[1]": rates[0], "rate[2]": rates[1]}
    return Simulation(Data(y, scalars, curves), classes, probabilities, components | parameters, functions)
