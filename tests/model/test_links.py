"""Quadrature of the link, against SciPy, Monte Carlo and autograd."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from variants import gate

from fmvi.linalg.dense import double
from fmvi.linalg.quadrature import rule_for_elbo
from fmvi.model.links import LINKS

LOGIT = LINKS["logit"]


def normal_expectation(function, mean, sd):
    kink = np.clip(-mean / sd, -9, 9)
    return integrate.quad(lambda z: function(mean + sd * z) * stats.norm.pdf(z), -10, 10, points=[kink], limit=200)[0]


@pytest.mark.parametrize(
    ("mean", "sd", "error"), [(0.3, 0.1, 1e-10), (-2, 1.5, 1e-7), (25, 10, 2e-3), (300, 80, 2e-3), (-800, 30, 1e-9)]
)
def test_expected_log_probability_matches_scipy(mean, sd, error):
    gate = LOGIT.expect(double([[mean]]), double([[sd**2]]), *map(double, rule_for_elbo(1, 100, 10)))
    expected = [normal_expectation(lambda eta: special.log_expit(sign * eta), mean, sd) for sign in (-1, 1)]  # noqa: B023
    np.testing.assert_allclose(gate.log_probabilities[:, 0], expected, atol=error)


@pytest.mark.parametrize("n_gates", [1, 2, 3, 6])
@pytest.mark.parametrize("size", [1.0, 300.0])
def test_derivatives_are_those_of_the_quadrature_sum(n_gates, size):
    rng = np.random.default_rng(n_gates)
    mean = double(size * rng.normal(size=(n_gates, 50))).requires_grad_()
    variance = double((0.5 * size * rng.lognormal(size=(n_gates, 50))) ** 2).requires_grad_()
    r = double(rng.dirichlet(np.ones(n_gates + 1), 50).T)
    gate = LOGIT.expect(mean, variance, *map(double, rule_for_elbo(n_gates, 100, 10)))
    by_mean, by_variance = torch.autograd.grad((r * gate.log_probabilities).sum(), [mean, variance])
    torch.testing.assert_close(gate.derivatives(r), (by_mean, -2 * by_variance))


@pytest.mark.parametrize("link", LINKS)
def test_link_matches_scipys_and_stays_finite_far_out(link):
    eta = np.random.default_rng(0).normal(size=(20, 3))
    p = LINKS[link].log_probabilities(double(eta.T)).exp()
    np.testing.assert_allclose(p.T, gate(link, eta), rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(LINKS[link].predictors(p), eta.T, atol=1e-6)
    nodes = double([[-1.0, 1.0]]).expand(2 if LINKS[link].is_joint else 1, 2)
    far = LINKS[link].expect(double([[800, -800], [-800, 800]]), torch.ones(2, 2).double(), nodes, double([0.5, 0.5]))
    for values in (far.log_probabilities, *far.derivatives(far.log_probabilities.softmax(0))):
        assert values.isfinite().all()
