"""Fits whose results are pinned. The samples use no random generator, so no library's upgrade can change them."""

import numpy as np
import torch
from scipy import special, stats

import fmvi

T = np.linspace(0, 1, 16)
PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53)


def subjects(family="normal", n=240, n_classes=2, extras=(), herds=None):
    """Return two scalars and two curves, with a response from the family. Uniforms are multiples of roots of primes."""
    uniforms = iter((np.arange(1, n + 1)[:, None] * np.sqrt(PRIMES) % 1).T)
    age, dose, *scores = (special.ndtri(next(uniforms)) for _ in range(10))
    waves = np.cos(np.pi * np.outer(np.arange(4), T))
    curves = {"x": np.column_stack(scores[:4]) @ waves, "idle": np.column_stack(scores[4:]) @ waves}
    eta = np.outer(0.8 * age + 1.2 * scores[1], np.linspace(0, 1, n_classes))
    classes = (special.softmax(eta, axis=1).cumsum(1) < next(uniforms)[:, None]).sum(1)
    parts = {
        "weights": 1 + np.floor(3 * next(uniforms)),
        "exposure": 0.5 + 2 * next(uniforms),
        "labels": np.where(next(uniforms) < 0.2, classes, -1),
    }
    parts = {name: (parts | {"groups": np.arange(n) % 40})[name] for name in extras}
    has_zeros, u = family.startswith("z"), next(uniforms)
    mean = 3.0 * 5.0 ** (classes - has_zeros) * np.exp(0.2 * dose) * parts.get("exposure", 1)
    if family in ("normal", "student_t"):
        y = stats.norm.ppf(u, 5 * classes + 0.4 * dose, 1 + 0.3 * classes)
    else:
        y = (
            stats.gamma.ppf(u, 8, scale=mean / 8)
            if family.startswith("zero")
            else stats.nbinom.ppf(u, 20, 20 / (20 + mean))
        )
    scalars = {"age": age, "dose": dose, "farm": np.where(next(uniforms) < 0.4, "north", "south")}
    if herds:
        scalars["herd"] = [f"h{number}" for number in (np.arange(n) + (classes == 1) * (np.arange(n) % 2)) % herds]
    curves = {name: fmvi.Curves(values, T) for name, values in curves.items()}
    return fmvi.Data(y * (classes >= has_zeros), scalars, curves, **parts)


