"""Quadrature of the link, against SciPy, Monte Carlo and autograd."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from fmvi.model.factors import double
from fmvi.model.links import LINKS
from fmvi.model.quadrature import rule_for_bound, sign_balanced
from fmvi.results.gate_average import log_mean_probabilities

LOGIT = LINKS["logit"]


def normal_expectation(function, mean, sd):
    kink = np.clip(-mean / sd, -9, 9)
    return integrate.quad(lambda z: function(mean + sd * z) * stats.norm.pdf(z), -10, 10, points=[kink], limit=200)[0]


@pytest.mark.parametrize(
    ("mean", "sd", "error"), [(0.3, 0.1, 1e-10), (-2, 1.5, 1e-7), (25, 10, 2e-3), (300, 80, 2e-3), (-800, 30, 1e-9)]
)
def test_expected_log_probability_matches_scipy(mean, sd, error):
    gate = LOGIT.expect(double([[mean]]), double([[sd**2]]), *map(double, rule_for_bound(1, 100, 10)))
    expected = [normal_expectation(lambda eta: special.log_expit(sign * eta), mean, sd) for sign in (-1, 1)]  # noqa: B023
    np.testing.assert_allclose(gate.log_probabilities[:, 0], expected, atol=error)


@pytest.mark.parametrize("n_gates", [1, 2, 3, 6])
@pytest.mark.parametrize("size", [1.0, 300.0])
def test_derivatives_are_those_of_the_quadrature_sum(n_gates, size):
    rng = np.random.default_rng(n_gates)
    mean = double(size * rng.normal(size=(n_gates, 50))).requires_grad_()
    variance = double((0.5 * size * rng.lognormal(size=(n_gates, 50))) ** 2).requires_grad_()
    r = double(rng.dirichlet(np.ones(n_gates + 1), 50).T)
    gate = LOGIT.expect(mean, variance, *map(double, rule_for_bound(n_gates, 100, 10)))
    by_mean, by_variance = torch.autograd.grad((r * gate.log_probabilities).sum(), [mean, variance])
    torch.testing.assert_close(gate.derivatives(r), (by_mean, -2 * by_variance))


@pytest.mark.parametrize("n_dimensions", [3, 4, 7, 20])
def test_quasi_random_rule_has_a_normals_first_three_moments(n_dimensions):
    nodes, weights = sign_balanced(n_dimensions, 128)
    np.testing.assert_allclose(nodes @ weights, 0, atol=1e-12)
    np.testing.assert_allclose(nodes * weights @ nodes.T, np.eye(n_dimensions), atol=1e-12)
    np.testing.assert_allclose(np.einsum("q,aq,bq,cq->abc", weights, nodes, nodes, nodes), 0, atol=1e-12)


@pytest.mark.parametrize("n_gates", [1, 2, 4])
@pytest.mark.parametrize("sd", [0.02, 0.14, 0.35, 1.4, 40.0])
def test_averaged_probabilities_match_monte_carlo(n_gates, sd):
    rng = np.random.default_rng(0)
    mean = max(sd, 1) * rng.normal(size=(n_gates, 4))
    root = rng.normal(size=(4, n_gates, n_gates))
    root *= sd / np.linalg.norm(root, axis=2, keepdims=True)
    eta = mean.T[:, :, None] + root @ rng.normal(size=(n_gates, 400_000))
    expected = special.softmax(np.pad(eta, [(0, 0), (1, 0), (0, 0)]), axis=1).mean(2).T
    np.testing.assert_allclose(log_mean_probabilities(LOGIT, double(mean), double(root)).exp(), expected, atol=0.01)
