"""Samples from every family and link, made with SciPy, and a table of models that covers every option."""

import numpy as np
from helpers import smooth_curves
from scipy import special, stats

import fmvi

T = np.linspace(0, 1, 24)
# For each family: its components' labels, their true values, and SciPy's distribution for a mean m and a spread s.
TRUTHS = {
    "normal": ("mu", [0, 5], "sigma", 1.2, lambda m, s: stats.norm(m, s)),
    "student_t": ("mu", [0, 6], "sigma", 0.9, lambda m, s: stats.t(4, m, s)),
    "poisson": ("rate", [2, 12], None, None, lambda m, s: stats.poisson(m)),
    "zimp": ("rate", [4, 16], None, None, lambda m, s: stats.poisson(m)),
    "negbin": ("rate", [3, 40], "size", 6, lambda m, s: stats.nbinom(s, s / (s + m))),
    "zinb": ("rate", [6, 60], "size", 8, lambda m, s: stats.nbinom(s, s / (s + m))),
    "zero_gamma": ("mean", [2, 15], "shape", 7, lambda m, s: stats.gamma(s, scale=m / s)),
    "zero_lognormal": ("mean", [2, 15], "sigma", 0.4, lambda m, s: stats.lognorm(s, scale=m * np.exp(-(s**2) / 2))),
    "binomial": ("odds", [0.2, 3], None, None, None),
}
TRUTHS |= {"gamma": TRUTHS["zero_gamma"], "lognormal": TRUTHS["zero_lognormal"]}
WITH_ZEROS = {"zimp", "zinb", "zero_gamma", "zero_lognormal"}
SLOPES = np.array([0.3, -0.2])


def gate(link, eta):
    """Return class probabilities, (n, L), from linear predictors, (n, L − 1)."""
    if link == "logit":
        return special.softmax(np.pad(eta, [(0, 0), (1, 0)]), axis=1)
    passes = stats.norm.cdf(eta) if link == "probit" else stats.gumbel_l.cdf(eta)
    reached = np.pad(passes.cumprod(axis=1), [(0, 0), (1, 0)], constant_values=1)
    return reached * np.pad(1 - passes, [(0, 0), (0, 1)], constant_values=1)


def simulate(n, family="normal", link="logit", variance="shared", regress=(), extras=(), seed=0, **recorded):
    """Return data, its true classes, and the true values of the summary's rows."""
    rng, first = np.random.default_rng(seed), int(family in WITH_ZEROS)
    label, means, spread_label, spread, distribution = TRUTHS[family]
    scores, age, dose = rng.normal(size=(n, 4)), rng.normal(size=n), rng.normal(size=n)
    effects = np.array([0.8, -0.5])[: first + 1]
    eta = 0.2 + np.outer(age, effects) + 0.7 * scores[:, 1:2]
    classes = (gate(link, eta).cumsum(1)[:, :-1] < rng.random((n, 1))).sum(1)
    truth = {f"{label}[{first + k}]": mean for k, mean in enumerate(means)}
    truth |= {f"age[{k + 1}]": effect for k, effect in enumerate(effects)}

    component = (classes - first).clip(min=0)
    mean, spreads = np.array(means, dtype=float)[component], np.array([1, 1.5 if variance == "by_class" else 1])
    if spread_label and variance == "by_class":
        truth |= {f"{spread_label}[{first + k}]": spread * spreads[k] for k in (0, 1)}
    elif spread_label:
        truth[spread_label] = spread
    if regress:
        shift = SLOPES[component] * dose
        mean = mean + shift if label == "mu" else mean * np.exp(shift)
        truth |= {f"{'log_' * (label != 'mu')}{label}:dose[{first + k}]": SLOPES[k] for k in (0, 1)}
    parts = {}
    if "exposure" in extras:
        parts["exposure"] = rng.uniform(0.5, 3, n)
    if "weights" in extras:
        parts["weights"] = rng.integers(1, 4, n)
    if "labels" in extras:
        parts["labels"] = np.where(rng.random(n) < 0.2, classes, np.nan)
    if family == "binomial":
        parts["exposure"] = rng.integers(8, 20, n)
        y = rng.binomial(parts["exposure"], mean / (1 + mean))
    else:
        y = distribution(mean * parts.get("exposure", 1), (spread or 0) * spreads[component]).rvs(random_state=rng)
    if step := recorded.get("resolution"):
        y = np.maximum(np.round(y / step), 1 if first else -np.inf) * step
    y = y.clip(*recorded["limits"]) if any(end is not None for end in recorded.get("limits", ())) else y
    curves = {"x": fmvi.Curves(smooth_curves(scores, T), T)}
    return fmvi.Data(y * (classes >= first), {"age": age, "dose": dose}, curves, **parts), classes, truth


ELICITED = {
    "parameter_priors": {"age": (0.5, 0.3), "intercept[1]": (0.0, 0.5)},
    "probability_priors": [fmvi.ProbabilityPrior({"age": 1.0}, [0.3, 0.7])],
}
VARIANTS = {
    family: {"family": family} for family in TRUTHS if family not in ("normal", "zimp", "gamma", "lognormal")
} | {
    "probit": {"link": "probit"},
    "probit stick": {"family": "zimp", "link": "probit"},
    "cloglog": {"link": "cloglog"},
    "cloglog stick": {"family": "zimp", "link": "cloglog"},
    "own variances": {"variance": "by_class"},
    "own sizes": {"family": "negbin", "variance": "by_class", "extras": ["exposure"]},
    "exposure": {"family": "zimp", "extras": ["exposure"]},
    "weights": {"extras": ["weights"]},
    "weighted zinb": {"family": "zinb", "extras": ["weights", "labels"]},
    "labels": {"extras": ["labels"]},
    "regression": {"regress": ["dose"], "variance": "by_class"},
    "zimp regression": {"family": "zimp", "regress": ["dose"], "extras": ["exposure"]},
    "gamma regression": {"family": "zero_gamma", "regress": ["dose"]},
    "curve in the mean": {"regress": ["dose", "x"]},
    "censored": {"limits": (-0.5, 5.5)},
    "rounded gamma": {"family": "gamma", "resolution": 1.0, "limits": (None, 18)},
    "elicited": ELICITED,
    "surface and smooth": {"terms": {"x": fmvi.Surface(4, 4), "dose": fmvi.Smooth(5)}},
}
WITH_REFERENCE = [
    name
    for name, variant in VARIANTS.items()
    if variant.get("family", "normal") in ("normal", "poisson", "zimp")
    and variant.get("link") != "cloglog"
    and "limits" not in variant
    and ("regress" not in variant or variant.get("family", "normal") == "normal")
]


def variant(name, n, seed=0):
    """Return a variant's model, with a sample from it and the true values."""
    options = {"family": "normal", "terms": {"x": fmvi.Linear(5)}} | VARIANTS[name]
    keys = ("family", "link", "variance", "regress", "extras", "limits", "resolution")
    shaping = {key: options[key] for key in keys if key in options}
    options.pop("extras", None)
    data, _, truth = simulate(n, **shaping, seed=seed)
    return fmvi.Mixture(n_classes=2 + (options["family"] in WITH_ZEROS), **options), data, truth