SMALL = {"x": fmvi.Linear(6), "idle": fmvi.Linear(5)}
ELICITED = {
    "parameter_priors": {"age": (0.5, 0.3), "intercept[1]": (0.0, 0.5), "sigma": (1.2, 0.4)},
    "probability_priors": [fmvi.ProbabilityPrior({"age": 1.0}, [0.3, 0.7])],
}
HERDS = {"terms": SMALL | {"herd": fmvi.RandomEffect()}}
CAVI, SVI = {"method": "cavi"}, {"method": "svi"}
GIBBS = {"method": "gibbs", "chains": 2, "warmup": 100, "draws": 300}
# Each is the arguments of Mixture, those of its fit, and those of the sample.
CASES = {
    "default by cavi": ({"terms": {}}, CAVI, {}),
    "default by svi": ({"terms": {}}, SVI, {}),
    "one class": ({"n_classes": 1}, CAVI, {"n_classes": 1}),
    "three classes": ({"n_classes": 3, "variance": "by_class", "prior": "student_t"}, CAVI, {}),
    "zimp by cavi": ({"family": "zimp", "n_classes": 3}, CAVI, {"extras": ["exposure"]}),
    "zimp by svi": ({"family": "zimp", "n_classes": 3, "link": "probit"}, SVI | {"batch_size": 60}, {}),
    "poisson": ({"family": "poisson", "link": "probit", "prior": "cauchy"}, CAVI, {"extras": ["weights"]}),
    "student_t": ({"family": "student_t", "link": "cloglog"}, SVI, {}),
    "negbin": ({"family": "negbin", "prior": "normal"}, SVI, {"extras": ["exposure", "labels"]}),
    "zinb": ({"family": "zinb", "n_classes": 3, "link": "cloglog"}, SVI, {"extras": ["weights"]}),
    "zero_gamma": ({"family": "zero_gamma", "n_classes": 3, "regress": ["dose"]}, SVI, {}),
    "zero_lognormal": ({"family": "zero_lognormal", "n_classes": 3, "variance": "by_class"}, SVI, {}),
    "regression": ({"regress": ["dose", "farm"], "parameter_priors": {"mu:dose": (0.3, 0.1)}}, SVI, {}),
    "zimp regression": ({"family": "zimp", "n_classes": 3, "regress": ["dose"]}, SVI | {"guide": "blocks"}, {}),
    "elicited by cavi": (ELICITED, CAVI, {"extras": ["labels"]}),
    "elicited in blocks": (ELICITED, SVI | {"guide": "blocks", "batch_size": 80}, {}),
    "surface and smooth": ({"terms": {"x": fmvi.Surface(4, 4), "dose": fmvi.Smooth(5)}}, CAVI, {}),
    "other bases": ({"terms": {"x": fmvi.Linear(5, basis="fourier"), "idle": fmvi.Linear(3, basis="pca")}}, SVI, {}),
    "subsample and minibatches": ({}, SVI, {"n": 20_000}),
    "many rows by cavi": ({}, CAVI, {"n": 5000}),
    "many counts": ({"family": "negbin"}, SVI, {"n": 21_000}),
    "groups": ({}, CAVI, {"extras": ["groups"]}),
    "random effect": (HERDS, SVI, {"herds": 20}),
    "wide random effect in blocks": (HERDS, SVI, {"n": 3000, "herds": 300}),
    "rounded": ({"resolution": 0.01}, SVI, {}),
    "gibbs": ({"prior": "normal"}, GIBBS, {}),
}


def model_and_data(name):
    arguments, _, sample = CASES[name]
    model = fmvi.Mixture(**{"terms": SMALL} | arguments)
    return model, subjects(model.family, **{"n_classes": model.n_classes} | sample)


def repeated_outcome():
    """Return a model and three visits of each subject, at all of which its weight is written again."""
    once, visits = subjects(n=120), np.repeat(np.arange(120), 3)
    noise = special.ndtri(np.arange(1, 361) * np.sqrt(59) % 1)
    y = {"weight": once.y[visits], "score": 2.0 * (once.y[visits] > 2.5) + noise}
    return fmvi.Mixture("normal", 2), fmvi.Data(y, {"age": once.scalars["age"][visits]}, subjects=visits)


def with_network():
    """Return a model whose network has fixed first weights, and its sample."""
    network = torch.nn.Linear(len(T), 2)
    torch.nn.utils.vector_to_parameters(0.1 * torch.arange(2.0 * len(T) + 2).sin(), network.parameters())
    return fmvi.Mixture(terms=SMALL | {"x": fmvi.Network(network, lr=0.02)}), subjects()


def fit_case(name):
    model, data = model_and_data(name)
    return model.fit(data, **CASES[name][1]), data


def results(fit, data):
    """Return what users see of a fit, as JSON's values. How it got there, and in which words, is left out."""
    summary, some = fit.summary(), data[:: len(data) // 24]
    found = {
        "elbo": fit.elbo,
        "converged": fit.converged,
        "warns": any(not warning.startswith("y also follows") for warning in fit.warnings),
        "rows": list(summary.index),
        "mean": summary["mean"].tolist(),
        "sd": summary["sd"].tolist(),
        "predict_proba": fit.predict_proba(some).tolist(),
        "log_likelihood": fit.log_likelihood(some).tolist(),
    }
    if fit.n_classes > 1:
        importance = fit.importance().sort_index()
        found["band"] = fit.weight_function("idle", t=[0.2, 0.7])[["mean", "lower", "upper"]].to_numpy().tolist()
        found["effect"], found["active"] = importance["effect"].tolist(), list(importance["verdict"] == "active")
        found["is_borderline"] = list(importance["p_value"].between(0.035, 0.065))
    return found
