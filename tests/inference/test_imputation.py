"""Missing scalars that are drawn from the other covariates and y."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from verdicts import confounded, respond

import fmvi
from fmvi.data.data import altered


@pytest.fixture(scope="module")
def data():
    return confounded(np.random.default_rng(0), 1500, 2.0, 0.4)


@pytest.fixture(scope="module")
def fit(data):
    return fmvi.Mixture(missing="impute").fit(data)


def test_it_gives_the_full_likelihoods_estimates_and_errors(data, fit):
    (nodes, weights), (cause, marker) = special.roots_hermitenorm(25), data.scalars.values()
    is_gap = np.isnan(cause)

    def log_likelihoods(theta):
        low, high, log_sigma, intercept, slope, other, centre, trend, log_sd = theta
        mean, sd = centre + trend * marker, np.exp(log_sd)
        p = special.expit(intercept + other * marker + slope * np.where(is_gap, mean + sd * nodes[:, None], cause))
        p, (first, second) = weights @ p / weights.sum(), stats.norm.pdf(data.y, [[low], [high]], np.exp(log_sigma))
        return np.log((1 - p) * first + p * second) + np.nan_to_num(stats.norm.logpdf(cause, mean, sd))

    best = optimize.minimize(lambda theta: -log_likelihoods(theta).sum(), [0, 4, 0, 0, 2, 0, 0, 0.5, -0.3]).x
    scores = optimize.approx_fprime(best, log_likelihoods)
    errors, ours = (
        np.sqrt(np.linalg.inv(scores.T @ scores).diagonal())[4:6],
        fit.summary().loc[["cause[1]", "marker[1]"]],
    )
    np.testing.assert_allclose((ours["mean"] - best[4:6]) / errors, 0, atol=0.6)
    np.testing.assert_allclose(ours["sd"], errors, rtol=0.2)
    assert fmvi.Mixture().fit(data).summary().at["marker[1]", "mean"] > best[5] + 3 * errors[1]


def test_a_prediction_averages_over_what_is_missing_and_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded, marker = fmvi.load(tmp_path / "fit"), np.array([-2.0, 0.0, 2.0])
    new = fmvi.Data(scalars={"cause": [np.nan] * 3, "marker": marker})
    truth = special.expit(2 * (marker / 2 + stats.norm.ppf(np.arange(0.005, 1, 0.01))[:, None] / 2**0.5)).mean(axis=0)
    np.testing.assert_allclose(loaded.predict_proba(new)[:, 1], truth, atol=0.04)
    np.testing.assert_allclose(loaded.predict_mean(new), 4 * truth, atol=0.2)
    np.testing.assert_allclose(loaded.simulate(new, 4000).mean(axis=0), 4 * truth, atol=0.25)
    np.testing.assert_array_equal(loaded.predict_proba(new[2:]), fit.predict_proba(new)[2:])
    assert np.subtract(*loaded.probability_interval(new)[::-1])[1, 1] > 0.7
    assert list(loaded.importance()["verdict"]) == ["active", "unclear"]


def test_a_missing_category_is_drawn_from_what_follows_it():
    rng = np.random.default_rng(0)
    is_severe = rng.random(1200) < 0.4
    marker = rng.normal(1.5 * is_severe)
    stage = np.where(rng.random(1200) < 0.4, None, np.where(is_severe, "severe", "mild"))
    scalars = {"stage": stage, "marker": np.where(rng.random(1200) < 0.2, np.nan, marker)}
    summary = fmvi.Mixture(missing="impute").fit(fmvi.Data(respond(rng, 3.0 * is_severe - 1)[0], scalars)).summary()
    rows = summary.loc[["stage=severe[1]", "marker[1]"]]
    np.testing.assert_array_less((rows["mean"] - [3, 0]).abs(), 2.5 * rows["sd"])


def test_complete_data_are_fitted_as_they_are(data):
    complete = data[np.isfinite(data.scalars["cause"])]
    pd.testing.assert_frame_equal(*(fmvi.Mixture(missing=own).fit(complete).summary() for own in ("impute", "mean")))


def test_what_it_cannot_cover_is_refused_first(data):
    model = fmvi.Mixture(missing="impute")
    for work in (
        lambda: model.fit(data, "gibbs"),
        lambda: model.fit(data, guide="blocks"),
        lambda: model.fit(fmvi.Stream(lambda: [data], len(data))),
        lambda: model.fit(altered(data, subjects=np.arange(len(data)))),
        lambda: model.prepare(data),
    ):
        with pytest.raises(fmvi.InputError, match="Use missing="):
            work()
