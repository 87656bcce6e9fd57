"""Every option with every other, in pairs, through fit, predict, save, load and the report."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from helpers import without_rendering

import fmvi
from fmvi.model.families import FAMILIES

COUNTS = ("poisson", "zimp", "negbin", "zinb", "binomial")
OPTIONS = {
    "family": (*COUNTS, "normal", "student_t", "gamma", "lognormal", "zero_gamma", "zero_lognormal"),
    "components": (1, 2, 3),
    "link": ("logit", "probit", "cloglog"),
    "prior": ("adaptive", "normal", "cauchy", "dense"),
    "engine": ("auto", "svi", "blocks", "gibbs"),
    "variance": ("shared", "by_class"),
    "regress": ("none", "scalar", "curve"),
    "curve": ("linear", "surface", "by", "patterns"),
    "reading": ("gappy", "preprocessed", "hole", "aligned"),
    "scalar": ("smooth", "random", "reference", "interaction"),
    "missing": ("indicator", "mean", "impute"),
    "sampling": ("plain", "groups", "weights", "sampling_weights"),
    "knowledge": ("none", "labels", "priors", "program"),
    "recording": ("exact", "limits", "truncated", "exposure"),
}


class Correlated(fmvi.extend.Prior):
    name = "correlated"

    def cover_terms(self, design, tree):
        for term, span in design.fixed_spans():
            tree.cover(span, np.eye(term.width) + 0.5)


class Shrunk(fmvi.MixtureModel):
    def sample_parameters(self, rows):
        draws = super().sample_parameters(rows)
        for site, value in draws.items():
            pyro.factor(f"small {site}", -value.square().log1p().sum() / 10)
        return draws


def is_allowed(case):
    """Say whether the docs allow what is chosen so far. The refusals have tests of their own."""
    family, engine, recording = case.get("family"), case.get("engine"), case.get("recording")
    kind = FAMILIES.get(family)
    if engine == "gibbs" and (
        family not in (None, "normal", "poisson", "zimp")
        or case.get("link") == "cloglog"
        or case.get("knowledge") == "program"
        or recording in ("limits", "truncated")
        or case.get("sampling") == "sampling_weights"
        or (family in COUNTS and case.get("regress", "none") != "none")
    ):
        return False
    if case.get("missing") == "impute" and engine in ("gibbs", "blocks"):
        return False
    return kind is None or not (
        (case.get("variance") == "by_class" and not kind.spread_site)
        or (recording == "exposure" and family not in COUNTS)
    )


def pairs_of(case):
    return set(itertools.combinations(sorted(case.items()), 2))


def all_pairs():
    items = sorted((name, value) for name, values in OPTIONS.items() for value in values)
    return {pair for pair in itertools.combinations(items, 2) if len(dict(pair)) == 2 and is_allowed(dict(pair))}


@cache
def cases():
    """Return cases that hold every allowed pair. Each takes, option by option, what covers most of those left."""
    rng, left, found = np.random.default_rng(0), all_pairs(), []
    while left:
        first, tries = min(left, key=lambda pair: ("family" not in dict(pair), str(pair))), []
        for _ in range(4):
            case = dict(first)
            for name in ["family", *rng.permutation([*OPTIONS]).tolist()]:
                options = [case | {name: value} for value in OPTIONS[name] if name not in case] or [case]
                case = max(filter(is_allowed, options), key=lambda own: len(pairs_of(own) & left) + rng.random())
            tries.append(case)
        found.append(max(tries, key=lambda own: len(pairs_of(own) & left)))
        left -= pairs_of(found[-1])
    return found


def model_and_data(case, seed):
    rng, n, family = np.random.default_rng(seed), 90, case["family"]
    n_classes = case["components"] + FAMILIES[family].point_masses
    x, age, herd = rng.normal(size=(n, 8)).cumsum(axis=1), rng.normal(size=n), np.arange(n) % 22
    classes = (np.outer(age + x[:, 4] / 2, np.arange(n_classes) / 2) + rng.gumbel(size=(n, n_classes))).argmax(axis=1)
    rank, parts, arguments = classes - FAMILIES[family].point_masses, {}, {}
    if family == "binomial":
        parts["exposure"] = rng.integers(20, 40, n)
        y = rng.binomial(parts["exposure"], 0.1 + 0.35 * rank)
    elif family in COUNTS:
        parts |= {"exposure": rng.uniform(1, 2, n)} if case["recording"] == "exposure" else {}
        y = rng.poisson(3 * 4.0**rank * parts.get("exposure", 1)) * (rank >= 0)
    else:
        y = rng.normal(5.0 * rank) if family in ("normal", "student_t") else rng.gamma(20, 4.0**rank) * (rank >= 0)
    if case["recording"] == "limits":
        y = y.round(1).clip(max=(top := np.quantile(y, 0.95).round()))
        arguments |= {"limits": (None, top), "resolution": None if family in COUNTS else 0.1}
    arguments |= {"truncated": (None, y.max() + 1)} if case["recording"] == "truncated" else {}

    sampling = {"groups": herd, "weights": 1 + herd % 3, "sampling_weights": 1 + herd % 2}
    parts |= {name: own for name, own in sampling.items() if name == case["sampling"]}
    parts |= {"labels": np.where(np.arange(n) % 9, -1, classes)} if case["knowledge"] == "labels" else {}
    arguments |= {"parameter_priors": {"age": (0, 1)}} if case["knowledge"] == "priors" and n_classes > 1 else {}
    arm = np.where(np.arange(n) % 17 == 3, None, rng.choice(["drug", "placebo"], n))
    scalars = {"age": np.where(np.arange(n) % 8 == 1, np.nan, age), "arm": arm, "herd": herd % 6}
    x[rng.random(x.shape) < 0.2 * (case["reading"] == "gappy")] = np.nan
    grid = np.arange(8) + 20 * (np.arange(8) > 3) * (case["reading"] == "hole")
    reading = {"preprocessed": {"preprocess": "snv d1:3"}, "aligned": {"time": "from_start"}}.get(case["reading"], {})
    reading |= {"by": {"by": "arm"}, "surface": {"n_basis_x": 4}, "patterns": {"n_kernels": 16}}.get(case["curve"], {})
    terms = {"x": {"surface": fmvi.Surface, "patterns": fmvi.Patterns}.get(case["curve"], fmvi.Linear)(4, **reading)}
    terms |= {
        "smooth": {"herd": fmvi.Smooth(4, period=6 if seed % 2 else None)},
        "random": {"herd": fmvi.RandomEffect()},
        "reference": {"arm": fmvi.Categories("placebo")},
        "interaction": {"age:arm": fmvi.Interaction()},
    }[case["scalar"]]
    terms |= {"watch": fmvi.LogExposure()} if case["recording"] == "exposure" else {}
    regress = {"none": [], "scalar": ["age", *([*terms][1:2])], "curve": ["x"]}[case["regress"]]
    arguments |= {name: case[name] for name in ("link", "prior", "variance", "missing")}
    arguments |= {"prior": Correlated()} if case["prior"] == "dense" else {}
    model = fmvi.Mixture(family, n_classes, terms=terms, regress=regress, **arguments)
    return model, fmvi.Data(y, scalars, {"x": fmvi.Curves(x, grid)}, **parts)


def test_the_cases_hold_every_pair():
    assert set().union(*map(pairs_of, cases())) == all_pairs()
    assert all(len(case) == len(OPTIONS) and is_allowed(case) for case in cases())


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning", "ignore::UserWarning:lightning")
@pytest.mark.parametrize("seed", range(len(cases())))
def test_options_work_together(seed, tmp_path, monkeypatch):
    (model, data), engine = model_and_data(case := cases()[seed], seed), cases()[seed]["engine"]
    monkeypatch.setattr("fmvi.inference.imputation.N_IMPUTATIONS", 3)
    monkeypatch.setattr("fmvi.inference.imputation.WARMUP", 1)
    options = {"gibbs": {"draws": 40, "warmup": 20, "chains": 2}, "blocks": {"guide": "blocks"}}.get(engine, {})
    options |= {"method": "svi" if engine == "blocks" else engine, "restarts": 1}
    options |= {"model": Shrunk} if case["knowledge"] == "program" else {}
    fit, few = model.fit(data, **options, **({} if engine == "gibbs" else {"tolerance": 0.05})), data[:12]
    assert fit.converged or engine == "gibbs", case
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    np.testing.assert_array_equal(loaded.log_likelihood(few), fit.log_likelihood(few))
    lower, upper = loaded.probability_interval(few)
    predictions = [loaded.summary(), loaded.predict_mean(few), loaded.predict_quantiles(few), loaded.simulate(few, 2)]
    assert all(np.isfinite(own).all(axis=None) for own in predictions)
    assert (lower <= upper).all()

    module, complete = loaded.to_module(), data[[0, 2, 4]]
    inputs = {name: torch.tensor(complete.scalars[name]) for name in ("age", "herd")}
    inputs |= {
        name: torch.tensor(pd.Index(own).get_indexer(pd.Index(complete.scalars[name]).map(fmvi.data.scalars.label)))
        for name, own in module.levels.items()
    }
    inputs |= {"x": torch.tensor(complete.curves["x"].values)}
    inputs |= {"watch": torch.tensor(complete.exposure)} if "watch" in model.terms else {}
    np.testing.assert_allclose(module(inputs).detach(), loaded.predict_proba(complete), atol=0.05)

    # Every plot is drawn, but only one report in ten is laid out and rendered, which takes most of the time.
    if seed % 10:
        without_rendering(monkeypatch)
    for name in ("SAMPLE_SUBJECTS", "N_DRAWS"):
        monkeypatch.setattr(f"fmvi.report.analysis.{name}", 200)
    is_slow = case["recording"] == "truncated" and case["family"] == "negbin"  # by its CDF
    refits, shown = seed % 10 == 3 and not is_slow, data[:24] if is_slow else data
    analysis = fmvi.report.Analysis(*((fit, data) if refits else (loaded, shown, few)), folds=2)
    fmvi.report.write_report(analysis, tmp_path / "report.html")
    assert ">nan<" not in (tmp_path / "report.html").read_text(encoding="utf-8")
