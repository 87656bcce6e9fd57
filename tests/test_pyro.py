"""The model and the guide, in the hands of Pyro's own tools."""

import numpy as np
import pyro
import pytest
import torch
from helpers import FAMILIES, PRIORS, evaluate, sample, small_problem
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, TraceEnum_ELBO
from scipy import special, stats

import fmvi
from fmvi.trainers.autograd import isolated_pyro


@pytest.fixture(autouse=True)
def seeded_pyro():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("family", FAMILIES)
def test_joint_density_matches_scipy(family):
    problem, guide = small_problem(family, "normal")
    draws = poutine.trace(guide).get_trace(problem.rows)
    trace = poutine.trace(poutine.replay(problem.model(), draws)).get_trace(problem.rows)
    value = {name: site["value"].detach().numpy() for name, site in trace.nodes.items() if site["type"] == "sample"}
    x, y, classes, beta = problem.rows.x.numpy(), value["y"], value["class"], value["beta"]

    expected = stats.norm.logpdf(beta[:, 0], 0, 10).sum() + stats.norm.logpdf(beta[:, 1:], 0, 2.5).sum()
    expected += special.log_softmax(np.pad(x @ beta.T, [(0, 0), (1, 0)]), axis=1)[np.arange(len(y)), classes].sum()
    if family == "normal":
        expected += stats.norm.logpdf(value["mu"], y.mean(), np.ptp(y)).sum()
        expected += stats.invgamma.logpdf(value["variance"], 0.25, scale=1e-6 * y.var())
        expected += stats.norm.logpdf(y, value["mu"][classes], value["variance"] ** 0.5).sum()
    else:
        expected += stats.gamma.logpdf(value["rate"], 0.5, scale=2 * y.max()).sum()
        expected += stats.poisson.logpmf(y, np.append(0, value["rate"])[classes]).sum()
    assert trace.log_prob_sum().item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("prior", "df"), [("student_t", 4), ("cauchy", 1)])
def test_scale_mixture_is_a_t(prior, df):
    problem, _ = small_problem("normal", prior)
    beta = Predictive(problem.model(), num_samples=4000, parallel=True)(problem.rows.without_y())["beta"]
    assert stats.kstest(beta[..., 1].flatten(), stats.t(df, scale=2.5).cdf).pvalue > 0.01


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("parallel", [False, True])
def test_ordered_prior_predictive_is_ordered(family, parallel):
    problem, _ = small_problem(family, "adaptive", 4)
    draws = Predictive(problem.model(ordered=True), num_samples=20, parallel=parallel)(problem.rows.without_y())
    assert (draws["mu" if family == "normal" else "rate"].diff() >= 0).all()
    assert draws["y"].shape == (20, 60)
    assert draws["y"].isfinite().all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("prior", PRIORS)
def test_posterior_predictive_has_the_samples_mean(family, prior):
    problem, guide = small_problem(family, prior, n=200)
    y = Predictive(problem.model(), guide=guide, num_samples=200, parallel=True)(problem.rows.without_y())["y"]
    assert y.mean().item() == pytest.approx(problem.rows.y.mean().item(), rel=0.1)


def test_pyros_svi_trains_one_guide_after_another():
    for family in FAMILIES:
        problem, _ = small_problem(family, "adaptive")
        guide = problem.guide()
        before = evaluate(guide, problem.rows).elbo
        svi = SVI(problem.model(), guide, pyro.optim.Adam({"lr": 0.02}), TraceEnum_ELBO(max_plate_nesting=1))
        for _ in range(150):
            svi.step(problem.rows)
        assert evaluate(guide, problem.rows).elbo > before + 1


def test_collapsed_bound_is_above_the_papers():
    data, _ = sample(100, gap=1.5)
    problem = fmvi.Mixture().prepare(data)
    elbo = TraceEnum_ELBO(num_particles=2000, vectorize_particles=True, max_plate_nesting=1)
    with isolated_pyro(0):
        collapsed = -elbo.loss(problem.model(), problem.guide(collapsed=True), problem.rows)
    assert collapsed > evaluate(problem.guide(), problem.rows).elbo + 0.5


@pytest.mark.parametrize(("family", "site", "label"), [("normal", "mu", "mu[1]"), ("zimp", "rate", "rate[2]")])
def test_nuts_finds_the_fitted_components(family, site, label):
    data = fmvi.Data(sample(150, family)[0].y)
    model = fmvi.Mixture(family)
    problem, fitted = model.prepare(data), model.fit(data, method="svi").summary().loc[label]
    kernel = NUTS(problem.model(ordered=True), max_plate_nesting=1, max_tree_depth=4)
    mcmc = MCMC(kernel, num_samples=100, warmup_steps=100, disable_progbar=True)
    mcmc.run(problem.rows)
    assert mcmc.get_samples()[site][:, 1].mean().item() == pytest.approx(fitted["mean"], abs=fitted["sd"])
