"""The Gibbs sampler is exact, and mixes."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pyro.ops.stats
import pytest
import torch
from fmvi.trainers.autograd import isolated_pyro
from geweke import draw_prior, model_of, smallest_p_value, with_new_data
from helpers import PRIORS, sample
from pyro.infer import MCMC, NUTS
from scipy import signal, stats
from threadpoolctl import threadpool_limits

import fmvi
from fmvi._utils.imports import import_arviz
from fmvi.inference.diagnostics.chains import chain_diagnostics, effective_sample_size
from fmvi.reference.likelihood import exp
from fmvi.reference.sampler import Sampler

SMALLEST_P = 0.01 / 500  # Bonferroni's, for all the statistics of all the cases here


@pytest.mark.parametrize(
    "options",
    [
        *({"response": "normal", "prior": prior} for prior in PRIORS),
        {"response": "normal", "link": "probit", "by_class": True},
        {"response": "normal", "expert": True},
        {"response": "zimp"},
        {"response": "zimp", "prior": "normal", "link": "probit"},
        {"response": "regression", "by_class": True},
        {"response": "regression", "expert": True},
        {"response": "record", "prior": "normal"},
        {"response": "record", "prior": "student_t", "by_class": True},
    ],
    ids=str,
)
def test_sweeps_keep_the_joint_distribution_of_parameters_and_data(options):
    assert smallest_p_value(model_of(**options)) > SMALLEST_P


def test_that_check_catches_a_wrong_prior():
    model = model_of("normal", "normal")
    tree = model.gate.tree._replace(precision=2 * model.gate.tree.precision)
    assert smallest_p_value(model, model.gate._replace(tree=tree)) < SMALLEST_P


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (fmvi.Mixture("zimp", link="probit"), fmvi.examples.cows),
        (fmvi.Mixture(regress=["age"], variance="by_class"), lambda: sample(60)[0]),
        (fmvi.Mixture(regress=["month"], random=["intercept", "month"]), fmvi.examples.depression),
    ],
)
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_the_history_has_the_likelihood_that_the_core_gives_to_the_draws(model, data):
    fit = model.fit(data := data(), "gibbs", restarts=1, chains=1, warmup=0, draws=8)
    by_draw = fit.to_arviz(data).log_likelihood["y"].to_numpy().sum(-1)
    np.testing.assert_allclose(fit.history["log_likelihood"], by_draw[0], rtol=1e-6)


def test_a_chain_leaves_a_start_at_which_the_likelihood_underflows():
    model, rng = model_of("zimp", "normal", "probit"), np.random.default_rng(0)
    start = draw_prior(model, 20, rng)
    model = with_new_data(model, start, rng)
    start["beta"] *= -1000
    assert Sampler(model, start, rng).run(40).log_likelihood[:, -1].min() > -100


def test_the_vectorised_exponential_has_twelve_digits():
    x = np.linspace(-700, 700, 2001)
    np.testing.assert_allclose([exp(each) for each in x], np.exp(x), rtol=1e-12)
    assert 0 < exp(-np.inf) < 1e-300


def test_only_gibbs_imports_numba_and_it_says_when_it_compiles(tmp_path):
    program = """
import sys, fmvi
for method in ("auto", "cavi"):
    fmvi.Mixture().fit(fmvi.simulate.study2().data, method)
assert "numba" not in sys.modules
from fmvi.reference.likelihood import exp
exp(1.0)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True)
    assert "Compiling the Gibbs sampler" in done.stderr
    assert not done.stdout
    assert list(tmp_path.rglob("*.nbc"))


def test_threads_change_no_draw(data, request):
    # The limit below does not reach the BLAS that is built into torch, which would keep two threads for later tests.
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    fits = []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads), pytest.warns(fmvi.FitWarning, match="R-hat"):
            fits.append(fmvi.Mixture().fit(data, "gibbs", warmup=0, draws=8).estimate.posterior.draws)
    np.testing.assert_allclose(fits[0]["beta"], fits[1]["beta"], rtol=1e-4, atol=1e-6)


def test_diagnostics_agree_with_arviz():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_t(3, size=(4, 1000)))
    r_hat, size = chain_diagnostics({"beta": draws[..., None]})
    assert r_hat == pytest.approx(float(import_arviz().rhat(draws)), abs=1e-3)
    assert size == pytest.approx(float(import_arviz().ess(draws)), rel=0.03)


