"""Averages over a posterior and its intervals, against Monte Carlo and SciPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import fmvi
from fmvi.linalg.dense import double
from fmvi.model.links import LINKS
from fmvi.posteriors.gate_average import log_mean_probabilities
from fmvi.posteriors.marginals import sample_marginals

LOGIT = LINKS["logit"]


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


def test_hpd_interval_is_the_shortest():
    fit = fmvi.Mixture("zimp").fit(fmvi.examples.cows())
    mean, sd, lower, upper = fit.summary(0.9, interval="hpd").loc["rate[1]"]
    gamma = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    below = optimize.minimize_scalar(lambda p: gamma.ppf(p + 0.9) - gamma.ppf(p), bounds=(0, 0.1)).x
    np.testing.assert_allclose([lower, upper], gamma.ppf([below, below + 0.9]), atol=0.005 * sd)

    draws = np.random.default_rng(0).exponential(size=(50_000, 1))
    np.testing.assert_allclose(np.ravel(sample_marginals(draws).interval(0.9, "hpd")), [0, np.log(10)], atol=0.03)
