"""Every family, link and option, against SciPy, Pyro, autograd, CAVI and a simulated truth."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_hessian_equals_autograds, evaluate, near_optimum, pyro_elbo
from scipy import stats
from variants import VARIANTS, WITH_REFERENCE, WITH_ZEROS, simulate, variant

import fmvi
from fmvi.inference.findings import Findings
from fmvi.inference.objective.elbo import Elbo


@pytest.mark.parametrize("name", VARIANTS)
def test_elbo_equals_trace_enum_elbo(name):
    model, data, _ = variant(name, 60)
    problem, guide = near_optimum(model, data)
    estimate, error = pyro_elbo(problem.model(), guide, problem.rows, repeats=10)
    assert error < 0.25
    assert evaluate(guide, problem.rows).value == pytest.approx(estimate, abs=4 * error + 0.01)


@pytest.mark.parametrize("name", VARIANTS)
def test_gradient_and_hessian_equal_autograds(name):
    model, data, _ = variant(name, 120)
    fit = model.fit(data, "svi", restarts=1, tolerance=1e-10)
    specification, rows = fit.estimate.training.problem.specification, fit.estimate.training.problem.rows
    assert_hessian_equals_autograds(specification, fit.estimate.posterior.q, rows)

    with torch.no_grad():
        evaluation = Elbo.at(specification, fit.estimate.posterior.q, rows[:100])
    for site, factor in evaluation.q.items():
        free = [tensor.clone().requires_grad_() for tensor in factor.coordinates()]
        moved = Elbo.at(specification, evaluation.q | {site: factor.from_coordinates(*free)}, rows[:100])
        expected = torch.autograd.grad(sum(moved.parts.values()), free)
        torch.testing.assert_close(evaluation.gradients()[site], expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_fit_recovers_the_truth_and_survives_saving(name, tmp_path):
    model, data, truth = variant(name, 3000)
    fit = model.fit(data, "svi", restarts=1)
    summary, truth = fit.summary().loc[list(truth)], pd.Series(truth)
    # Repeats that weights stand for are not new subjects, so such a fit is too sure of itself.
    assert ((summary["mean"] - truth).abs() < (3.5 if data.weights is None else 5.5) * summary["sd"]).all()
    assert (summary["sd"] < 0.1 + 0.15 * truth.abs()).all()

    fit = fmvi.Fit(replace(fit.estimate, findings=Findings()))  # so that saving does not wait for the Pareto k
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    np.testing.assert_array_equal(loaded.log_likelihood(data[:50]), fit.log_likelihood(data[:50]))

    # The predictive density is the mean of the density over posterior draws.
    pointwise = loaded.to_arviz(data[:50]).log_likelihood["y"]
    np.testing.assert_allclose(
        np.log(np.exp(pointwise).mean(("chain", "draw"))), fit.log_likelihood(data[:50]), 0, 0.04
    )


@pytest.mark.parametrize("name", VARIANTS)
def test_minibatches_alone_go_from_a_rough_start_to_near_the_optimum(name, request):
    model, data, _ = variant(name, 1000)
    optimum = model.fit(data, "svi", restarts=1, tolerance=0.01).elbo
    request.getfixturevalue("rough_start")
    rough = partial(model.fit, data, restarts=1, batch_size=250, minibatch_epochs=4)
    with pytest.warns(fmvi.FitWarning):
        start, fit = rough(max_epochs=0), rough(max_epochs=4)
    assert (fit.history["batch_size"] == 250).all()
    assert optimum - fit.elbo < 0.2 * (optimum - start.elbo)


@pytest.mark.parametrize("name", WITH_REFERENCE)
def test_cavi_finds_svis_optimum(name):
    model, data, _ = variant(name, 200)
    ours, theirs = model.fit(data, "cavi"), model.fit(data, "svi")
    assert ours.elbo == pytest.approx(theirs.elbo, rel=1e-6)
    np.testing.assert_allclose(ours.summary()["sd"], theirs.summary()["sd"], rtol=0.01)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("name", WITH_REFERENCE)
def test_gibbs_agrees_with_cavi(name):
    model, data, truth = variant(name, 200)
    exact = model.fit(data, "gibbs", chains=6, warmup=30, draws=85).summary().loc[list(truth)]
    found = model.fit(data, "cavi").summary().loc[list(truth)]
    assert ((found - exact)["mean"].abs() < 0.5 * exact["sd"]).all()
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.25)


@pytest.mark.parametrize("name", sorted(VARIANTS.keys() - WITH_REFERENCE))
def test_an_engine_that_lacks_a_model_names_one_that_has_it(name):
    model, data, _ = variant(name, 30)
    with pytest.raises(fmvi.InputError, match="does not cover .* Use method='svi'"):
        model.fit(data, "gibbs")


@pytest.mark.parametrize("family", ["normal", "zimp", "zinb"])
@pytest.mark.filterwarnings("ignore:y also follows")  # repeated rows pass for independent ones
def test_weights_equal_repeated_rows(family):
    data, _, _ = simulate(150, family)
    data.curves["x"].values[::7, 3:6] = np.nan
    weights = np.random.default_rng(0).integers(0, 4, 150)
    model = fmvi.Mixture(family, 2 + (family in WITH_ZEROS), terms={"dose": fmvi.Smooth(5)})
    weighted = model.fit(fmvi.Data(data.y, data.scalars, data.curves, weights), tolerance=1e-9)
    with pytest.warns(fmvi.FitWarning, match="the same curve 'x'"):
        repeated = model.fit(data[np.arange(150).repeat(weights)], tolerance=1e-9)
    assert weighted.elbo == pytest.approx(repeated.elbo, abs=1e-5)
    np.testing.assert_allclose(weighted.summary(), repeated.summary(), rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(weighted.predict_proba(data), repeated.predict_proba(data), atol=1e-4)
    np.testing.assert_allclose(weighted.importance()["effect"], repeated.importance()["effect"], atol=1e-3)
    np.testing.assert_allclose(*(np.log(fit.importance()["p_value"]) for fit in (weighted, repeated)), atol=0.01)


def test_any_class_can_be_the_reference():
    data, _, _ = simulate(400, "zimp")
    fit = fmvi.Mixture("zimp").fit(data)
    first, last = fit.summary(), fit.summary(reference=2)
    assert last.loc["age[0]", "mean"] == pytest.approx(-first.loc["age[2]", "mean"])
    posterior = fit.to_arviz(data[:1], draws=20_000).posterior["age"]
    difference = posterior.sel(cls=1) - posterior.sel(cls=2)
    np.testing.assert_allclose(last.loc["age[1]", ["mean", "sd"]], [difference.mean(), difference.std()], rtol=0.02)
    weights = fit.weight_function("x", reference=2).query("cls == 0")["mean"]
    np.testing.assert_allclose(weights, -fit.weight_function("x").query("cls == 2")["mean"])


def test_labels_say_which_class_is_which_and_sharpen_overlapping_classes():
    rng = np.random.default_rng(0)
    classes = rng.integers(2, size=600)
    y, labels = rng.normal(-1.0 * classes), np.where(rng.random(600) < 0.3, classes, np.nan)
    for method in ("cavi", "svi"):
        fit = fmvi.Mixture().fit(fmvi.Data(y, labels=labels), method)
        np.testing.assert_allclose(fit.summary()["mean"].iloc[:3], [0, -1, 1], atol=0.2)
        assert fit.summary()["sd"].iloc[:2].max() < 0.1
    known = fmvi.Mixture().fit(fmvi.Data(y, labels=classes)).summary()
    assert known.loc["mu[1]", "mean"] == pytest.approx(y[classes == 1].mean(), abs=1e-3)


def test_regressions_that_cross_are_found():
    rng = np.random.default_rng(0)
    dose, sign = rng.normal(size=400), rng.choice([-1, 1], 400)
    fit = fmvi.Mixture(regress=["dose"], gate=[]).fit(fmvi.Data(rng.normal(2 * sign * dose, 0.5), {"dose": dose}))
    np.testing.assert_allclose(np.sort(fit.summary().loc[["mu:dose[0]", "mu:dose[1]"], "mean"]), [-2, 2], atol=0.15)


def test_student_t_shrugs_off_an_outlier_and_takes_its_degrees_of_freedom():
    y = np.append(np.random.default_rng(0).normal([0, 8], size=(100, 2)), 500)
    with pytest.warns(fmvi.FitWarning, match="y holds 500"):
        fit = fmvi.Mixture("student_t").fit(fmvi.Data(y))
    np.testing.assert_allclose(fit.summary()["mean"].iloc[:2], [0, 8], atol=0.3)
    y = stats.t(2, scale=3).rvs(3000, random_state=0)
    fit = fmvi.Mixture("student_t", 1, family_options={"df": 2}).fit(fmvi.Data(y))
    assert fit.summary().loc["sigma", "mean"] == pytest.approx(stats.t.fit(y, f0=2)[2], rel=0.01)
