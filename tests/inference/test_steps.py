"""Steps whose faults a fit's final answer would hide, because later steps make up for them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from fmvi.trainers.autograd import isolated_pyro
from fmvi.trainers.batches import Batches
from helpers import evaluate, near_optimum, sample
from pyro.infer import Predictive
from scipy import special, stats
from variants import variant

import fmvi
from fmvi.inference.elbo import Elbo
from fmvi.inference.lbfgs import LBFGS
from fmvi.inference.pareto import log_weights
from fmvi.inference.predictors import PredictorUpdate
from fmvi.inference.relabelling import put_in_order
from fmvi.inference.restarts import find_start
from fmvi.inference.subsample import subsample_of
from fmvi.model.assembly import assemble
from fmvi.model.sites import components
from fmvi.reference.cavi import CoordinateAscent


def test_the_first_order_elbo_of_a_large_sample_is_the_exact_one():
    problem, guide = near_optimum(fmvi.Mixture(prior="normal", terms={"x": fmvi.Linear(4)}), sample(3000)[0])
    exact, rough = (
        fmvi.ClosedFormELBO(first_order=flag).loss(problem.model(), guide, problem.rows) for flag in (False, True)
    )
    assert rough != exact
    assert rough == pytest.approx(exact, abs=0.05)


def test_a_start_from_a_subsample_has_the_whole_samples_spreads():
    data = sample(20_000)[0]
    model = fmvi.Mixture(prior="normal", gate=["age"])
    _, _, specification, rows = assemble(model, data)
    (start, _), optimum = find_start(LBFGS, specification, rows, None, 0), model.fit(data).estimate.posterior.q
    assert start.n_rows < 3000
    for site in ("mu", "beta"):
        torch.testing.assert_close(start.q[site].variance, optimum[site].variance, rtol=0.2, atol=0)


def test_a_subsample_holds_the_few_subjects_with_labels():
    labels = np.where(np.isin(np.arange(20_000), [5, 777, 19_000]), 1, -1)
    rows = fmvi.Mixture().prepare(fmvi.Data(np.random.default_rng(0).normal(size=20_000), labels=labels)).rows
    assert (subsample_of(rows, 100).labels == 1).sum() == 3


def test_a_step_in_blocks_moves_correlated_curves_means_as_a_newton_step_on_all_does():
    data = sample(300)[0]
    x = data.curves["x"]
    data = fmvi.Data(data.y, curves={"x": x, "twin": x, "triplet": x})
    model = fmvi.Mixture(prior="normal", terms=dict.fromkeys(data.curves, fmvi.Linear(4)))
    problem = model.prepare(data, guide="blocks")
    q = problem.guide().factors()
    q["beta"] = replace(q["beta"], mean=torch.zeros_like(q["beta"].mean))
    with torch.no_grad():
        elbo = Elbo.at(problem.model().specification, q, problem.rows)
        x, prior = problem.rows.x, elbo.specification.gate.tree.precision
        newton = torch.linalg.solve(x.T * elbo.coupling.h[0] @ x + prior.diag(), elbo.sums["beta gradient"][0])
        assert (x @ (elbo.natural_step(1.0)["beta"].mean[0] - newton)).norm() < 0.05 * (x @ newton).norm()


def test_where_the_likelihood_is_not_concave_a_regressions_step_keeps_a_quarter_of_its_precision():
    problem, guide = near_optimum(*variant("regression", 60)[:2])
    elbo = evaluate(guide, problem.rows)
    slope = elbo.q["slope"]
    update = PredictorUpdate(guide.specification.regression, elbo.q, 0 * slope.mean, -slope.precision)
    torch.testing.assert_close(update.targets["slope"].precision, slope.precision / 4)


def test_the_slopes_prior_is_in_sds_of_y():
    model, data, _ = variant("regression", 60)
    with isolated_pyro(0):
        slope = Predictive(model.prepare(data).model(), num_samples=2000, parallel=True)(
            model.prepare(data).rows.without_y()
        )["slope"]
    assert slope.std().item() == pytest.approx(2.5 * data.y.std(), rel=0.05)


def test_relabelling_takes_each_classs_slopes_along():
    problem, guide = near_optimum(*variant("regression", 60)[:2])
    q = guide.factors()
    swapped = q | {site: factor.select([1, 0]) for site, factor in components(q).items()}
    for site, factor in components(put_in_order(guide.specification, swapped)).items():
        torch.testing.assert_close(factor.tensors(), q[site].tensors())


def test_an_optimum_that_sorting_lowers_is_not_called_converged(monkeypatch):
    monkeypatch.setattr("fmvi.inference.optimisation.MAX_RELABELLINGS", 0)
    data, classes = sample(200, n_classes=3)
    _, _, specification, rows = assemble(fmvi.Mixture(n_classes=3, link="probit"), data)
    run = LBFGS.begin(specification, rows, np.array([2, 0, 1])[classes], 1e-3)
    while not run.finished:
        run.step()
    assert run.converged
    optimum = run.optimum()
    assert (optimum.q["mu"].mean.diff() > 0).all()
    assert not optimum.converged


def test_cavis_runs_with_the_same_components_but_other_gates_are_kept_apart(data):
    _, _, specification, rows = assemble(fmvi.Mixture(), data)
    q = fmvi.Mixture().fit(data).estimate.posterior.q
    flat = q | {"beta": replace(q["beta"], mean=0 * q["beta"].mean)}
    best, same, other = (CoordinateAscent.begin(specification, rows, start, 0.02) for start in (q, q, flat))
    assert (same.is_near(best, 0.01), other.is_near(best, 0.01)) == (True, False)


def test_importance_weights_include_an_elicited_prior():
    data = fmvi.Data(sample(100, gap=20)[0].y)
    fit = fmvi.Mixture(parameter_priors={"intercept": (1.0, 0.2)}).fit(data)
    training = fit.estimate.training
    weights = log_weights(training.specification, fit.estimate.posterior, training.rows)
    # The classes are far apart, so the mean field is nearly exact, and the ELBO is nearly the log evidence.
    assert special.logsumexp(weights, b=1 / len(weights)) == pytest.approx(fit.elbo, abs=0.1)


def test_classes_with_the_same_mean_are_told_apart_by_their_slopes():
    dose, noise = stats.zscore(np.random.default_rng(0).normal(size=(2, 100)), axis=1)
    y = np.concatenate([2 * dose + 0.5 * noise, -2 * dose + 0.5 * noise])
    fit = fmvi.Mixture(regress=["dose"], gate=[]).fit(fmvi.Data(y, {"dose": np.tile(dose, 2)}), tolerance=1e-9)
    summary = fit.summary()
    assert abs(summary.loc["mu[0]", "mean"] - summary.loc["mu[1]", "mean"]) < summary.loc["mu[0]", "sd"]
    assert not fit.warnings


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_every_chain_starts_with_its_classes_in_order():
    y = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    draws = fmvi.Mixture().fit(fmvi.Data(y), "gibbs", chains=40, warmup=0, draws=8).estimate.posterior.draws
    assert (np.diff(draws["mu"]) > 0).all()


def test_minibatches_that_lose_ground_are_given_up_for_the_start(data):
    fit = fmvi.Mixture().fit(data, batch_size=2)
    first_on_all = fit.history.query("batch_size == 200")["elbo"].iloc[0]
    assert first_on_all == pytest.approx(fmvi.Mixture().fit(data, "svi").history["elbo"][0], abs=1e-6)


def test_batches_do_not_fall_in_step_with_a_period_in_the_rows():
    rows = fmvi.Rows(torch.ones(1000, 1), torch.arange(1000.0) % 10)
    batches = Batches(rows, 100, np.random.default_rng(0))
    assert all(len(batch.y.unique()) > 7 for batch in batches.rest_of_epoch(0))
