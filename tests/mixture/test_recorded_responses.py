"""Responses that are censored, rounded, skewed, or successes out of trials."""

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import sample
from scipy import optimize, special, stats

import fmvi
from fmvi.cli import main
from fmvi.data.rounding import rounding_step
from fmvi.report.findings import misfits


def test_a_five_point_scale_gives_the_maximum_likelihood_of_its_cells():
    y = np.random.default_rng(0).normal(3.3, 1.0, 500).round().clip(1, 5)
    fit, edges = (
        fmvi.Mixture(n_classes=1, limits=(1, 5), resolution=1).fit(fmvi.Data(y)),
        [-np.inf, 1.5, 2.5, 3.5, 4.5, np.inf],
    )
    best = optimize.minimize(lambda at: -np.log(np.diff(stats.norm(*at).cdf(edges)))[y.astype(int) - 1].sum(), [3, 1]).x
    np.testing.assert_allclose(fit.summary()["mean"], best, atol=0.01)
    assert np.exp(fit.log_likelihood(fmvi.Data([1, 2, 3, 4, 5]))).sum() == pytest.approx(1)
    assert set(fit.simulate(fmvi.Data(y), 5).ravel()) == {1, 2, 3, 4, 5}


def test_a_ceiling_is_seen_through_from_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    np.savetxt("y.csv", rng.normal(rng.choice([5, 13], 600), 2).clip(max=14), header="y", comments="")
    said = CliRunner().invoke(main, "fit y.csv --y y --limits ,14 --folds 0", catch_exceptions=False).stdout
    assert "Warning" not in said
    fit = fmvi.load("run/fit.fmvi")
    np.testing.assert_allclose(fit.summary()["mean"][:3], [5, 13, 2], atol=0.4)
    with pytest.raises(fmvi.InputError, match="15 at row 0, above the limit of 14"):
        fit.responsibilities(fmvi.Data([15.0]))


def test_one_binomial_class_is_a_logistic_regression():
    rng = np.random.default_rng(0)
    dose = rng.normal(size=2000)
    y = rng.random(2000) < special.expit(dose - 0.5)
    best = optimize.minimize(lambda b: np.logaddexp(0, (1 - 2 * y) * (b[0] + b[1] * dose)).sum(), [0, 0]).x
    summary = fmvi.Mixture("binomial", 1, regress=["dose"]).fit(fmvi.Data(y, {"dose": dose})).summary()
    np.testing.assert_allclose(summary["mean"][["log_odds:intercept[0]", "log_odds:dose[0]"]], best, atol=0.01)


def test_a_skewed_family_compares_with_the_normal_and_wins_on_skewed_data():
    data = fmvi.Data(np.random.default_rng(0).lognormal(3, 0.8, 400))
    table = fmvi.compare({family: fmvi.Mixture(family, 1) for family in ("normal", "gamma", "lognormal")}, data)
    assert list(table.index) == ["lognormal", "gamma", "normal"]
    with pytest.raises(fmvi.InputError, match="score y differently"):
        fmvi.compare([fmvi.Mixture(), fmvi.Mixture(resolution=1)], data)


@pytest.mark.parametrize("step", [1, 0.1])
def test_a_true_model_of_rounded_values_raises_no_alarm(step):
    rng = np.random.default_rng(0)
    y = np.round(step * rng.normal(rng.choice([3, 8], 2000), 1.2).round(), 1)
    analysis = fmvi.report.Analysis(fmvi.Mixture().fit(data := fmvi.Data(y)), data)
    assert rounding_step(y.astype(np.float32).astype(float)) == step
    assert not misfits(analysis.predictive_checks(), "y")
    table = analysis.frequencies()
    assert ((table["observed"] - table["expected"]).abs() < 4 * np.sqrt(table["expected"] + 1)).all()
    assert rounding_step(rng.normal(size=500)) is None


@pytest.mark.parametrize("method", ["cavi", "svi"])
@pytest.mark.parametrize("distance", [200, 1e5])
def test_a_classs_own_sd_does_not_depend_on_how_far_the_others_are(method, distance):
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(0, 0.1, 150), rng.normal(distance, 20, 150))
    summary = fmvi.Mixture(variance="by_class").fit(fmvi.Data(y), method).summary()
    np.testing.assert_allclose(summary["mean"][["sigma[0]", "sigma[1]"]], [y[:150].std(), y[150:].std()], rtol=0.02)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_nor_does_it_collapse_on_tied_values():
    y = np.random.default_rng(0).normal(3.3, 1.0, 2000).round().clip(1, 5)
    summary = fmvi.Mixture(n_classes=3, variance="by_class").fit(fmvi.Data(y)).summary()
    assert summary["mean"].filter(like="sigma").min() > 0.25


@pytest.mark.parametrize(
    ("arguments", "data", "message"),
    [
        ({"limits": 5}, {}, "two numbers"),
        ({"limits": (5, 1)}, {}, "lower one must come first"),
        ({"limits": (np.nan, 1)}, {}, "two numbers"),
        ({"resolution": 0}, {}, "resolution"),
        ({"limits": (1, None)}, {}, "0 at row 0.* below the limit of 1"),
        ({"family": "ordinal", "resolution": 1}, {}, "for numbers, not ordinal levels"),
        ({"family": "zimp", "truncated": (1, None)}, {}, "Class 0 of the zimp family cannot be seen.*'poisson'"),
        ({"family": "cure_weibull", "truncated": (None, 9)}, {}, "cannot be seen.*'weibull'"),
        ({"family": "poisson", "limits": (None, 5000)}, {}, "at most 1,000"),
        ({"family": "gamma", "limits": (-1, 9)}, {}, "below zero"),
        ({"family": "gamma"}, {}, "y is 0 at row 0.*'zero_gamma'"),
        ({"family": "binomial"}, {}, "2 at row 2.*above its trials"),
        ({"family": "binomial"}, {"exposure": [5.5] * 4}, "fractional at row 0"),
    ],
)
def test_faults_are_named(arguments, data, message):
    with pytest.raises(fmvi.InputError, match=message):
        fmvi.Mixture(**arguments).fit(fmvi.Data([0.0, 1.0, 2.0, 3.0], **data))


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"variance": "by_class"},
        {"parameter_priors": {"sigma": (2, 0.3)}},
        {"regress": ["age"]},
        {"family": "student_t", "variance": "by_class"},
    ],
    ids=str,
)
def test_limits_that_censor_nothing_leave_the_elbo_as_it_was(arguments):
    data = sample(300)[0]
    exact, limited = (fmvi.Mixture(**arguments, limits=limits).fit(data) for limits in (None, (-1000, 1000)))
    assert limited.elbo == pytest.approx(exact.elbo, abs=0.02)
    assert limited.diagnostics["pareto_k"] < np.inf
    np.testing.assert_allclose(limited.summary(), exact.summary(), atol=0.02)
