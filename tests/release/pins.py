"""What earlier releases gave for the pinned cases, and how near a fit must come to it."""

import json

import numpy as np
import pytest
from helpers import FIXTURES
from pinned_cases import CASES, results

RELEASE = FIXTURES / "release"
PINNED = json.loads((RELEASE / "results.json").read_text())
# The share of a posterior sd that an estimate may move by. A fit's tolerance leaves sqrt(2 × nats) of one, and a
# sampler has its Monte Carlo error.
SHARES = dict.fromkeys(CASES, 0.02) | {"subsample and minibatches": 0.1, "many counts": 0.1, "many rows by cavi": 0.05}
SHARES |= {"gibbs": 0.3, "wide random effect in blocks": 0.2}  # whose intervals come from 128 draws
SAMPLED_SHARE = 0.1  # of a band's width, or of the largest effect: both come from draws of the prior's scales


def assert_same_results(now, then, share, sampled_share=SAMPLED_SHARE):
    assert now["elbo"] == pytest.approx(then["elbo"], abs=max(share**2, 1e-3))
    assert_same_posterior(now, then, share, sampled_share)


def assert_same_posterior(now, then, share, sampled_share=SAMPLED_SHARE):
    for key in then.keys() & {"converged", "warns", "rows"}:
        assert now[key] == then[key]
    if "active" in then:  # two valid tests may put a p-value near 0.05 on either side of it
        assert (np.equal(now["active"], then["active"]) | now["is_borderline"]).all()
    np.testing.assert_allclose(np.subtract(now["mean"], then["mean"]) / then["sd"], 0, atol=share)
    np.testing.assert_allclose(now["sd"], then["sd"], rtol=share)
    for key in ("predict_proba", "log_likelihood"):
        np.testing.assert_allclose(now[key], then[key], atol=share / 5)
    if "band" in then:
        np.testing.assert_allclose(now["band"], then["band"], atol=sampled_share * np.ptp(then["band"], axis=1).max())
        np.testing.assert_allclose(now["effect"], then["effect"], atol=sampled_share * max(then["effect"]))


def assert_as_pinned(name, fit, data):
    assert_same_results(results(fit, data), PINNED[name], SHARES[name])
