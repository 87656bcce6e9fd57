"""The compiled functions of one number, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from fmvi.kernels.compiler import waiting_kernel
from fmvi.kernels.elementary import digamma, exp, lgamma, log, log1p, normal_log_tails, sum_of_logs


@waiting_kernel
def applied(x):
    values = np.empty((8, len(x)))
    for i in range(len(x)):
        values[0, i], values[1, i], values[2, i] = exp(x[i]), log(x[i]), log1p(x[i])
        values[3, i], values[4, i] = lgamma(x[i]), digamma(x[i])
        values[5, i], _, values[6, i], _ = normal_log_tails(x[i])
    values[7, 0] = sum_of_logs(x)
    return values


def test_they_are_exact_to_rounding_over_their_whole_range():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 500), rng.normal(size=500), rng.uniform(-35, -25, 50)])
    positive = np.concatenate(
        [10 ** rng.uniform(-300, 300, 500), rng.uniform(0, 12, 500), 1 + rng.normal(size=50) / 1e9]
    )
    of_x, of_positive = applied(x), applied(positive)
    np.testing.assert_allclose(of_x[0], np.exp(x), rtol=2e-15)
    np.testing.assert_allclose(of_x[5], special.log_ndtr(x), rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(of_x[6], np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)), rtol=1e-11, atol=1e-300)
    np.testing.assert_allclose(of_positive[1], np.log(positive), rtol=2e-15)
    np.testing.assert_allclose(of_positive[2], np.log1p(positive), rtol=2e-15)
    np.testing.assert_allclose(of_positive[3], special.gammaln(positive), rtol=1e-14, atol=2e-14)
    np.testing.assert_allclose(of_positive[4], special.digamma(positive), rtol=1e-14, atol=1e-14)


def test_what_is_no_number_stays_so():
    values = applied(np.array([np.nan, -1.0, 0.0, np.inf]))
    assert np.isnan(values[:7, 0]).all()
    np.testing.assert_array_equal(values[1, 1:], [np.nan, -np.inf, np.inf])


def test_a_sum_of_logs_survives_a_product_that_underflows():
    logs = stats.uniform(-700, 705).rvs(200, random_state=0)
    assert applied(np.exp(logs))[7, 0] == pytest.approx(logs.sum())
