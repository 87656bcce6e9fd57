"""Importance weights and their Pareto k, against exact answers and ArviZ."""

import numpy as np
import pytest
import torch
from helpers import FAMILIES, sample
from scipy import special, stats

import fmvi
from fmvi._utils.imports import import_arviz
from fmvi.inference.diagnostics.pareto import log_weights, pareto_k, smoothed
from fmvi.linalg.dense import double
from fmvi.model.assembly import assemble
from fmvi.model.distributions import GammaTree


def test_importance_weights_average_to_the_evidence():
    y = np.repeat([0, 1, 2, 3, 4, 6], [30, 6, 9, 8, 4, 2])
    fit = fmvi.Mixture("zimp", 2).fit(fmvi.Data(y))
    rate, intercept = np.arange(0.5, 5, 0.01)[:, None], np.arange(-3, 3, 0.01)
    density = special.expit(intercept)[:, None] * stats.poisson.pmf(y, rate[..., None])
    log_joint = np.log(density + special.expit(-intercept)[:, None] * (y == 0)).sum(axis=-1)
    log_joint += stats.gamma.logpdf(rate, 0.5, scale=12) + stats.norm.logpdf(intercept, 0, 10)
    weights = log_weights(
        fit.estimate.training.problem.specification, fit.estimate.posterior, fit.estimate.training.problem.rows, 4000
    )
    assert special.logsumexp(weights, b=1 / 4000) == pytest.approx(special.logsumexp(log_joint, b=1e-4), abs=0.02)


@pytest.mark.parametrize("prior", ["adaptive", "student_t", "normal"])
def test_leaves_integrate_out_as_bayes_rule_says(data, prior):
    tree = assemble(fmvi.Mixture(prior=prior), data).specification.gate.tree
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
    arviz = import_arviz()
    if hasattr(arviz, "psislw"):  # ArviZ 1 has it elsewhere
        their_weights, their_k = arviz.psislw(log_ratios)
        np.testing.assert_allclose(smoothed(log_ratios[None])[0][0], their_weights, atol=1e-6)
        assert pareto_k(log_ratios) == pytest.approx(float(their_k), abs=1e-6)
    assert pareto_k(log_ratios) == pytest.approx(k, abs=0.25)


@pytest.mark.parametrize("family", FAMILIES)
def test_pareto_k_prefers_the_corrected_posterior(family):
    data, _ = sample(3000, family, gap=2.5)
    fit = fmvi.Mixture(family, prior="normal").fit(fmvi.Data(data.y, data.scalars))
    assert fit.diagnostics["pareto_k"] < min(0.5, fit.mean_field().diagnostics["pareto_k"])


def test_importance_weights_include_an_elicited_prior():
    data = fmvi.Data(sample(100, gap=20)[0].y)
    fit = fmvi.Mixture(parameter_priors={"intercept": (1.0, 0.2)}).fit(data)
    training = fit.estimate.training.problem
    weights = log_weights(training.specification, fit.estimate.posterior, training.rows)
    # The classes are far apart, so the mean field is nearly exact, and the ELBO is nearly the log evidence.
    assert special.logsumexp(weights, b=1 / len(weights)) == pytest.approx(fit.elbo, abs=0.1)
