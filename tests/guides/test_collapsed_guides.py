"""The guides that leave the class out."""

import numpy as np
import pytest
from scipy import special

import fmvi
from fmvi.inference.diagnostics.pareto import log_weights


@pytest.mark.parametrize("options", [{"bound": "collapsed"}, {"guide": "joint_gaussian"}])
@pytest.mark.usefixtures("short_autograd")
def test_collapsed_fits_lie_between_the_papers_elbo_and_the_evidence(options):
    data, model = fmvi.examples.cows(), fmvi.Mixture("zimp")
    plain, fit = model.fit(data), model.fit(data, **options)
    weights = log_weights(
        plain.estimate.training.problem.specification,
        plain.estimate.posterior,
        plain.estimate.training.problem.rows,
        20_000,
    )
    assert plain.elbo + 0.3 < fit.elbo < special.logsumexp(weights) - np.log(len(weights)) + 0.1
    np.testing.assert_allclose(fit.summary()["mean"].iloc[:2], [1.23, 8.0], atol=0.12)
    np.testing.assert_allclose(fit.summary()["sd"].iloc[:2], [0.32, 0.63], atol=0.05)


@pytest.mark.usefixtures("short_autograd")
def test_joint_guide_of_a_normal_mixture_agrees_with_linear_response(data):
    model = fmvi.Mixture(terms={"x": fmvi.Linear(4)})
    plain, fit = model.fit(data), model.fit(data, guide="joint_gaussian")
    assert fit.elbo > plain.elbo
    np.testing.assert_allclose(fit.summary()["sd"], plain.summary()["sd"], rtol=0.2)
    np.testing.assert_allclose(fit.predict_proba(data), plain.predict_proba(data), atol=0.04)
