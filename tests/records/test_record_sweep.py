"""Each option of records with the others, drawn at random, through fit, predict, save and report."""

import numpy as np
import pandas as pd
import pytest
from helpers import without_rendering
from people import people

import fmvi
from fmvi.data.data import altered

NUMERIC = ("normal", "normal", "student_t", "poisson", "negbin", "binomial", "gamma", "lognormal", "weibull")
FIRST = ("zimp", "zero_gamma", "cure_weibull")


def drawn_case(seed):
    """Return a model, its data and the options of its fit."""
    rng = np.random.default_rng(seed)

    def one_of(*values):
        return values[rng.integers(len(values))]

    visits, responses, others = one_of(1, 3, 4), {}, (*NUMERIC[:-1], "ordinal", "categorical")
    families = {"first": one_of(*NUMERIC, *FIRST, "ordinal", "categorical")} | {
        name: one_of(*others) for name in ["b", "c"][: one_of(0, 0, 1, 2)]
    }
    data = people(families, 50, visits, gaps=one_of(0, 0.2), seed=seed)[0]
    for name, family in families.items():
        own = {} if family == "categorical" else {"regress": one_of([], ["week"], ["week", "x"])}
        if visits > 1 and family not in ("categorical", "student_t"):
            own |= {
                "random": one_of([], ["intercept"], ["intercept", "week"][family != "normal" :]),
                "random_covariance": one_of("shared", "by_class"),
            }
            if not own["random"]:  # which has no covariance
                del own["random_covariance"]
        if family in ("normal", "gamma", "negbin", "weibull"):
            top = np.nanmax(data.outcomes[name])
            own |= one_of(
                {},
                {"variance": "by_class"},
                {"truncated": (None, top + 1)},
                {"limits": (None, top)},
            )
        if family != "categorical" and (seed + len(responses)) % 3 == 0:
            own["common"] = ["age"]
        responses[name] = fmvi.Response(family, **own)
    person = data.subjects - 100
    parts = one_of({}, {}, {"groups": person // 2}, {"weights": person % 3}, {"sampling_weights": 1 + person % 2})
    parts |= (
        {"labels": np.where(person % 9, np.nan, 1)} if families["first"] not in FIRST and rng.random() < 0.2 else {}
    )
    terms = {"x": one_of(fmvi.Linear(4), fmvi.Surface(4, 4))}
    terms |= {"week": fmvi.Smooth(5)} if rng.random() < 0.4 and any(own.regress for own in responses.values()) else {}
    arguments = {"link": one_of("logit", "logit", "probit", "cloglog"), "prior": one_of("adaptive", "normal", "cauchy")}
    arguments |= one_of({}, {"parameter_priors": {"age": (0, 1)}})
    n_classes = one_of(2, 2, 3)
    options = {"restarts": 2, "tolerance": 0.01} | one_of({}, {}, {"guide": "blocks"}, {"batch_size": 20})
    n_continuous = sum(family in ("normal", "student_t", "gamma", "lognormal") for family in families.values())
    if data.censored is None and n_continuous == 1 and rng.random() < 0.7:
        parts["event"] = rng.random(len(data)) < 0.8
    if rng.random() < 0.4:  # an outcome of the subject, which each of its rows repeats
        parts["y"] = data.outcomes | {"once": rng.poisson(3, 50)[person]}
        responses["once"] = fmvi.Response("poisson")
    model = fmvi.Mixture(responses, n_classes, terms=terms, gate=["age", "x"], **arguments)
    return model, altered(data, **parts), options


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning", "ignore::UserWarning:lightning")
@pytest.mark.parametrize("seed", range(12))
def test_any_options_work_together(seed, tmp_path, monkeypatch):
    model, data, options = drawn_case(seed)
    fit, few = model.fit(data, **options), data[data.subjects < 105]
    assert fit.converged
    if not fit.warnings:  # a lost class brings another prior
        assert model.fit(data, **options, init=fit).elbo > fit.elbo - 0.5
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert np.isfinite(fit.summary()).all(axis=None)
    np.testing.assert_array_equal(loaded.log_likelihood(few), fit.log_likelihood(few))
    new = loaded.simulate(few, 3)
    assert all(own.shape == (3, len(few)) for own in (new.values() if isinstance(new, dict) else [new]))
    if [*model.family.values()] != [model.family["first"]] or model.family["first"].family != "cure_weibull":
        means = loaded.predict_mean(few, given=few[::2])
        assert all(
            len(own) == len(few) and np.isfinite(own).all()
            for own in (means.values() if isinstance(means, dict) else [means])
        )
    assert loaded.to_arviz(few, draws=8).log_likelihood["y"].shape[-1] == 5
    if seed % 3 == 2:
        without_rendering(monkeypatch)
        fmvi.report.write_report(fmvi.report.Analysis(loaded, data, few), tmp_path / "report.html")
        assert "nan" not in (tmp_path / "report.html").read_text().split("data:image")[0].replace("nanc", "")
