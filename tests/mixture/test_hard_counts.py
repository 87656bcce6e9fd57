"""Awkward responses give a sound fit or a clear error."""

import numpy as np
import pytest
from helpers import assert_finite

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


@pytest.mark.parametrize(
    ("family", "variance"),
    [("normal", "by_class"), ("student_t", "by_class"), ("student_t", "shared"), ("zero_gamma", "by_class")],
)
def test_ties_do_not_collapse_a_class_in_silence(family, variance):
    data = fmvi.Data(np.concatenate([np.full(60, 3.0), np.random.default_rng(0).normal(9, 1, 60), np.zeros(1)]))
    fit = fmvi.Mixture(family, 2 + (family == "zero_gamma"), variance=variance).fit(data)
    assert_finite(fit, data)
    assert fit.warnings or fit.log_likelihood(data).max() < 4
