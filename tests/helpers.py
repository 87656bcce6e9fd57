"""Small simulated samples, and access to the pieces that the numerical tests check."""

import numpy as np
import torch
from scipy import special

import fmvi
from fmvi.trainers.bound import Evaluation

FAMILIES = ["normal", "zimp"]
PRIORS = ["normal", "student_t", "cauchy", "adaptive"]


def smooth_curves(scores, t):
    """Curves on [0, 1] that can be sampled at any points."""
    return scores @ np.stack([np.ones_like(t), np.sin(2 * np.pi * t), np.cos(2 * np.pi * t), np.sin(4 * np.pi * t)])


def sample(n=120, family="normal", n_classes=None, seed=0, t=None, gap=4.0):
    """Return subjects with a number, a category and a curve, and their true classes."""
    rng = np.random.default_rng(seed)
    n_classes = n_classes or {"normal": 2, "zimp": 3}[family]
    t = np.linspace(0, 1, 30) if t is None else t
    scores, age, site = rng.normal(size=(n, 4)), rng.normal(50, 10, n), rng.choice(["a", "b", "c"], n)
    signal = 1.2 * scores[:, 1] + 0.08 * (age - 50) + 0.5 * (site == "b")
    eta = np.outer(signal, np.linspace(0, 1, n_classes))
    classes = (special.softmax(eta, axis=1).cumsum(1) < rng.random((n, 1))).sum(1)
    y = rng.normal(gap * classes) if family == "normal" else rng.poisson(3.0 * classes**2)
    return fmvi.Data(y, {"age": age, "site": site}, {"x": fmvi.Curves(smooth_curves(scores, t), t)}), classes


def small_problem(family, prior, n_classes=None, n=60):
    """Return a problem, and a guide near the optimum but not at it."""
    data, _ = sample(n, family, n_classes)
    problem = fmvi.Mixture(family, n_classes, prior=prior, terms={"x": fmvi.Linear(5)}).prepare(data)
    guide = problem.guide()
    for _ in range(3):
        guide.set_factors(evaluate(guide, problem.rows).natural_step(0.7))
    return problem, guide


@torch.no_grad()
def evaluate(guide, rows):
    return Evaluation.at(guide.specification, guide.factors(), rows)


def assert_finite(fit, data):
    tables = [fit.summary(), *(fit.weight_function(name) for name in fit.curve_names)]
    arrays = [fit.elbo, fit.predict_proba(data), fit.responsibilities(data), fit.log_likelihood(data)]
    for values in tables + arrays:
        assert np.isfinite(np.asarray(values, dtype=float)).all()
