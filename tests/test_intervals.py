"""Linear response, the other guides and the importance weights, against autograd and exact answers."""

import numpy as np
import pytest
import torch
from helpers import FAMILIES, assert_hessian_equals_autograds, sample
from scipy import optimize, special, stats
from torch.autograd.functional import hessian

import fmvi
from fmvi.assembly import assemble
from fmvi.model.distributions import GammaTree
from fmvi.model.factors import double
from fmvi.results import linear_response
from fmvi.results.arviz import import_arviz
from fmvi.results.marginals import sample_marginals
from fmvi.results.pareto import log_weights, pareto_k


@pytest.mark.parametrize(
    ("family", "prior", "n_classes"),
    [("normal", "adaptive", 2), ("normal", "normal", 3), ("zimp", "adaptive", 3), ("zimp", "cauchy", 2)],
)
def test_hessian_equals_autograds(family, prior, n_classes):
    data, _ = sample(80, family, n_classes, gap=6)
    fit = fmvi.Mixture(family, n_classes, prior=prior, terms={"x": fmvi.Linear(5)}).fit(data, "svi", tolerance=1e-10)
    assert_hessian_equals_autograds(fit._training.specification, fit._posterior.q, fit._training.rows)


@pytest.mark.parametrize("n", [3000, 200_000])
def test_sds_of_a_large_sample_are_those_of_maximum_likelihood(n):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    y = rng.normal(2.0 * (rng.random(n) < special.expit(z)))
    summary = fmvi.Mixture().fit(fmvi.Data(y, {"z": z})).summary()

    def log_likelihood(v):
        eta = v[3] + v[4] * double(z)
        densities = torch.distributions.Normal(v[:2, None], v[2]).log_prob(double(y))
        return (torch.nn.functional.logsigmoid(torch.stack([-eta, eta])) + densities).logsumexp(0).sum()

    covariance = torch.linalg.inv(-hessian(log_likelihood, torch.tensor(summary["mean"].to_numpy())))
    np.testing.assert_allclose(summary["sd"], covariance.diagonal().sqrt(), rtol=0.02)


@pytest.mark.parametrize("method", ["cavi", "svi"])
def test_cows_sds_are_near_the_exact_ones_and_the_mean_fields_are_not(method):
    fit = fmvi.Mixture("zimp").fit(fmvi.examples.cows(), method)
    np.testing.assert_allclose(fit.summary()["sd"].iloc[:2], [0.32, 0.63], atol=0.02)
    np.testing.assert_allclose(fit.mean_field().summary()["sd"].iloc[:2], [0.16, 0.50], atol=0.02)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize(("name", "family", "size"), [("cows", "zimp", 2), ("meats", "normal", 3)])
def test_three_engines_agree_within_half_a_posterior_sd(name, family, size):
    data, model = getattr(fmvi.examples, name)(), fmvi.Mixture(family)
    exact = model.fit(data, "gibbs", draws=1000).summary().iloc[:size]
    for method in ("cavi", "svi"):
        assert ((model.fit(data, method).summary().iloc[:size] - exact)["mean"].abs() < 0.5 * exact["sd"]).all()


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_bands_and_probability_intervals_are_nearer_gibbs_than_the_mean_fields_are():
    data = fmvi.simulate.study2(1000, integrals=True).data
    fit, exact = fmvi.Mixture().fit(data), fmvi.Mixture().fit(data, "gibbs", chains=2, warmup=200, draws=1000)

    def widths(result):
        band, (lower, upper) = result.weight_function("x1"), result.probability_interval(data[:50])
        assert ((lower < result.predict_proba(data[:50])) & (result.predict_proba(data[:50]) < upper)).all()
        return np.array([(band["upper"] - band["lower"]).mean(), (upper - lower).mean()])

    band_ratio, probability_ratio = widths(fit) / widths(exact)
    assert probability_ratio == pytest.approx(1, abs=0.2)
    # Bands stay narrower than the exact ones, whose tails are heavy.
    assert widths(fit.mean_field())[0] / widths(exact)[0] + 0.05 < band_ratio < 1.1
    assert widths(fit.mean_field())[1] < 0.85 * widths(fit)[1]


def test_a_failed_correction_says_so_and_keeps_the_mean_field(data, monkeypatch):
    negative_hessian = linear_response.negative_hessian
    monkeypatch.setattr(linear_response, "negative_hessian", lambda *arguments: -negative_hessian(*arguments))
    with pytest.warns(fmvi.FitWarning, match="linear response failed"):
        fit = fmvi.Mixture().fit(data)
    assert fit.summary().equals(fit.mean_field().summary())


def test_a_failure_in_the_scales_alone_keeps_the_rest_of_the_correction(data, fit, monkeypatch):
    def spoiled(*arguments, negative_hessian=linear_response.negative_hessian):
        information = negative_hessian(*arguments)
        information[-1, -1] = -1
        return information

    monkeypatch.setattr(linear_response, "negative_hessian", spoiled)
    with pytest.warns(fmvi.FitWarning, match="leave out the uncertainty in the prior's learned scales"):
        partly = fmvi.Mixture().fit(data)
    np.testing.assert_allclose(partly.summary()["sd"].iloc[:3], fit.summary()["sd"].iloc[:3], rtol=0.01)