@pytest.mark.parametrize(("family", "prior"), [("normal", "student_t"), ("zimp", "normal")])
@pytest.mark.study
def test_gibbs_agrees_with_nuts(family, prior):
    data, _ = sample(120, family, gap=3)
    data = fmvi.Data(data.y, {"z": data.curves["x"].values[:, 7]})
    model = fmvi.Mixture(family, prior=prior)
    ours, problem = model.fit(data, "gibbs").estimate.posterior.draws, model.prepare(data)
    with isolated_pyro(0):
        kernel = NUTS(problem.model(ordered=True), max_plate_nesting=1, full_mass=True, max_tree_depth=5)
        mcmc = MCMC(kernel, num_samples=600, warmup_steps=250, disable_progbar=True)
        mcmc.run(problem.rows)
    for site, theirs in mcmc.get_samples().items():
        mine = torch.from_numpy(ours[site]).flatten(0, 1)
        mine, theirs = (mine.log(), theirs.log()) if site == "shrinkage" else (mine, theirs)
        assert ((mine.mean(0) - theirs.mean(0)).abs() < 0.25 * mine.std(0)).all()
        torch.testing.assert_close(theirs.std(0), mine.std(0), rtol=0.2, atol=0)


def test_chains_mix_on_nearly_separable_classes():
    fit = fmvi.Mixture().fit(fmvi.simulate.study2().data, "gibbs", warmup=100, draws=800)
    assert fit.diagnostics["ess"] > 200


@pytest.mark.parametrize("chains", [1, 3])
def test_short_chains_warn_and_are_not_called_converged(data, chains):
    with pytest.warns(fmvi.FitWarning, match="R-hat is .* effective sample size"):
        fit = fmvi.Mixture().fit(data, "gibbs", chains=chains, warmup=5, draws=15)
    assert not fit.converged
    assert fit.diagnostics["ess"] < 100
    assert len(fit.history) == chains * 20


def test_by_default_chains_go_on_until_they_converge(monkeypatch):
    monkeypatch.setattr("fmvi.reference.gibbs.BLOCK_DRAWS", 100)
    model, data = fmvi.Mixture("zimp"), fmvi.examples.cows()
    fit = model.fit(data, "gibbs", warmup=50)
    n_draws = fit.to_arviz().posterior.sizes["draw"]
    assert fit.converged
    assert 100 < n_draws < 800
    unbroken = model.fit(data, "gibbs", warmup=50, draws=n_draws)
    assert fit.summary().equals(unbroken.summary())
    np.testing.assert_allclose(fit.class_shares, unbroken.class_shares)


def test_chains_in_different_places_have_a_large_r_hat():
    draws = np.random.default_rng(0).normal(size=(4, 500, 3))
    assert chain_diagnostics({"beta": draws})[0] < 1.01
    draws[0, :, 2] += 2
    assert chain_diagnostics({"beta": draws})[0] > 1.2


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_even_the_first_draws_of_overlapping_classes_are_in_order():
    y = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    draws = fmvi.Mixture().fit(fmvi.Data(y), "gibbs", chains=40, warmup=0, draws=8).estimate.posterior.draws
    assert (np.diff(draws["mu"]) > 0).all()


@pytest.mark.parametrize("grouped", [False, True])
def test_a_sampled_regression_agrees_with_least_squares_and_is_saved(tmp_path, grouped):
    data, _ = sample(200)
    age, y = data.scalars["age"], np.random.default_rng(2).normal(0.1 * data.scalars["age"])
    data = fmvi.Data(y, {"age": age}, data.curves, groups=np.arange(200) // 2 if grouped else None)
    fit = fmvi.Mixture(n_classes=1, regress=["age", "x"], gate=[]).fit(data, "gibbs", warmup=50, draws=400)
    line, row = stats.linregress(age, y), fit.summary().loc["mu:age[0]"]
    assert row["mean"] == pytest.approx(line.slope, abs=line.stderr / 3)
    assert row["sd"] == pytest.approx(line.stderr, rel=0.2)
    assert fit.importance(part="mean")["verdict"].eq("active").to_dict() == {"age": True, "x": False}
    fit.save(tmp_path / "fit")
    assert fmvi.load(tmp_path / "fit").weight_function("x", part="mean").equals(fit.weight_function("x", part="mean"))
    assert fit.to_arviz(data).posterior["mu:w_x"].shape == (4, 400, 1, 30)


def test_the_effective_sample_size_is_pyros_and_takes_long_chains():
    noise = np.random.default_rng(0).normal(size=(2, 200_000, 2))
    draws = torch.from_numpy(signal.lfilter([1], [1, -0.8], noise, axis=1))
    torch.testing.assert_close(
        effective_sample_size(draws[:, :300]), pyro.ops.stats.effective_sample_size(draws[:, :300])
    )
    np.testing.assert_allclose(effective_sample_size(draws), 400_000 * 0.2 / 1.8, rtol=0.05)


def test_one_class_takes_the_probit_link():
    data = fmvi.Data(np.random.default_rng(0).normal(size=50))
    assert fmvi.Mixture("normal", 1, "probit").fit(data).elbo == pytest.approx(fmvi.Mixture("normal", 1).fit(data).elbo)
