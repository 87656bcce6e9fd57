"""Simulation studies of surfaces, gaps, which curves matter, and the number of classes. Seeds are 0, 1, …."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import fmvi

Scores = dict[str, float]
HELD_OUT = 4000


def surface(seed: int) -> Scores:
    """Held-out nats a subject that Surface gains over Linear."""
    rng, t, scores = np.random.default_rng(seed), np.linspace(0, 1, 40), {}
    x = rng.normal(size=(1000 + HELD_OUT, 8)) / np.sqrt(np.arange(1, 9)) @ np.cos(np.pi * np.outer(np.arange(8), t))
    truths = {"linear": 6 * np.sin(2 * np.pi * t) * x, "nonlinear": 8 * t * np.cos(x)}
    for name, integrand in truths.items():
        eta = np.trapezoid(integrand, t)
        y = rng.normal(9.0 * (rng.logistic(size=len(x)) < eta - eta.mean()), 18**0.5)
        data = fmvi.Data(y, curves={"x": fmvi.Curves(x, t)})
        for n in (300, 1000):
            fits = [fmvi.Mixture(terms={"x": term}).fit(data[:n]) for term in (fmvi.Surface(), fmvi.Linear())]
            curved, straight = (fit.log_likelihood(data[-HELD_OUT:]).mean() for fit in fits)
            scores[f"{name} truth, n = {n}"] = curved - straight
    return scores


def gaps(seed: int) -> Scores:
    """The MSE of Study 2's class probabilities with whole curves, and what removing points adds to it."""
    rng, truth = np.random.default_rng(seed), fmvi.simulate.study2(seed=seed)
    shape = truth.data.curves["x1"].values.shape

    def error(removed: Callable[[], np.ndarray], span: str = "whole") -> float:
        curves = {k: fmvi.Curves(np.where(removed(), np.nan, c.values), c.grid) for k, c in truth.data.curves.items()}
        data, terms = fmvi.Data(truth.data.y, curves=curves), dict.fromkeys(curves, fmvi.Linear(span=span))
        return float(np.mean((fmvi.Mixture(terms=terms).fit(data).predict_proba(data) - truth.probabilities) ** 2))

    def half() -> np.ndarray:
        return rng.random(shape).argsort(axis=1) < shape[1] // 2

    def end() -> np.ndarray:
        return np.linspace(0, 1, shape[1]) > rng.uniform(2 / 3, 1, (shape[0], 1))

    whole = error(lambda: np.zeros(shape, dtype=bool))
    losses = {"half removed": error(half), "cut in the last third": error(end), "cut, span='own'": error(end, "own")}
    return {"whole curves": whole} | {name: value - whole for name, value in losses.items()}


def eeg(seed: int) -> Scores:
    """Verdicts on 14 curves, of which 3 or none matter."""
    scores = {}
    for n in (96, 1000) if seed < 40 else (96,):  # the larger needs fewer sets
        truth = fmvi.simulate.eeg(n, seed=seed)
        fit = fmvi.Mixture().fit(truth.data)
        curves = fit.importance().query("kind == 'curve'")
        matters = np.array([truth.weight_functions[name].any() for name in curves.index])
        scores[f"n = {n}: idle curves called active"] = (curves["verdict"][~matters] == "active").mean()
        scores[f"n = {n}: active curves called active"] = (curves["verdict"][matters] == "active").mean()
        scores[f"n = {n}: active curves that predict alone"] = (curves["p_alone"][matters] < 0.05).mean()
        scores[f"n = {n}: active curves called idle"] = (curves["verdict"][matters] == "idle").mean()
        scores[f"n = {n}: the three rank first"] = matters[:3].all()

        data = fmvi.simulate.eeg(n + HELD_OUT, n_active=0, seed=seed).data
        full, plain = fmvi.Mixture().fit(data[:n]), fmvi.Mixture(gate=[]).fit(data[:n])
        lost = plain.log_likelihood(data[n:]) - full.log_likelihood(data[n:])
        scores[f"n = {n}: none matters, held-out nats lost"] = lost.mean()
        scores[f"n = {n}: none matters, curves called active"] = (full.importance()["verdict"] == "active")[
            [*data.curves]
        ].mean()
        # With a class lost there is no gate, and the figures above would be easy to meet.
        scores[f"n = {n}: fits that lost a class"] = np.mean([f.class_shares.min() < 0.05 for f in (fit, full)])
        for name, text in {"kept one by the other prior": "even shares", "have two alike": "told apart"}.items():
            scores[f"n = {n}: fits that {name}"] = np.mean([text in " ".join(f.warnings) for f in (fit, full)])
    return scores


def classes(seed: int) -> Scores:
    """How often the right number is chosen, of 1 to 5 normal classes 5 sds apart, with n = 300 and one curve."""
    rng, scores, curves = np.random.default_rng(seed), {}, fmvi.simulate.study1(300, seed=seed).data.curves["x2"]
    for truth in range(1, 5):
        eta = np.outer(curves.values[:, 7], np.linspace(0, 1, truth))
        y = rng.normal(5.0 * (eta + rng.gumbel(size=eta.shape)).argmax(axis=1))
        model = fmvi.Mixture(terms={"x": fmvi.Linear(6)})
        scores[f"{truth} true"] = fmvi.choose_classes(model, fmvi.Data(y, curves={"x": curves})).n_classes == truth
    return {name: float(is_right) for name, is_right in scores.items()}


STUDIES = {study.__name__: study for study in (surface, gaps, eeg, classes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--sets", type=int, default=100, help="data sets for each study")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fmvi.FitWarning)
    for name in args.study:
        scores = pd.DataFrame([STUDIES[name](seed) for seed in range(args.sets)], dtype=float)
        print(f"\n{name}, {args.sets} data sets: {STUDIES[name].__doc__}")
        print(scores.agg(["mean", "sem"]).T.round(4).to_string(), flush=True)


if __name__ == "__main__":
    main()
