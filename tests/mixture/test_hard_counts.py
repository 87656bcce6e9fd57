"""Awkward responses give a sound fit or a clear error."""

import numpy as np
import pytest
from helpers import assert_finite
from scipy import stats

import fmvi

COUNTS = ["poisson", "zimp", "negbin", "zinb"]
pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")


@pytest.mark.parametrize("family", ["zimp", "zinb"])
def test_counts_with_no_zeros_leave_the_point_mass_empty_and_say_so(family):
    data = fmvi.Data(1 + np.random.default_rng(0).poisson(9, 200))
    fit = fmvi.Mixture(family, 2).fit(data)
    assert "Class 0 is nearly empty" in fit.warnings[0]
    assert fit.summary().loc["rate[1]", "mean"] == pytest.approx(data.y.mean(), rel=0.01)
    assert_finite(fit, data)


@pytest.mark.parametrize("family", [*COUNTS, "zero_gamma", "zero_lognormal"])
def test_only_zeros_are_refused(family):
    with pytest.raises(fmvi.InputError, match="every value is 0"):
        fmvi.Mixture(family).fit(fmvi.Data(np.zeros(20)))


@pytest.mark.parametrize("family", COUNTS)
def test_a_count_of_a_million_gets_a_class_of_its_own(family):
    y = np.append(np.random.default_rng(0).poisson([0, 5, 5], size=(60, 3)), 10**6)
    fit = fmvi.Mixture(family, 2 + family.startswith("z")).fit(fmvi.Data(y))
    assert fit.converged
    assert fit.responsibilities(fmvi.Data(y))[-1, -1] > 0.99
    assert fit.class_shares[-1] == pytest.approx(1 / 181, rel=0.1)
    assert_finite(fit, fmvi.Data(y))


@pytest.mark.parametrize("family", COUNTS)
def test_an_exposure_of_zero_says_nothing(family):
    rng = np.random.default_rng(0)
    exposure = np.append(np.zeros(30), rng.uniform(1, 2, 200))
    data = fmvi.Data(rng.poisson(exposure * rng.choice([0.3, 9], 230)), exposure=exposure)
    fit, without = fmvi.Mixture(family, 2).fit(data), fmvi.Mixture(family, 2).fit(data[30:])
    np.testing.assert_allclose(fit.summary()["mean"], without.summary()["mean"], rtol=0.02, atol=0.01)
    np.testing.assert_allclose(fit.log_likelihood(data[:30]), 0, atol=1e-9)
    with pytest.raises(fmvi.InputError, match="row 0, where the exposure is 0"):
        fmvi.Mixture(family).fit(fmvi.Data([1, 0, 2, 5], exposure=[0, 1, 1, 1]))


SPREAD_OUT = np.random.default_rng(0).normal(9, 1, 60)
TIED = fmvi.Data(np.concatenate([np.full(60, 3.0), SPREAD_OUT, np.zeros(1)]))


@pytest.mark.parametrize(("family", "variance"), [("normal", "by_class"), ("student_t", "shared")])
def test_tied_values_make_a_class_with_the_spread_that_the_likelihood_gives(family, variance):
    fit, lower = fmvi.Mixture(family, variance=variance).fit(TIED), np.append(np.full(60, 3.0), 0)
    pooled = np.concatenate([lower - 3, SPREAD_OUT - SPREAD_OUT.mean()])
    sigma = lower.std() if family == "normal" else stats.t.fit(pooled, f0=4, floc=0)[2]
    assert fit.converged
    assert [warning[:17] for warning in fit.warnings] == ["y has a heap at 3"]
    np.testing.assert_allclose(fit.summary()["mean"].iloc[:3], [3, SPREAD_OUT.mean(), sigma], atol=0.06, rtol=0)
    assert fit.summary()["mean"].iloc[2] == pytest.approx(sigma, rel=0.05)


@pytest.mark.parametrize("family", ["student_t", "zero_gamma"])
def test_a_class_of_tied_values_does_not_collapse(family):
    fit = fmvi.Mixture(family, 2 + (family == "zero_gamma"), variance="by_class").fit(TIED)
    assert_finite(fit, TIED)
    assert fit.converged
    assert fit.log_likelihood(TIED).max() < 10
    assert any("heap" in text for text in fit.warnings)
