"""A scalar with many levels in a record's regression, which is indexed as a single y's is."""

import numpy as np
import pytest

import fmvi

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning", "ignore::UserWarning:lightning")


def test_a_cure_model_takes_more_frailties_than_could_be_columns(tmp_path):
    rng = np.random.default_rng(0)
    centre, arm = np.arange(1100).repeat(6), rng.integers(0, 2, 6600) * 1.0
    scale = 10 * np.exp(0.5 * arm + rng.normal(0, 0.4, 1100)[centre])
    event, end = np.where(rng.random(6600) < 0.7, scale * rng.weibull(2, 6600), np.inf), rng.uniform(30, 90, 6600)
    data = fmvi.Data(np.minimum(event, end), {"arm": arm, "centre": centre}, event=event <= end)
    model = fmvi.Mixture("cure_weibull", regress=["arm", "centre"], gate=[], terms={"centre": fmvi.RandomEffect()})
    model.fit(data).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")
    assert fit.converged
    found = fit.summary().loc[["shape", "log_scale:arm[1]", "log_scale:sd(centre)[1]"]]
    assert (np.abs(found["mean"] - [2, 0.5, 0.4]) < 3 * found["sd"]).all()
    assert np.corrcoef(fit.survival(data[:300], 10)[:, 0], np.log(scale[:300]))[0, 1] > 0.7


def test_indexed_levels_beside_visits_and_another_outcome_give_what_their_columns_give(monkeypatch):
    rng = np.random.default_rng(0)
    person = np.arange(350).repeat(2)
    herd, ill, week = (person // 5), (rng.random(350) < 0.4)[person], rng.normal(size=700)
    y = {
        "milk": rng.normal(5 * ill + rng.normal(0, 0.7, 70)[herd] + rng.normal(0, 0.5, 350)[person], 0.5),
        "cells": rng.poisson(np.exp(ill + 0.3 * week)),
    }
    data = fmvi.Data(y, {"herd": herd, "week": week}, subjects=person)
    families = {
        "milk": fmvi.Response(regress=["herd"], random=["intercept"]),
        "cells": fmvi.Response("poisson", regress=["week"]),
    }
    model = fmvi.Mixture(families, gate=[], terms={"herd": fmvi.RandomEffect()})
    indexed = model.fit(data, guide="blocks", restarts=2)
    assert indexed.estimate.encoder.designs["mean:milk"].n_indexed
    monkeypatch.setattr("fmvi.model.survey.SCALAR_COLUMNS", 100)
    dense = model.fit(data, restarts=2)
    rows = ["milk:mu[0]", "milk:mu[1]", "milk:sigma", "cells:log_rate:week[0]", "cells:log_rate:week[1]"]
    found, expected = indexed.summary().loc[rows], dense.summary().loc[rows]
    assert (np.abs(found["mean"] - expected["mean"]) < 0.3 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.15)
    later = indexed.predict_mean(data[1::2], given=data[::2])["milk"]
    np.testing.assert_allclose(later, dense.predict_mean(data[1::2], given=data[::2])["milk"], atol=0.15)