@pytest.mark.parametrize("options", [{"bound": "collapsed"}, {"guide": "joint_gaussian"}])
def test_collapsed_fits_lie_between_the_papers_bound_and_the_evidence(options):
    data, model = fmvi.examples.cows(), fmvi.Mixture("zimp")
    plain, fit = model.fit(data), model.fit(data, **options)
    weights = log_weights(plain._training.specification, plain._posterior, plain._training.rows, 20_000)
    assert plain.elbo + 0.3 < fit.elbo < special.logsumexp(weights) - np.log(len(weights)) + 0.1
    np.testing.assert_allclose(fit.summary()["mean"].iloc[:2], [1.23, 8.0], atol=0.12)
    np.testing.assert_allclose(fit.summary()["sd"].iloc[:2], [0.32, 0.63], atol=0.05)


@pytest.mark.usefixtures("unvalidated")
def test_joint_guide_of_a_normal_mixture_agrees_with_linear_response(data):
    model = fmvi.Mixture(terms={"x": fmvi.Linear(4)})
    plain, fit = model.fit(data), model.fit(data, guide="joint_gaussian")
    assert fit.elbo > plain.elbo
    np.testing.assert_allclose(fit.summary()["sd"], plain.summary()["sd"], rtol=0.2)
    np.testing.assert_allclose(fit.predict_proba(data), plain.predict_proba(data), atol=0.04)


def test_importance_weights_average_to_the_evidence():
    y = np.repeat([0, 1, 2, 3, 4, 6], [30, 6, 9, 8, 4, 2])
    fit = fmvi.Mixture("zimp", 2).fit(fmvi.Data(y))
    rate, intercept = np.arange(0.5, 5, 0.01)[:, None], np.arange(-3, 3, 0.01)
    density = special.expit(intercept)[:, None] * stats.poisson.pmf(y, rate[..., None])
    log_joint = np.log(density + special.expit(-intercept)[:, None] * (y == 0)).sum(axis=-1)
    log_joint += stats.gamma.logpdf(rate, 0.5, scale=12) + stats.norm.logpdf(intercept, 0, 10)
    weights = log_weights(fit._training.specification, fit._posterior, fit._training.rows, 4000)
    assert special.logsumexp(weights, b=1 / 4000) == pytest.approx(special.logsumexp(log_joint, b=1e-4), abs=0.02)


@pytest.mark.parametrize("prior", ["adaptive", "student_t", "normal"])
def test_leaves_integrate_out_as_bayes_rule_says(data, prior):
    tree = assemble(fmvi.Mixture(prior=prior), data)[1].tree
    rng = np.random.default_rng(0)
    beta, nodes = double(rng.normal(size=(5, 2, len(tree.precision)))), double(rng.gamma(2, size=(5, 2, tree.n_nodes)))
    joint = torch.distributions.Normal(0, tree.column_precision(nodes).rsqrt()).log_prob(beta).sum((1, 2))
    joint += GammaTree(tree, 2).log_prob(nodes)
    for leaf in tree.is_leaf.nonzero()[:, 0]:
        squares = (tree.precision * beta**2 / 2)[..., tree.node_of_column == leaf]
        conditional = tree.shape[leaf] + squares.shape[-1] / 2, tree.node_rate(nodes)[..., leaf] + squares.sum(-1)
        joint -= torch.distributions.Gamma(*conditional).log_prob(nodes[..., leaf]).sum(1)
    torch.testing.assert_close(tree.log_marginal(beta, nodes.masked_fill(tree.is_leaf, 1)), joint)


@pytest.mark.parametrize("k", [0.2, 0.6, 1.5])
def test_pareto_k_equals_arvizs(k):
    log_ratios = k * np.random.default_rng(0).exponential(size=4000)
    assert pareto_k(log_ratios) == pytest.approx(float(import_arviz().psislw(log_ratios)[1]), abs=1e-6)
    assert pareto_k(log_ratios) == pytest.approx(k, abs=0.25)


@pytest.mark.parametrize("family", FAMILIES)
def test_pareto_k_prefers_the_corrected_posterior(family):
    data, _ = sample(3000, family, gap=2.5)
    fit = fmvi.Mixture(family, prior="normal").fit(fmvi.Data(data.y, data.scalars))
    assert fit.diagnostics["pareto_k"] < min(0.5, fit.mean_field().diagnostics["pareto_k"])


def test_hpd_interval_is_the_shortest():
    fit = fmvi.Mixture("zimp").fit(fmvi.examples.cows())
    mean, sd, lower, upper = fit.summary(0.9, interval="hpd").loc["rate[1]"]
    gamma = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    below = optimize.minimize_scalar(lambda p: gamma.ppf(p + 0.9) - gamma.ppf(p), bounds=(0, 0.1)).x
    np.testing.assert_allclose([lower, upper], gamma.ppf([below, below + 0.9]), atol=0.005 * sd)

    draws = np.random.default_rng(0).exponential(size=(50_000, 1))
    np.testing.assert_allclose(np.ravel(sample_marginals(draws).interval(0.9, "hpd")), [0, np.log(10)], atol=0.03)
