"""The model and the guide, in the hands of Pyro's own tools."""

import pickle
from copy import deepcopy

import numpy as np
import pyro
import pytest
import torch
from fmvi.trainers.autograd import isolated_pyro
from helpers import FAMILIES, PRIORS, evaluate, near_optimum, sample, small_problem
from lightning_utilities import apply_to_collection
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, JitTraceEnum_ELBO, Predictive, TraceEnum_ELBO
from scipy import special, stats
from torch.utils.data import default_convert
from variants import variant

import fmvi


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


@pytest.mark.usefixtures("short_autograd")
def test_pyros_svi_trains_one_guide_after_another():
    for family in FAMILIES:
        problem, _ = small_problem(family, "adaptive")
        guide = problem.guide()
        before = evaluate(guide, problem.rows).value
        svi = SVI(problem.model(), guide, pyro.optim.Adam({"lr": 0.04}), TraceEnum_ELBO(max_plate_nesting=1))
        for _ in range(60):
            svi.step(problem.rows)
        assert evaluate(guide, problem.rows).value > before + 1


def test_collapsed_elbo_is_above_the_papers():
    data, _ = sample(100, gap=1.5)
    problem = fmvi.Mixture().prepare(data)
    elbo = TraceEnum_ELBO(num_particles=2000, vectorize_particles=True, max_plate_nesting=1)
    with isolated_pyro(0):
        collapsed = -elbo.loss(problem.model(), problem.guide(collapsed=True), problem.rows)
    assert collapsed > evaluate(problem.guide(), problem.rows).value + 0.5


@pytest.mark.parametrize(("family", "site", "label"), [("normal", "mu", "mu[1]"), ("zimp", "rate", "rate[2]")])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_nuts_finds_the_fitted_components(family, site, label):
    data = fmvi.Data(sample(150, family)[0].y)
    model = fmvi.Mixture(family)
    problem, fitted = model.prepare(data), model.fit(data, method="svi").summary().loc[label]
    kernel = NUTS(
        problem.model(ordered=True), max_plate_nesting=1, max_tree_depth=4, jit_compile=True, ignore_jit_warnings=True
    )
    mcmc = MCMC(kernel, num_samples=40, warmup_steps=50, disable_progbar=True)
    mcmc.run(problem.rows)
    assert mcmc.get_samples()[site][:, 1].mean().item() == pytest.approx(fitted["mean"], abs=fitted["sd"])


def predictive_shapes(model, rows, **source):
    """Return the shapes of the sites, drawn one at a time and all at once."""
    draws = [Predictive(model, **source, parallel=parallel)(rows) for parallel in (False, True)]
    return [{site: value.squeeze().shape for site, value in each.items()} for each in draws]


@pytest.mark.parametrize(
    "name", ["own variances", "weighted zinb", "zimp regression", "regression", "elicited", "probit stick"]
)
@pytest.mark.parametrize("n_draws", [2, 20])  # the number of classes, and of subjects
def test_predictive_in_parallel_takes_the_prior_a_guide_or_nutss_draws(name, n_draws):
    model, data, _ = variant(name, 20)
    problem = model.prepare(data, guide="blocks" if name == "probit stick" else "mean_field")
    program, guide, rows = problem.model(), problem.guide(), problem.rows.without_y()
    # NUTS's draws have no axis for the subjects' plate.
    draws = {site: f.distribution().sample([n_draws]) for site, f in guide.factors().items() if f.mean.numel()}
    joint = fmvi.guides.JointGaussianGuide(program, guide.factors()) if name != "probit stick" else guide
    for source in ({}, {"guide": guide}, {"guide": joint}, {"posterior_samples": draws}):
        in_turn, at_once = predictive_shapes(program, rows, num_samples=n_draws, **source)
        assert at_once == in_turn
        assert at_once["y"] == (n_draws, 20)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("parallel", [False, True])
def test_each_row_of_responses_follows_its_own_draw(data, parallel, dtype):
    problem = fmvi.Mixture(prior="normal").prepare(data)
    beta = torch.zeros(2, 1, problem.rows.x.shape[1])
    beta[:, 0, 0] = torch.tensor([-30.0, 30.0])
    draws = {"mu": torch.tensor([[1.0, 2.0], [3.0, 4.0]]), "variance": torch.full((2,), 1e-8), "beta": beta}
    draws = {site: value.to(dtype) for site, value in draws.items()}
    y = Predictive(problem.model(), draws, parallel=parallel)(problem.rows.without_y())["y"]
    np.testing.assert_allclose(y, np.outer([1, 4], np.ones(200)), atol=1e-3)


@pytest.mark.parametrize("name", ["labels", "zimp regression", "weighted zinb", "elicited"])
def test_conditioning_on_float32_gives_the_same_density(name):
    problem, guide = near_optimum(*variant(name, 40)[:2])
    trace = poutine.trace(guide).get_trace(problem.rows)
    values = {site: trace.nodes[site]["value"].detach() for site in trace.stochastic_nodes}
    single = {site: value.float() if value.is_floating_point() else value for site, value in values.items()}
    exact, rounded = (
        poutine.trace(poutine.condition(problem.model(), v)).get_trace(problem.rows) for v in (values, single)
    )
    assert rounded.log_prob_sum().item() == pytest.approx(exact.log_prob_sum().item(), rel=1e-5)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["labels", "zimp regression", "weights"])
def test_the_jit_traces_rows_and_follows_each_new_minibatch_and_each_step(name):
    problem, guide = near_optimum(*variant(name, 60)[:2])
    compiled = JitTraceEnum_ELBO(2000, max_plate_nesting=1, vectorize_particles=True, ignore_jit_warnings=True)
    svi = SVI(problem.model(), guide, pyro.optim.Adam({"lr": 0.01}), compiled)
    batches = problem.rows[:20], problem.rows[torch.arange(40, 60)]
    expected, found = zip(*((-evaluate(guide, batch).value, svi.step(batch)) for batch in batches), strict=True)
    assert abs(expected[0] - expected[1]) > 5
    assert found == pytest.approx(expected, abs=0.8)
    assert -evaluate(guide, batches[0]).value != expected[0]


def test_a_problems_rows_survive_what_torch_does_to_a_batch(data):
    rows = fmvi.Mixture().prepare(data).rows[:50]
    converted = apply_to_collection(rows, torch.Tensor, torch.clone)
    for other in (pickle.loads(pickle.dumps(rows)), deepcopy(rows), default_convert(rows), converted):
        assert (len(other), other.n_total, other.y.tolist()) == (50, 200, rows.y.tolist())


def test_the_slopes_prior_is_in_sds_of_y():
    model, data, _ = variant("regression", 60)
    with isolated_pyro(0):
        slope = Predictive(model.prepare(data).model(), num_samples=2000, parallel=True)(
            model.prepare(data).rows.without_y()
        )["slope"]
    assert slope.std().item() == pytest.approx(2.5 * data.y.std(), rel=0.05)
