"""Steps whose faults a fit's final answer would hide, because later steps make up for them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import evaluate, near_optimum, sample
from variants import variant

import fmvi
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.objective.predictors import PredictorUpdate, Totals
from fmvi.inference.optimisation.initialisation import factors_for_classes
from fmvi.inference.optimisation.relabelling import put_in_order
from fmvi.inference.optimisation.restarts import find_start
from fmvi.inference.optimisation.run import Run
from fmvi.inference.optimisation.subsample import subsample_of
from fmvi.model.assembly import assemble
from fmvi.model.sites import components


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
    start, optimum = find_start(specification, rows, None, 0), model.fit(data).estimate.posterior.q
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
        newton = torch.linalg.solve(
            x.T * elbo.couplings["gate"].h[0] @ x + prior.diag(), elbo.sums.predictors["beta"].gradient[0]
        )
        assert (x @ (elbo.natural_step(1.0)["beta"].mean[0] - newton)).norm() < 0.05 * (x @ newton).norm()


def test_where_the_likelihood_is_not_concave_a_regressions_step_keeps_a_quarter_of_its_precision():
    problem, guide = near_optimum(*variant("regression", 60)[:2])
    elbo = evaluate(guide, problem.rows)
    slope = elbo.q["slope"]
    update = PredictorUpdate(guide.specification.predictors["mean"], elbo.q, Totals(0 * slope.mean, -slope.precision))
    torch.testing.assert_close(update.targets["slope"].precision, slope.precision / 4)


def test_relabelling_takes_each_classs_slopes_along():
    problem, guide = near_optimum(*variant("regression", 60)[:2])
    q = guide.factors()
    swapped = q | {site: factor.select([1, 0]) for site, factor in components(q).items()}
    for site, factor in components(put_in_order(guide.specification, swapped)).items():
        torch.testing.assert_close(factor.tensors(), q[site].tensors())


def test_an_optimum_that_sorting_lowers_is_not_called_converged(monkeypatch):
    monkeypatch.setattr("fmvi.inference.optimisation.run.MAX_RELABELLINGS", 0)
    data, classes = sample(200, n_classes=3)
    _, _, specification, rows = assemble(fmvi.Mixture(n_classes=3, link="probit"), data)
    run = Run.at(specification, rows, factors_for_classes(specification, rows, np.array([2, 0, 1])[classes]), 1e-3)
    while not run.finished:
        run.step()
    assert run.state.progress.converged
    optimum = run.optimum()
    assert (optimum.q["mu"].mean.diff() > 0).all()
    assert not optimum.converged
