"""The single groups that a fit's classes are checked against."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import fmvi
from fmvi.inference.diagnostics.one_group import negative_binomial


@pytest.mark.parametrize("inflated", [False, True])
def test_negative_binomial_reaches_scipys_maximum(inflated):
    rng = np.random.default_rng(0)
    x, exposure, weights = rng.normal(size=300), rng.uniform(1, 3, 300), rng.integers(1, 3, 300) * 1.0
    y = rng.poisson(exposure * np.exp(1 + 0.5 * x) * rng.gamma(2, 0.5, 300)) * (rng.random(300) > 0.3 * inflated)

    def loss(p):
        size, mean, zero = np.exp(p[0]), exposure * np.exp(p[1] + p[2] * x), special.expit(p[3] + p[4] * x) * inflated
        return -weights @ np.log(zero * (y == 0) + (1 - zero) * stats.nbinom.pmf(y, size, size / (size + mean)))

    ours = negative_binomial(y, weights, np.column_stack([np.ones(300), x]), exposure, x if inflated else None)
    assert ours == pytest.approx(-optimize.minimize(loss, np.zeros(5)).fun, abs=0.2)


@pytest.mark.parametrize(
    ("family", "remedy"), [("poisson", "family='negbin' with n_classes=1"), ("zimp", "family='zinb' with n_classes=2")]
)
def test_one_overdispersed_group_of_counts_is_named(family, remedy):
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(1.5, 4, 600)) * (rng.random(600) > 0.3 * (family == "zimp"))
    with pytest.warns(fmvi.FitWarning, match=f"slices of .*{remedy}"):
        fmvi.Mixture(family).fit(fmvi.Data(y))


def test_amounts_beside_zeros_are_checked_for_a_trend():
    rng = np.random.default_rng(0)
    x, is_used, model = rng.normal(size=500), rng.random(500) < 0.7, fmvi.Mixture("zero_lognormal", 3)
    with pytest.warns(fmvi.FitWarning, match="slices of .*regress"):
        model.fit(fmvi.Data(is_used * np.exp(rng.normal(x, 0.4)), {"x": x}))
    assert not model.fit(fmvi.Data(is_used * np.exp(rng.normal(2.0 * (rng.logistic(x) > 0), 0.4)), {"x": x})).warnings
