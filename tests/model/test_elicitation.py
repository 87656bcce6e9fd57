"""Priors that experts state."""

import numpy as np
import pytest
from fmvi.trainers.autograd import isolated_pyro
from pyro.infer import Predictive
from variants import simulate

import fmvi


@pytest.mark.parametrize(
    ("family", "label", "site", "power"),
    [
        ("normal", "mu[1]", "mu", 1),
        ("normal", "sigma", "variance", 0.5),
        ("zimp", "rate[2]", "rate", 1),
        ("negbin", "size", "size", 1),
        ("student_t", "sigma", "sigma", 1),
    ],
)
def test_the_models_prior_has_the_elicited_mean_and_sd(family, label, site, power):
    problem = fmvi.Mixture(family, parameter_priors={label: (3, 0.5)}).prepare(simulate(20, family)[0])
    with isolated_pyro(0):
        draws = Predictive(problem.model(), num_samples=20_000, parallel=True)(problem.rows[:2].without_y())[site]
    values = draws.reshape(20_000, -1)[:, -1] ** power
    np.testing.assert_allclose([values.mean(), values.std()], [3, 0.5], rtol=0.03)


@pytest.mark.parametrize("method", ["cavi", "svi"])
def test_a_elicited_coefficient_is_in_the_users_units_and_combines_as_normals_do(method):
    data, _, _ = simulate(1500)
    data = fmvi.Data(data.y, {"age": 50 + 10 * data.scalars["age"]})
    free = fmvi.Mixture(prior=fmvi.NormalPrior(100)).fit(data, method).summary().loc["age[1]"]
    belief = free["mean"] + free["sd"], free["sd"]
    stated = fmvi.Mixture(parameter_priors={"age[1]": belief}).fit(data, method).summary().loc["age[1]"]
    assert stated["mean"] == pytest.approx(free["mean"] + free["sd"] / 2, abs=0.03 * free["sd"])
    assert stated["sd"] == pytest.approx(free["sd"] / 2**0.5, rel=0.03)


def test_firm_statements_hold():
    beliefs = {"intercept[1]": (1.5, 1e-3), "mu:dose[0]": (0.7, 1e-3), "sigma": (2, 1e-3)}
    fit = fmvi.Mixture(regress=["dose"], parameter_priors=beliefs).fit(simulate(200)[0])
    np.testing.assert_allclose(fit.summary().loc[list(beliefs), ["mean", "sd"]], list(beliefs.values()), rtol=0.02)


@pytest.mark.parametrize("method", ["cavi", "svi", "gibbs"])
def test_priors_for_single_classes_lift_the_order(method):
    model = fmvi.Mixture(parameter_priors={"mu[0]": (5, 1), "mu[1]": (0, 1)})
    fit = model.fit(fmvi.Data(simulate(200)[0].y), method, **{"warmup": 50, "draws": 200} if method == "gibbs" else {})
    np.testing.assert_allclose(fit.summary()["mean"].iloc[:2], [5, 0], atol=0.4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_firmly_elicited_probabilities_are_predicted(link):
    data, _, _ = simulate(150, "zimp")
    at = {"age": 2.0, "dose": 0.0, "x": data.curves["x"].values[0]}
    case = fmvi.ProbabilityPrior(at, [0.2, 0.3, 0.5], subjects=1e6)
    fit = fmvi.Mixture("zimp", link=link, probability_priors=[case]).fit(data)
    subject = fmvi.Data(None, {"age": [2.0], "dose": [0.0]}, data[0].curves)
    np.testing.assert_allclose(fit.predict_proba(subject)[0], [0.2, 0.3, 0.5], atol=0.002)


def test_a_elicited_probability_is_worth_its_subjects():
    y = np.random.default_rng(0).normal(np.repeat([0, 20], [120, 80]))
    fit = fmvi.Mixture(probability_priors=[fmvi.ProbabilityPrior({}, [0.5, 0.5], subjects=200)]).fit(fmvi.Data(y))
    assert fit.predict_proba(fmvi.Data([0.0]))[0, 1] == pytest.approx((80 + 100) / 400, abs=0.003)
